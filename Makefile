# Each target sets up its own environment first. To choose the Python or the PyMC release:
#   make test PYTHON=python3.11 VENV=.venv-pymc5 PINS="'pymc==5.28.*'"
PYTHON ?= python3
VENV ?= .venv
PINS ?=
JOBS ?= auto
# Makes the environment for PyMC 6 in `make bench`; it must be Python 3.12 or later.
NEW_PYTHON ?= $(shell bash .ci/find-python 3.14 3.13 3.12)

RUN := $(VENV)/bin/python -m
PYTEST := $(RUN) pytest -n $(JOBS) --maxprocesses 8 --dist loadfile

.PHONY: demo test test-slow test-integration lint docs bench bench-here compare-dynare

demo: $(VENV)/.examples
	$(RUN) examples.demo

test: $(VENV)/.dev
	$(PYTEST) -m "not slow and not integration"

test-slow: $(VENV)/.dev
	$(PYTEST) -m "slow and not integration"

# pymc-extras, gEconpy and Impulso hold PyMC back, so they get an environment of their own.
test-integration:
	$(NEW_PYTHON) -m venv .venv-integration
	.venv-integration/bin/python -m pip install -q -e . -r requirements/integration.txt pytest-xdist
	.venv-integration/bin/python -c "import pymc_extras, gEconpy, impulso"
	.venv-integration/bin/python -m pytest -n $(JOBS) --maxprocesses 2 --dist loadfile -m integration tests/integration

lint: $(VENV)/.dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

docs: $(VENV)/.docs
	$(RUN) mkdocs build --strict

bench:
	$(MAKE) bench-here VENV=.venv-pymc5 PINS="'pymc==5.28.*'"
	$(MAKE) bench-here VENV=.venv-pymc6 PINS="'pymc>=6'" PYTHON=$(NEW_PYTHON)

# `particles` asks for NumPy 1, which PyMC no longer takes, so it goes in without its pins.
bench-here: $(VENV)/.dev
	-$(RUN) pip install -q joblib scikit-learn && $(RUN) pip install -q --no-deps particles
	$(RUN) benchmarks

# Needs Debian's `dynare`. DATA=file.csv puts Smets and Wouters' data in place of simulated ones.
compare-dynare: $(VENV)/.examples
	$(RUN) benchmarks.dynare $(DATA)

$(VENV)/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else \
	"pymc_sysprior needs Python 3.11 or later: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.examples $(VENV)/.dev $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(VENV)/bin/python
	$(RUN) pip install -q --disable-pip-version-check -e ".[$*]" $(PINS)
	touch $@
