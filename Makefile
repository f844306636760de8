# Each target sets up .venv first, if it has to.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
LOWEST := build/lowest

.PHONY: install run test test-lowest lint docs reproduce bench

install: $(READY)

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

run: $(READY)
	$(BIN)/python scripts/train.py $(ARGS)

# Where Python writes no bytecode, each process that a test starts would compile the package again.
test: $(READY)
	$(BIN)/python -m compileall -q dmdtorch
	$(BIN)/python -m pytest --numprocesses 2 $(ARGS)

# A second environment, with each dependency at the floor that pyproject.toml declares.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\([^,"]*\).*/\1==\2/p' $< > $(LOWEST)/floors.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/floors.txt --editable '.[dev]'
	touch $@

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -m pytest --numprocesses 2 $(ARGS)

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
