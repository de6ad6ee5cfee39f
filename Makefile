PYTHON ?= python3
BIN := .venv/bin
SUPPORTED := import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))
REFUSAL = ddc-torch needs Python 3.11 to 3.13, but $(PYTHON) --version says: $$($(PYTHON) --version 2>&1). \
Install one of those, and name it: make $(or $(MAKECMDGOALS),demo) PYTHON=python3.12
# Two threads on busy cores are several times slower than one, so each test worker gets one.
PYTEST := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: demo test test-thorough test-slow lint docs benchmark install

demo: install
	$(BIN)/ddc-torch experiment=entry_exit

test: install
	$(PYTEST)

test-thorough: install
	$(PYTEST) -m "thorough and not slow"

test-slow: install
	$(PYTEST) -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# mkdocstrings formats the signatures with the ruff that it finds.
docs: install
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

benchmark: install
	$(BIN)/python experiments/benchmark.py

install: .venv/installed

# An environment whose Python is unsupported, or is gone, is made anew.
$(BIN)/python:
.venv/installed: pyproject.toml constraints.txt $(BIN)/python
	@$(BIN)/python -c '$(SUPPORTED)' 2>/dev/null || { \
	  $(PYTHON) -c '$(SUPPORTED)' 2>/dev/null || { echo "$(REFUSAL)" >&2; exit 1; }; \
	  $(PYTHON) -m venv --clear .venv; }
	@$(BIN)/python -c 'import pip' 2>/dev/null || $(BIN)/python -m ensurepip
	$(BIN)/python -m pip install --quiet -r constraints.txt
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
