# make train [ARGS="problem=storms"]   sets everything up, and trains
# make test                            sets everything up, and runs ruff, mypy, import-linter and pytest
# make results                         measures what docs/results.md shows, and writes its tables and figures
# make lowest                          trains briefly on the lowest versions that pyproject.toml allows (Python 3.11)
PYTHON ?= python3
VENV ?= .venv
LOWEST ?= build/lowest
BIN := $(VENV)/bin
READY := $(VENV)/.ready

# Most installed modules are never imported, so each is compiled on first use, and must then be kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: train test lint pytest results lowest fixtures

train: $(READY)
	$(BIN)/python train.py $(ARGS)

test: $(READY)
	$(MAKE) --no-print-directory -j2 lint pytest

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

pytest: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

results: $(READY)
	$(BIN)/python -m benchmarks.results $(ARGS)

# The run has a prior that needs the networks, NetCDF, figures, wandb, a resumption, replicates and a forecast.
# A stored bridge is then exported.
lowest: TRAIN = $(LOWEST)/bin/nsb-train problem=tracks problem.file=tests/fixtures/inputs/drifters.nc \
	problem.event=last_time prior=learned rounds=4 logger.mode=offline out=$(LOWEST)/run
lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python tests/lowest.py > $(LOWEST)/requirements.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check -r $(LOWEST)/requirements.txt -e .
	rm -rf $(LOWEST)/run
	$(TRAIN)
	$(TRAIN) resume=true replicates=2
	test -f $(LOWEST)/run/convergence.png
	$(LOWEST)/bin/nsb-sample $(LOWEST)/run --starts tests/fixtures/inputs/drifters.nc --format parquet -n 100
	$(LOWEST)/bin/nsb-sample tests/fixtures/bridge4-checkpoint4 --export $(LOWEST)/run/controller.pt2

# Only for a new format version: see docs/format.md.
fixtures: $(READY)
	$(BIN)/python -m tests.fixtures.make

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt -e ".[test]"
	touch $@
