# Every target sets up its own environment. Another Python: make test PYTHON=python3.13 VENV=.venv13
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test oldest studies lint docs outputs experiments coverage benchmark benchmark-gpu

demo: $(VENV)/.runtime
	$(BIN)/aoi-jax simulate --arrival-rate 1 --service-rates 1,0.5,0.25 --paths 4096

test: $(VENV)/.test
	$(PYTEST)

# The same tests on the oldest version of each library that pyproject.toml allows.
oldest:
	$(MAKE) VENV=$(VENV)-oldest $(VENV)-oldest/bin/python
	$(PYTHON) tools/oldest.py > $(VENV)-oldest/constraints.txt
	PIP_CONSTRAINT=$(VENV)-oldest/constraints.txt $(MAKE) test VENV=$(VENV)-oldest

studies: $(VENV)/.test
	$(PYTEST) tests --studies $(if $(CASES),--cases $(CASES))

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src

docs: $(VENV)/.docs
	$(BIN)/python tools/notebooks.py
	$(PYTEST) src tests/project/manual.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

outputs: $(VENV)/.docs
	$(BIN)/python tools/outputs.py
	$(BIN)/python tools/notebooks.py

experiments: $(VENV)/.plot $(VENV)/.formula
	$(BIN)/python experiments/run_all.py

coverage: $(VENV)/.runtime
	$(BIN)/python experiments/coverage_study.py

benchmark: $(VENV)/.bench $(VENV)/.launches
	$(BIN)/python experiments/benchmark.py

benchmark-gpu: $(VENV)/.bench $(VENV)/.cuda
	JAX_PLATFORMS=cuda,cpu $(BIN)/python experiments/benchmark.py

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "aoi-jax needs Python 3.11 or newer: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Without a GPU, the CUDA plugin complains at every start, so it gets an environment of its own.
$(VENV)/.launches: pyproject.toml | $(BIN)/python
	$(BIN)/python -m venv $(VENV)/launches
	$(VENV)/launches/bin/python -m pip install --quiet --editable ".[launches]"
	touch $@

$(VENV)/.lint: $(VENV)/.plot

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.plot $(VENV)/.formula $(VENV)/.bench $(VENV)/.cuda: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
