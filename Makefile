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

# It needs no GPU, but NVIDIA's compiler. It runs a GPU's programs on the CPU too, which takes the
# spare threads that tests/calls.py explains.
kernels: .venv/.cuda
	JAX_PLATFORMS=cpu PJRT_NPROC=8 OPENBLAS_NUM_THREADS=1 .venv/cuda/bin/python -m benchmarks kernels

# Without a GPU it fails, and does not fall back on the CPU.
gpu: export JAX_PLATFORMS ?= cuda,cpu
gpu: .venv/.cuda
	.venv/cuda/bin/python -m benchmarks.device $(ARGS)

# JAX's CUDA build takes 6 GB, and so has an environment of its own.
.venv/.cuda: .venv/.base
	$(PYTHON) -m venv .venv/cuda
	.venv/cuda/bin/python -m pip install -q --disable-pip-version-check -e . "jax[$(CUDA)]"
	touch $@

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q --disable-pip-version-check -e .
	touch $@

.venv/.%: .venv/.base
	$(BIN)/python -m pip install -q --disable-pip-version-check -e ".[$*]"
	touch $@
