# make train [ARGS="problem=storms"]   sets everything up, and trains
# make test                            sets everything up, and runs ruff, mypy and pytest
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: train test setup fixtures

train: $(READY)
	$(BIN)/python train.py $(ARGS)

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/python -m pytest $(ARGS)

setup: $(READY)

# Only for a new format version: see docs/format.md.
fixtures: $(READY)
	$(BIN)/python -m tests.fixtures.make

# Not compiling the thousands of modules that are never imported saves a good part of the set-up.
$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt -e ".[test]"
	touch $@
