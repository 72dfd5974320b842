PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo ui test test-slow test-browser lint setup

demo: setup
	$(BIN)/python experiments/run.py

ui: out/sample.mkv
	$(BIN)/qtc ui $< $(ARGS)

out/sample.mkv: | setup
	$(BIN)/python -m experiments.worn_sample $@

test: setup
	$(BIN)/python -m pytest -m "not slow" $(ARGS)

test-slow: setup
	$(BIN)/python -m pytest -m slow $(ARGS)

# Needs chromium on the path.
test-browser: setup
	$(BIN)/python -m pytest tests/browser/test_page.py $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

setup: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable ".[dev]"
	touch $@
