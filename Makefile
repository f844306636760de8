# Each target sets up .venv first, if it has to.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: install run test lint docs reproduce bench

install: $(READY)

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

run: $(READY)
	$(BIN)/python scripts/train.py $(ARGS)

test: $(READY)
	$(BIN)/python -m pytest --numprocesses 2 $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

docs: $(READY)
	$(BIN)/mkdocs build

reproduce: $(READY)
	$(BIN)/python scripts/reproduce.py $(ARGS)

bench: $(READY)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python -m benchmarks $(ARGS)
