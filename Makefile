PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: test test-lowest lint docs demo bench gpu-cost

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile

# The lowest version of each dependency that pyproject.toml allows. Old ones call what their own
# dependencies have since deprecated.
test-lowest:
	$(PYTHON) -m venv --clear $(VENV)-lowest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > $(VENV)-lowest/pins
	$(VENV)-lowest/bin/python -m pip install --quiet --constraint $(VENV)-lowest/pins --editable ".[dev]"
	$(VENV)-lowest/bin/python -m pytest -n 2 --dist loadfile -W ignore::DeprecationWarning

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python docs/generate.py --check

docs: $(VENV)/.dev
	$(BIN)/python docs/generate.py

demo: $(VENV)/.plain
	$(BIN)/python experiments/demo.py

# On a GPU, name the extra for its CUDA: make bench EXTRA=cuda13
bench: $(VENV)/.plain
	$(if $(EXTRA),$(BIN)/python -m pip install --quiet --editable ".[$(EXTRA)]")
	$(BIN)/python experiments/benchmark.py

# XLA's compiler for GPUs runs on Linux without one. It takes 1.3 GB, so it has its own environment.
gpu-cost: $(VENV)-gpu/.compiler
	$(VENV)-gpu/bin/python experiments/gpu_cost.py $(ARGUMENTS)

$(VENV)-gpu/.compiler: pyproject.toml
	$(PYTHON) -m venv $(VENV)-gpu
	$(VENV)-gpu/bin/python -m pip install --quiet --editable .
	$(VENV)-gpu/bin/python -m pip install --quiet nvidia-cuda-nvcc \
		"jax-cuda13-plugin==$$($(VENV)-gpu/bin/python -c 'import jaxlib; print(jaxlib.__version__)')"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.plain: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
