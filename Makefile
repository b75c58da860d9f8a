PYTHON ?= python3
VENV ?= .venv
TESTS ?= -n 2
BIN := $(VENV)/bin

.PHONY: demo test lint docs floors install

# The README's example: one fit on a shop's history, today's order, and a replay of later days.
demo: install
	@echo "Learning what a shop's stock is worth, then ordering and replaying. See the README."
	$(BIN)/python examples/inventory.py

test: install
	$(BIN)/pytest -n 2

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual and the API reference, in build/site. A broken link or anchor fails it.
docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env -c docs . build/site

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
