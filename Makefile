PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN = $(VENV)/bin

.PHONY: demo test test-quick lint

demo: $(VENV)/.base
	$(BIN)/bpbench demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal --durations 10

test-quick: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m 'not slow'

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mkdocs build

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	touch $@

$(VENV)/.dev: pyproject.toml $(CONSTRAINTS) | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[dev]' $(addprefix -c ,$(CONSTRAINTS))
	touch $@ $(VENV)/.base
