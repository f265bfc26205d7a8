PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[test,lint]"
	touch $@

demo: .venv/installed
	$(BIN)/python notebooks/demo.py

test: .venv/installed
	$(BIN)/pytest --quiet --numprocesses 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/installed
	$(BIN)/pip install --quiet --editable ".[benchmark]"
	$(BIN)/python -m benchmarks $(ARGS)
