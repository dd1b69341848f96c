BIN := .venv/bin
PYTHON :=
CONDA_ENV := .conda
RANKS ?= $(shell nproc | awk '{ print ($$1 < 8 ? $$1 : 8) }')
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: help setup demo test test-conda lint lock

help:
	@echo "make setup   install the system libraries and build .venv (PYTHON=... rebuilds it with that one)"
	@echo "make demo    run the paper's experiment into results/ (RANKS=$(RANKS), ARGS=--paper)"
	@echo "make test    run the tests serially, then on 3 and 2 ranks (ARGS go to pytest)"
	@echo "make test-conda  the same on conda-forge's DOLFINx, which micromamba installs in CONDA_ENV=$(CONDA_ENV)"
	@echo "make lint    run ruff, mypy and import-linter"
	@echo "make lock    bring requirements.lock in step with pyproject.toml (ARGS=--upgrade)"

setup:
	@bash scripts/setup.sh $(PYTHON)

demo: setup
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python demos/realistic_head.py $(ARGS)

# The report's tests skip without a browser. Ubuntu's Chromium is a snap, which is not ours to install.
test: setup
	@! grep -qs '^ID=debian' /etc/os-release || bash scripts/system-packages.sh chromium </dev/null || true
	@bash scripts/test.sh $(ARGS)

test-conda:
	@bash scripts/conda-env.sh $(CONDA_ENV)
	@ENVIRONMENT=$(CONDA_ENV) micromamba run --prefix $(abspath $(CONDA_ENV)) bash scripts/test.sh $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lock:
	$(BIN)/uv pip compile pyproject.toml --extra fenicsx --group dev --group benchmarks \
		--python-version 3.12 --python-platform x86_64-manylinux_2_34 --only-binary :all: \
		--output-file requirements.lock --generate-hashes --no-annotate --custom-compile-command "make lock" --quiet $(ARGS)
