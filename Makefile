# Each target installs what it needs into $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-all test-oldest stress lint docs notebooks bench libraries device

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

# These libraries limit the version of JAX, so they get an environment of their own.
libraries:
	$(MAKE) .venv-libraries/.with-libraries VENV=.venv-libraries
	.venv-libraries/bin/python -m pytest tests/compat/with_libraries.py

# Give JAX=cuda12, JAX=cuda13 or JAX=tpu to install JAX's support for that device.
device: $(VENV)/.with-test
	$(if $(JAX),$(BIN)/python -m pip install --quiet "jax[$(JAX)]")
	$(BIN)/python -m benchmarks.device $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
