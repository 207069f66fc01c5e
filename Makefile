# Every target sets up the environment that it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo docs test test-all test-lowest lint bench sweep

demo: $(VENV)/.installed
	rm -rf build/demo
	$(BIN)/jaxmc example build/demo
	$(BIN)/jaxmc risk build/demo/trades.xlsx --market build/demo/market.xlsx --paths 4096

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build

test: $(VENV)/.has-dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-all: $(VENV)/.has-dev
	$(BIN)/pytest -q -n 2 --dist loadfile

# The oldest version of each dependency that pyproject.toml allows, on the tests that lean on the dependencies most.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	sed -n 's/.*"\([A-Za-z][A-Za-z-]*\)>=\([0-9.]*\)".*/\1==\2/p' pyproject.toml | sort -u > .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/lowest.txt --editable '.[dev]'
	.venv-lowest/bin/pytest -q -n 2 --dist loadfile -m "not slow" \
		tests/book tests/cli/test_command.py tests/contracts/test_inputs.py tests/test_cache.py tests/test_plot.py \
		tests/test_tuning.py tests/test_user_functions.py

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python -m experiments.benchmarks

sweep: $(VENV)/.installed
	$(BIN)/python -m experiments.sweep

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@
