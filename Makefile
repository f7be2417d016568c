# Every target sets up what it needs in .venv, with the versions in constraints.txt. test-lowest has its own.
PYTHON ?= python3
BIN := .venv/bin
RUNTIME := .venv/.runtime
DEV := .venv/.dev
BENCH := .venv/.bench
DEPLOY := .venv/.deploy
LOWEST := build/lowest
# The tests start many Pythons and make many clients. These settings spare each Python from compiling its modules and
# starting idle BLAS threads, and each client from loading the public certificates, which no test needs.
LEAN := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 SSL_CERT_FILE= SSL_CERT_DIR=tests
# A process for each core; ARGS="-n 0" runs the tests in one. Each takes a stretch of neighbouring tests, which share
# their servers, and one that finishes early takes over half of what another has left.
PYTEST := $(LEAN) $(BIN)/pytest --numprocesses logical --maxprocesses 8 --dist worksteal

.PHONY: serve test test-slow test-bounds test-lowest test-clients test-deploy lint openapi bench bench-accuracy bench-fusion bench-deadlines bench-tracks bench-load paper

serve: $(RUNTIME)  # ARGS="--port 9000" passes flags
	exec $(BIN)/assocd serve $(ARGS)

test: $(DEV)
	$(BIN)/python -m assocd.warmup
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(DEV)
	$(BIN)/python -m assocd.warmup
	$(PYTEST) -m slow $(ARGS)

test-bounds: $(DEV)
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m assocd.warmup
	NUMBA_BOUNDSCHECK=1 $(PYTEST) tests/graph tests/inputs tests/pipeline tests/solvers tests/tracking $(ARGS)

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -m assocd.warmup
	PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 $(LOWEST)/bin/pytest --noconftest tests/lowest/test_stack.py $(ARGS)

test-clients: $(DEV)
	$(BIN)/python -m openapi.check_clients

test-deploy: $(DEPLOY)
	$(BIN)/pytest tests/deploy $(ARGS)

lint: $(DEV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

openapi: $(RUNTIME)
	$(BIN)/python -m openapi.write_schema > openapi/openapi.json
	$(BIN)/python -m openapi.write_fields > docs/fields.md

bench: $(DEV)
	$(BIN)/python -m benchmarks.speed $(ARGS)

bench-accuracy: $(DEV)
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

bench-fusion: $(DEV)
	$(BIN)/python -m benchmarks.fusion $(ARGS)

bench-deadlines: $(DEV)
	$(BIN)/python -m benchmarks.deadlines $(ARGS)

bench-tracks: $(BENCH)
	$(BIN)/python -m benchmarks.tracks $(ARGS)

bench-load: $(DEV)
	$(BIN)/python -m benchmarks.load $(ARGS)

paper: $(DEV)
	$(BIN)/python -m benchmarks.paper $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(None if (3, 11) <= sys.version_info < (3, 15) else "the versions in constraints.txt need Python 3.11 to 3.14: try make PYTHON=python3.13")'
	$(PYTHON) -m venv .venv

$(LOWEST)/.installed: pyproject.toml tests/lowest/pins.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python tests/lowest/pins.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --constraint $(LOWEST)/pins.txt --editable . psutil pytest
	touch $@

$(RUNTIME): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --only-binary :all: --constraint constraints.txt --editable .
	touch $@

$(DEV): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@ $(RUNTIME)

$(BENCH): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	touch $@ $(DEV) $(RUNTIME)

$(DEPLOY): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[deploy]'
	touch $@ $(DEV) $(RUNTIME)
