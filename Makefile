# Needs only Python 3.11 or later and make. Everything is installed into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
GPU_VENV ?= .venv-gpu
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup
unexport PYTHONDONTWRITEBYTECODE

.PHONY: sweep test test-slow test-all test-gpu lint docs bench images clean

sweep: $(VENV)/.installed
	$(BIN)/jaxcontract sweep sweeps/prices.toml --out results

test: $(VENV)/.installed-dev
	$(PYTEST)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow

test-all: $(VENV)/.installed-dev
	$(PYTEST) -m ""

# Without a card, JAX must be told not to look for one. ptxas reports spilled registers in XLA's log.
HAS_GPU = $(shell nvidia-smi --list-gpus 2>/dev/null)
test-gpu: $(GPU_VENV)/.installed
	JAX_PLATFORMS=cpu TF_CPP_MIN_LOG_LEVEL=0 XLA_FLAGS= \
		$(GPU_VENV)/bin/pytest -n auto --maxprocesses 8 tests/gpu/test_compiling.py
	XLA_FLAGS= $(GPU_VENV)/bin/pytest -rs tests/gpu/test_running.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs docs/_build

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks

images: $(VENV)/.installed-dev
	$(BIN)/python docs/draw_images.py

clean:
	rm -rf $(VENV) $(GPU_VENV)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Compiling every module takes half of this step, and Python compiles those that it needs anyway.
$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@ $(VENV)/.installed

# Without a card only the compiler is needed, which is 1.3 GB of the whole of CUDA.
$(GPU_VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet --editable "$(if $(HAS_GPU),.[cuda],.)" \
		jax==0.10.2 jax-cuda13-plugin==0.10.2 hypothesis mpmath pytest pytest-xdist
	$(if $(HAS_GPU),,$(GPU_VENV)/bin/python -m pip install --quiet --no-deps \
		nvidia-cuda-nvcc==13.0.88 nvidia-nvvm==13.0.88)
	touch $@
