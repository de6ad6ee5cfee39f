PYTHON ?= python3
BIN := .venv/bin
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

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -r constraints.txt
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
