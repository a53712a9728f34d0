PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-oldest lint docs notebooks bench outside reproduce

demo: .venv/installed
	$(BIN)/gpsample run hartmann6 --goal near-min:0.5 --budget 301 --batch 10 --out runs/demo

PYTEST = OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal
test: .venv/installed
	$(PYTEST) -m "not slow"

# Those that start other processes, compilers or libraries, long studies, and the manual's examples.
test-slow: .venv/installed
	$(PYTEST) -m slow

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in build/site. A broken link is an error.
docs: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[docs]'
	$(BIN)/mkdocs build

# The tests again, with the lowest version of each dependency that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	grep -oE '^    "[a-z0-9-]+>=[0-9.]+|^(dask|gest) = ."[a-z-]+>=[0-9.]+' pyproject.toml \
		| sed 's/.*"//; s/>=/==/' > .venv-oldest/lowest.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/lowest.txt --editable '.[test,dask,gest]'
	$(MAKE) --old-file .venv/installed test test-slow BIN=.venv-oldest/bin

# Quickly, and without changing them. ARGS=--inplace QUICK= runs them in full and keeps the outputs.
QUICK ?= 1
notebooks: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[notebooks]'
	GPSAMPLE_QUICK=$(QUICK) $(BIN)/jupyter execute $(ARGS) notebooks/*.ipynb

bench: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python -m benchmarks.speed $(ARGS)

outside: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[outside]'
	$(BIN)/pip install --quiet --no-deps otbenchmark==0.2.1 # which would hold NumPy below 2
	$(BIN)/python -m benchmarks.outside $(ARGS)

reproduce: .venv/installed
	$(BIN)/python -m benchmarks.papers $(ARGS)

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
