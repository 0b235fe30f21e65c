# Every target makes the environment it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test stress lint bench

demo: .venv/.base
	$(BIN)/dqjax eig examples/kite.g2o
	$(BIN)/python examples/01_many_graphs.py

test: .venv/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

stress: .venv/.test
	$(BIN)/python -m tests.stress $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q --disable-pip-version-check -e .
	touch $@

.venv/.%: .venv/.base
	$(BIN)/python -m pip install -q --disable-pip-version-check -e ".[$*]"
	touch $@
