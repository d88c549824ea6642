# Every target but gpu-check sets up its own virtual environment. PYTHON chooses the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: demo test lint test-thorough test-versions test-lowest test-slow test-slice test-docs docs notebooks bench bench-cuda gpu-check table data mixtures

demo: $(VENV)/.installed
	$(BIN)/svjax fit data/exrates.csv --columns USD --model sv --ess 1000 --forecast 100 --out build/demo/usd --overwrite
	$(BIN)/svjax fit data/exrates.csv --model sv --ess 1000 --out build/demo/all --overwrite

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile --compile-quickly=1

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-thorough: $(VENV)/.dev
	$(PYTEST) --compile-quickly=0 -m "thorough and not slow and not optimized"
	$(PYTEST) --compile-quickly=1 -m "thorough and not slow and optimized"

test-versions: $(VENV)/.dev
	$(PYTEST) --compile-quickly=0 -m "thorough and not slow and versions"

# With the lowest versions that pyproject.toml allows, which have wheels for Python 3.11 and 3.12.
test-lowest: .venv-lowest/.lowest
	SVJAX_CACHE=off .venv-lowest/bin/python tests/lowest_versions.py

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

# A few of those, which change with the commit.
test-slice: $(VENV)/.dev
	$(PYTEST) -m slow --slice=$(or $(shell git rev-parse HEAD 2>/dev/null),0)

test-docs: $(VENV)/.dev
	$(PYTEST) -m docs

# The site goes to build/site. A warning, such as a broken link, fails it.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -W -E -c docs -d build/doctrees . build/site

notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-execute notebooks/*.ipynb --inplace
	$(BIN)/python notebooks/tidy.py

# CASES="usd cold" runs only those.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(CASES)

# The counts of XLA's compiler for CUDA, with no GPU. It needs Linux, and Python 3.12 or later.
bench-cuda:
	$(MAKE) .venv-cuda/.cuda-compiler VENV=.venv-cuda
	JAX_PLATFORMS=cpu .venv-cuda/bin/python -m benchmarks $(or $(CASES),gpu_step gpu_programs gpu_check_programs)

# On the Python at hand, with nothing installed. ARGS=--help lists the options.
gpu-check:
	$(PYTHON) -m benchmarks.gpu_check $(ARGS)

# DATA=path gives a price file that has all 23 currencies in full.
table: $(VENV)/.bench
	$(BIN)/python -m benchmarks.predictive_table $(if $(DATA),"$(DATA)")

data: $(VENV)/.dev
	$(BIN)/python data/build_exrates.py

mixtures: $(VENV)/.installed
	$(BIN)/python data/fit_mixtures.py

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

.venv-lowest/.lowest: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(PYTHON) tests/lowest_versions.py --pins > $(@D)/pins.txt
	$(@D)/bin/pip install -q -c $(@D)/pins.txt -e ".[parquet]"
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench $(VENV)/.cuda-compiler: $(VENV)/.%: $(VENV)/.installed
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
