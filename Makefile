# Every target sets up its own virtual environment from nothing but python3.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Without cached bytecode, importing PyMC takes three times as long.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-lowest lint docs notebooks reproduce benchmark calibrate

demo: $(VENV)/.core
	$(BIN)/sae-pymc demo

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto -m "not slow"

test-all: $(VENV)/.dev
	$(BIN)/pytest -q -n auto

# The declared lower bounds, on the oldest Python. These tests lean most on other libraries.
LOWEST := .venv-lowest
LOWEST_TESTS := tests/files tests/cli tests/inputs tests/survey/test_direct.py \
	tests/models/test_contract.py::test_table_and_posterior_have_the_promised_shape \
	tests/studies/test_resuming.py tests/test_workers.py \
	$(addprefix tests/results/test_,comparison.py maps.py plots.py report.py saved_format.py)

# Two releases of Numba on one Python must not share a cache.
test-lowest: $(LOWEST)/.test
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/pytest -q -n auto -m "not slow" $(LOWEST_TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# The manual as a site, in site/. A broken link or anchor is an error.
docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/run.py

reproduce: $(VENV)/.core
	set -e; for script in models/*/reproduce.py; do echo "== $$script"; $(BIN)/python $$script; done

benchmark: $(VENV)/.core
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/speed.py --growth

calibrate: $(VENV)/.core
	$(BIN)/python benchmarks/calibration.py

# uv installs in seconds what takes pip minutes. pip stays as the fallback, since it alone reads
# its own configuration of mirrors and certificates.
install = $(BIN)/uv pip install -q --system-certs -p $(BIN)/python -e $(1) \
	|| $(BIN)/python -m pip install -q -e $(1)

# uv renames its options between minor versions.
$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q "uv~=0.14.0"

$(VENV)/.core: pyproject.toml | $(BIN)/uv
	$(call install,.)
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/uv
	$(call install,".[dev]")
	touch $@ $(VENV)/.core

# Only uv can choose the lowest versions. An earlier install would keep its own, so it goes first.
$(LOWEST)/.test: pyproject.toml | $(BIN)/uv
	rm -rf $(LOWEST)
	$(PYTHON) -m venv --without-pip $(LOWEST)
	$(BIN)/uv pip install -q --system-certs -p $(LOWEST)/bin/python \
		--resolution lowest-direct -e ".[test]"
	touch $@
