PYTHON ?= python3
BIN := .venv/bin

.PHONY: benchmark demo test test-slow lint docs

demo: .venv/runnable
	$(BIN)/fbsde-gym demo

test: .venv/installed
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: .venv/installed
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

benchmark: .venv/runnable
	$(BIN)/fbsde-gym benchmark --out out/benchmark
	$(BIN)/python perf/publish.py out/benchmark

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

.venv/runnable: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable .
	touch $@

.venv/installed: .venv/runnable
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	touch $@
