PYTHON ?= python3
PORT ?= 9092
BIN := .venv/bin

.PHONY: demo test check lint bench broker dashboards options picture

demo: .venv/base
	$(BIN)/csm-stream demo --report demo.html

test: .venv/dev
	$(BIN)/python -m pytest

check: lint
	$(BIN)/python -m pytest -m "not server"

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/bench
	$(BIN)/python -m benchmarks.speed

broker: .venv/base
	$(BIN)/python -m deploy.broker --port $(PORT)

dashboards: .venv/dev
	$(BIN)/python -m deploy.grafana

options: .venv/base
	$(BIN)/python -m docs.options

picture: .venv/dev
	$(BIN)/python -m docs.images.picture
	$(BIN)/python -m docs.images.live_picture

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/dev .venv/bench: .venv/%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@ .venv/base
