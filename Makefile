# Each target sets up .venv by itself, so it works alone in a fresh clone.
PYTHON ?= python3
BIN := .venv/bin
TESTS ?= tests/unit

.PHONY: demo test test-quick test-slurm test-oldest lint docs clean

demo: .venv/installed
	$(BIN)/ohsurvey demo

test: .venv/installed-test
	$(BIN)/ohsurvey compile
	$(BIN)/python -m pytest -n 2

# For everyday work: the unit tests, less the few that are marked slow.
test-quick: .venv/installed-test
	$(BIN)/ohsurvey compile
	$(BIN)/python -m pytest -n 2 tests/unit -m "not slow"

# The unit tests, with every dependency at the lowest version that pyproject.toml allows.
# Old libraries use what newer ones have deprecated, so those warnings are no errors here.
test-oldest: .venv/installed
	$(BIN)/pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/oldest
	$(BIN)/uv pip install --quiet --python .venv/oldest --resolution lowest-direct --editable ".[test]"
	.venv/oldest/bin/ohsurvey compile
	.venv/oldest/bin/python -m pytest -n 2 -W ignore::DeprecationWarning $(TESTS)

# Needs root, and Debian's slurmctld, slurmd, slurm-client and munge.
test-slurm: .venv/installed-test
	OHSURVEY_TEST_SLURM=1 $(BIN)/python -m pytest tests/integration/test_slurm.py

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python docs/reference.py --check

# The reference tables of settings, columns and flags.
docs: .venv/installed
	$(BIN)/python docs/reference.py

clean:
	rm -rf .venv

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ohsurvey needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@ .venv/installed
