PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# A file's tests share compiled programs, so they stay in one worker.
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-all thorough test-gpu-compile quick check docs bench

demo: $(VENV)/.run
	@$(BIN)/pkjax fit

test: $(VENV)/.dev
	$(PYTEST) --older-emitters -m "not thorough"

test-all: $(VENV)/.dev
	$(PYTEST)

thorough: $(VENV)/.dev
	$(PYTEST) -m thorough

# XLA's GPU compiler has a folder of its own, since JAX would otherwise load it at every start.
test-gpu-compile: $(VENV)/.cuda
	PYTHONPATH=$(VENV)/cuda JAX_PLATFORMS=cpu $(PYTEST) --dist load -m gpu_compile -k "$(ONLY)" tests/gpu

quick: $(VENV)/.dev
	$(PYTEST) --older-emitters -m "not slow and not thorough"

check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/python -m mkdocs build --strict

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks.galaxy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable . >&2
	@touch $@

$(VENV)/.cuda: $(VENV)/.dev
	rm -rf $(VENV)/cuda
	$(BIN)/python -m pip install --quiet --target $(VENV)/cuda nvidia-cuda-nvcc-cu12 \
		jax-cuda12-plugin==$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)")
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@ $(VENV)/.run
