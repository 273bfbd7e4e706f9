# make train [ARGS="problem=storms"]   sets everything up, and trains
# make test                            sets everything up, and runs ruff, mypy, import-linter and pytest
# make results                         measures what docs/results.md shows, and writes its tables and figures
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

# Most installed modules are never imported, so each is compiled on first use, and must then be kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: train test results fixtures

train: $(READY)
	$(BIN)/python train.py $(ARGS)

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

results: $(READY)
	$(BIN)/python -m benchmarks.results $(ARGS)

# Only for a new format version: see docs/format.md.
fixtures: $(READY)
	$(BIN)/python -m tests.fixtures.make

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt -e ".[test]"
	touch $@
