# Each target sets up .venv by itself, so it works alone in a fresh clone.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slurm lint clean

demo: .venv/installed
	$(BIN)/ohsurvey demo

test: .venv/installed-test
	$(BIN)/ohsurvey compile
	$(BIN)/python -m pytest -n 2

# Needs root, and Debian's slurmctld, slurmd, slurm-client and munge.
test-slurm: .venv/installed-test
	OHSURVEY_TEST_SLURM=1 $(BIN)/python -m pytest tests/integration/test_slurm.py

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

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
