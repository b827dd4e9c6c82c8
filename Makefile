# Each target sets up what it needs in $(VENV). To choose the interpreter: make demo PYTHON=/path/to/python3.14
VENV ?= .venv
BIN := $(VENV)/bin
ALIGNERS ?= .venv-aligners
VERSION := $(shell cat .python-version)
CHECK_VERSION := import sys, ensurepip; sys.exit(not sys.version.startswith("$(VERSION)."))
CANDIDATES = python$(VERSION) python3 $$(uv python find --system $(VERSION) 2>/dev/null)
PYTHON ?= $(shell for p in $(CANDIDATES); do $$p -c '$(CHECK_VERSION)' 2>/dev/null && echo $$p && break; done)
# Wheels only: a missing wheel is an immediate error, not a long source build.
INSTALL := -m pip install --quiet --disable-pip-version-check --only-binary :all:
# Files run in the order of tests/conftest.py. Sorted by test count, the slow ones would come last, on one core.
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-fast lint benchmark benchmark-tilt
.NOTPARALLEL:

demo: $(VENV)/.has-ctvp
	mkdir -p demo
	$(BIN)/ctvp reconstruct data/example.h5 -o demo/result.h5 --overwrite
	$(BIN)/ctvp report demo/result.h5 -o demo/report.html --overwrite

test: $(VENV)/.has-test
	$(PYTEST)

test-fast: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmark: $(VENV)/.has-benchmark benchmark-tilt
	$(BIN)/python scripts/benchmark.py

benchmark-tilt: $(VENV)/.has-ctvp $(ALIGNERS)/.has-aligners
	$(BIN)/python scripts/benchmark_tilt.py --aligners $(ALIGNERS)/bin/python

# The other aligners stay out of ctvp's environment: they are large, and etspy needs HyperSpy, which is GPL.
$(ALIGNERS)/.has-aligners: | $(BIN)/pip$(VERSION)
	$(BIN)/python -m venv $(ALIGNERS)
	$(ALIGNERS)/bin/python $(INSTALL) torch==2.13.0 torch-tiltxcorr==0.6.0 etspy==1.3.0
	@touch $@

# venv installs pip last, so an interrupted set-up, or a default environment of another Python, is created again.
$(BIN)/pip$(VERSION):
	@$(or $(PYTHON),false) -c '$(CHECK_VERSION)' || { \
		echo "ctvp needs Python $(VERSION) with its venv module, and none was found. Install it with one of"; \
		echo "    uv python install $(VERSION)"; \
		echo "    conda create -n ctvp -c conda-forge python=$(VERSION) && conda activate ctvp"; \
		echo "or from https://www.python.org/downloads/. Then run make again, or: make PYTHON=/path/to/python$(VERSION)"; \
		exit 1; } >&2
	$(PYTHON) -m venv $(if $(filter .venv,$(VENV)),--clear) $(VENV)

$(VENV)/.has-%: pyproject.toml $(BIN)/pip$(VERSION)
	$(BIN)/python $(INSTALL) --editable '.$(if $(filter-out ctvp,$*),[$*])'
	$(BIN)/python -m compileall -q ctvp
	@touch $@
