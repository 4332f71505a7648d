# Each target makes the virtual environment that it needs. Set PYTHON to choose the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: quickstart test test-slow test-slurm gpu-report real-check lint docs wheel-check pins-check

quickstart: $(VENV)/.core
	$(BIN)/dbt train

test: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -q -m "not slow"

test-slow: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -q -m slow

test-slurm: $(VENV)/.test
	DBT_TEST_SLURM=1 $(BIN)/pytest -q tests/cli/test_slurm.py

gpu-report: $(VENV)/.test
	$(BIN)/python benchmarks/gpu_report.py

# This downloads three patients' public exams. With EXAMS=FOLDER it takes yours instead.
real-check: $(VENV)/.core $(if $(EXAMS),,$(VENV)/.idc)
	$(BIN)/python tools/real_check.py $(if $(EXAMS),"$(EXAMS)")

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict
	@echo "Open build/site/index.html"

wheel-check: $(VENV)/.lint
	bash .ci/check-wheel $(abspath $(BIN))/python

pins-check: $(VENV)/.lint
	$(BIN)/python .ci/check-pins.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt torch -e .
	touch $@

$(VENV)/.idc: $(VENV)/.core
	$(BIN)/python -m pip install --quiet -c constraints.txt idc-index
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
