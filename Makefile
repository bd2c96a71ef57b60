PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test kernels test-lowest lint bench

demo: $(VENV)/.has-cases
	$(BIN)/opfd demo $(ARGS)

# Four workers suit two cores too, since the tests of processes spend much of their time waiting.
test: kernels
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 4 --dist loadfile $(ARGS)

kernels: $(VENV)/.has-test
	$(BIN)/python -c "import opfcore; opfcore.compile_kernels(parts='opf coupling outages estimate gradient'.split())"

# The product's dependencies at the lowest versions that it allows, in an environment of their own.
test-lowest:
	mkdir -p build && $(PYTHON) tests/lowest.py > build/lowest.txt
	PIP_CONSTRAINT=$(CURDIR)/build/lowest.txt $(MAKE) test VENV=build/lowest

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	cd tests && $(abspath $(BIN))/python -m bench $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that each target installs only what it needs, once.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
