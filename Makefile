PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-lowest lint bench

demo: $(VENV)/.has-cases
	$(BIN)/opfd demo $(ARGS)

test: $(VENV)/.has-test
	$(BIN)/python -c "import opfcore; opfcore.compile_kernels(parts=('opf', 'outages'))"
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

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
