PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint notebooks bench outside reproduce

demo: .venv/installed
	$(BIN)/gpsample run hartmann6 --goal near-min:0.5 --budget 301 --batch 10 --out runs/demo

test: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Quickly, and without changing them. ARGS=--inplace QUICK= runs them in full and keeps the outputs.
QUICK ?= 1
notebooks: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[notebooks]'
	GPSAMPLE_QUICK=$(QUICK) $(BIN)/jupyter execute $(ARGS) notebooks/*.ipynb

bench: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python benchmarks/speed.py $(ARGS)

outside: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[outside]'
	$(BIN)/python benchmarks/outside.py $(ARGS)

reproduce: .venv/installed
	$(BIN)/python benchmarks/reproduce.py $(ARGS)

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
