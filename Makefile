# Every target makes the environment it needs, in .venv.
PYTHON ?= python3
CUDA ?= cuda12
BIN := .venv/bin

.PHONY: demo test stress lint bench kernels gpu

demo: .venv/.base
	$(BIN)/dqjax eig examples/kite.g2o
	$(BIN)/python examples/01_many_graphs.py

test: .venv/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadgroup

stress: .venv/.test
	$(BIN)/python -m tests.stress $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# It needs no GPU, but 6 GB for NVIDIA's compiler, and so has an environment of its own.
kernels: .venv/.cuda
	JAX_PLATFORMS=cpu .venv/cuda/bin/python -m benchmarks kernels

.venv/.cuda: .venv/.base
	$(PYTHON) -m venv .venv/cuda
	.venv/cuda/bin/python -m pip install -q --disable-pip-version-check -e . "jax[$(CUDA)]" threadpoolctl
	touch $@

gpu: export JAX_PLATFORMS ?= cuda,cpu
gpu: .venv/.test
	$(BIN)/python -m pip install -q --disable-pip-version-check "jax[$(CUDA)]"
	XLA_FLAGS= $(BIN)/python -m pytest -q tests/solvers tests/algebra
	$(BIN)/python -m benchmarks graphs eigensolvers algebra power batches $(ARGS)

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q --disable-pip-version-check -e .
	touch $@

.venv/.%: .venv/.base
	$(BIN)/python -m pip install -q --disable-pip-version-check -e ".[$*]"
	touch $@
