PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs ipopt figure benchmarks

demo: ipopt
	$(BIN)/python models/sum_rate.py
	$(BIN)/python models/heuristics.py

test: .venv/dev ipopt
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev
	$(BIN)/mkdocs build --strict

figure: .venv/dev ipopt
	$(BIN)/python scripts/run_pages.py README.md docs/tutorial.md docs/designed.md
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
