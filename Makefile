# Every target sets up its own environment. Another Python: make test PYTHON=python3.13 VENV=.venv13
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint experiments benchmark benchmark-gpu

demo: $(VENV)/.runtime
	$(BIN)/aoi-jax simulate --arrival-rate 1 --service-rates 1,0.5,0.25 --paths 4096

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src

experiments: $(VENV)/.plot
	$(BIN)/python experiments/run_all.py

benchmark: $(VENV)/.bench
	$(BIN)/python experiments/benchmark.py

benchmark-gpu: $(VENV)/.bench $(VENV)/.cuda
	JAX_PLATFORMS=cuda,cpu $(BIN)/python experiments/benchmark.py

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "aoi-jax needs Python 3.11 or newer: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.lint: $(VENV)/.plot

$(VENV)/.test $(VENV)/.lint $(VENV)/.plot $(VENV)/.bench $(VENV)/.cuda: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
