PYTHON ?= python3
VENV ?= .venv
TESTS ?= -n 2
BIN := $(VENV)/bin

.PHONY: demo test lint floors install

demo: install
	$(BIN)/neur2sp run --problem=cflp_10_10

test: install
	$(BIN)/pytest -n 2

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The tests again, on the oldest versions that pyproject.toml admits, in a temporary environment.
floors:
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(PYTHON) -m venv "$$folder"; \
	$(PYTHON) .ci/floors.py > "$$folder/floors.txt"; \
	"$$folder/bin/pip" install --quiet -c "$$folder/floors.txt" -e '.[dev]'; \
	"$$folder/bin/pytest" $(TESTS)

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	$(BIN)/python -m compileall -q neur2sp_jax
	touch $@
