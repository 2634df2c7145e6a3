PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadgroup

.PHONY: demo docs test test-all test-bounds test-install lint benchmark notebooks

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: .venv/.installed
	$(BIN)/tensorsg demo

# All but the tests in tests/slow.txt. Without ARGS it must reach every structure and command.
test: .venv/.installed
	$(PYTEST) -m 'not slow' $(or $(ARGS),--reach)

test-all: .venv/.installed
	$(PYTEST) $(ARGS)

# Every kernel is compiled anew, with a check on each index.
test-bounds: .venv/.installed
	NUMBA_BOUNDSCHECK=1 $(PYTEST) \
		-k 'not (triton or gpu_targets or every_target or compile or docs or notebooks)' $(ARGS)

test-install:
	PYTHON=$(PYTHON) bash tests/install.sh

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site opens at build/site/index.html. `.venv/bin/mkdocs serve` serves it, with search.
docs: .venv/.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

benchmark: .venv/.installed
	$(BIN)/python -m benchmarks $(ARGS)

notebooks: .venv/.installed
	$(BIN)/python notebooks/execute.py notebooks/*.ipynb
