# Each target installs what it needs into $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-all test-oldest stress lint docs notebooks bench

demo: $(VENV)/.with-core
	$(BIN)/python examples/plate.py

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

test-all: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

# The quick tests, with every dependency held at its lower bound in pyproject.toml.
test-oldest:
	mkdir -p build
	grep -oE '[a-z]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > build/oldest.txt
	PIP_CONSTRAINT=build/oldest.txt $(MAKE) test VENV=.venv-oldest

stress: $(VENV)/.with-test
	$(BIN)/python -m tests.stress $(ARGS)
	$(if $(ARGS),,$(BIN)/python -m pytest -n 2 tests/ladder --ignore tests/ladder/test_ladder.py)

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict
	@echo "Open site/index.html."

notebooks: $(VENV)/.with-notebooks
	PATH="$(abspath $(BIN)):$$PATH" python notebooks/run.py $(ARGS)

bench: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
