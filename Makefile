PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# A file's tests share compiled programs, so they stay in one worker.
SPREAD := -q -n auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder
PYTEST := $(BIN)/pytest $(SPREAD)
OLDEST := .venv-oldest
OLDEST_JAX := 0.10.2
CUDA := .venv-cuda
TEST_TOOLS := pytest pytest-xdist hypothesis scikit-learn

.PHONY: demo test test-vital test-oldest test-all thorough test-gpu-compile quick check docs
.PHONY: bench bench-card

demo: $(VENV)/.run
	@$(BIN)/pkjax fit

test: $(VENV)/.dev
	$(PYTEST) -m "not thorough"

test-vital: $(VENV)/.dev
	$(PYTEST) --dist load -m "vital and thorough"

test-oldest: $(OLDEST)/.ready
	$(OLDEST)/bin/pytest $(SPREAD) -m "not thorough" tests/kernels/test_kernel.py \
		tests/kernels/test_collapsed.py tests/kernels/test_split_merge.py tests/gpu/test_on_a_cpu.py \
		tests/run/test_checkpoint.py tests/run/test_programs.py tests/test_compiler_options.py \
		tests/posterior/test_storage.py

test-all: $(VENV)/.dev
	$(PYTEST)

thorough: $(VENV)/.dev
	$(PYTEST) -m thorough

test-gpu-compile: $(CUDA)/.ready
	JAX_PLATFORMS=cpu $(CUDA)/bin/pytest $(SPREAD) --dist load -k "$(ONLY)" tests/gpu/test_compiling.py

quick: $(VENV)/.dev
	$(PYTEST) -m "not slow and not thorough"

check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/python -m mkdocs build --strict

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks.galaxy

# With the machine's own Python, which has the JAX that suits its card.
bench-card:
	$(PYTHON) -m benchmarks.card

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable . >&2
	@touch $@

$(OLDEST)/.ready: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet --editable . jax==$(OLDEST_JAX) 'arviz<1' $(TEST_TOOLS)
	@touch $@

# XLA's GPU compiler may be a release behind JAX, so it has an environment of its own.
$(CUDA)/.ready: pyproject.toml
	$(PYTHON) -m venv $(CUDA)
	$(CUDA)/bin/python -m pip install --quiet jax-cuda12-plugin nvidia-cuda-nvcc-cu12
	$(CUDA)/bin/python -m pip install --quiet --editable . $(TEST_TOOLS) \
		jax==$$($(CUDA)/bin/python -m pip show jax-cuda12-plugin | sed -n 's/^Version: //p')
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@ $(VENV)/.run
