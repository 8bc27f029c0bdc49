PYTHON ?= python3
PORT ?= 9092
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

.PHONY: demo test check kernels lint bench broker dashboards options picture

demo: .venv/base
	$(BIN)/csm-stream demo --report demo.html

test: kernels
	$(PYTEST)

check: lint kernels
	$(PYTEST) -m "not server"

# Compiled once beforehand, so that no test's deadline runs out while its worker compiles.
kernels: .venv/dev
	$(BIN)/csm-stream demo >/dev/null 2>&1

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
