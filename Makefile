# Each target sets up what it needs in .venv. MPI comes from PyPI, so Python 3.11 or later is all you need.
PYTHON ?= python3
VENV ?= .venv
RANKS ?= 2
BIN := $(VENV)/bin
OLDEST := $(VENV)/oldest

.PHONY: demo test quick docs lint oldest bench paper

demo: $(VENV)/.has-mpich
	$(BIN)/mpiexec -n $(RANKS) $(BIN)/hpcsep demo demo

paper: $(VENV)/.has-mpich
	$(BIN)/mpiexec -n $(RANKS) $(BIN)/hpcsep paper paper

test: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile $(PYTEST_ARGS)

quick: $(VENV)/.has-test
	$(MAKE) test PYTEST_ARGS='-m "not slow"'

# The build fails on a link or an anchor that leads nowhere.
docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build
	@echo "Read it with: $(BIN)/python -m http.server --bind localhost --directory site"

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The demo, from a wheel, on the lowest version of each dependency that pyproject.toml allows.
oldest: $(VENV)/.has-oldest
	rm -rf $(OLDEST)
	$(BIN)/uv venv --quiet --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip install --python $(OLDEST) --resolution lowest-direct --only-binary :all: --requirements pyproject.toml
	$(BIN)/uv pip install --quiet --python $(OLDEST) --no-deps mpich .
	$(OLDEST)/bin/hpcsep --help >/dev/null
	$(OLDEST)/bin/mpiexec -n $(RANKS) $(OLDEST)/bin/hpcsep demo $(OLDEST)/demo

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(BENCH_ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[mpich,$*]"
	touch $@
