PYTHON ?= python3
BIN := .venv/bin
# A worker that has finished its share takes over the rest of the other's.
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow test-all compile lint docs ipopt figure benchmarks

demo: ipopt
	$(BIN)/python models/sum_rate.py
	$(BIN)/python models/heuristics.py

test: compile ipopt
	$(PYTEST) -m "not slow"

test-slow: compile ipopt
	$(PYTEST) -m slow

test-all: compile ipopt
	$(PYTEST)

# Without this, each test worker would compile the native backend for itself.
compile: .venv/dev
	$(BIN)/python -m pyomo_miso compile

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev
	$(BIN)/mkdocs build --strict

figure: .venv/dev ipopt
	$(BIN)/python scripts/run_pages.py README.md docs/tutorial.md docs/mimo.md docs/designed.md
	$(BIN)/python benchmarks/paper_figure.py docs/figures/pricing.png

benchmarks: .venv/dev
	$(BIN)/python -m pip install -q -e ".[benchmarks]"
	$(BIN)/python benchmarks/peers.py docs/figures/peers.png

ipopt: .venv/base
	@scripts/install-ipopt $(BIN)/python

.venv/base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/dev: .venv/base
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@
