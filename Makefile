# Each target installs what it needs into .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-long docs lint wheel-check fuzz bench

demo: .venv/.base
	$(BIN)/ofcjax simulate load-steps --out demo/run --force

test: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not long"

test-long: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m long

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: .venv/.dev
	PYTHON=$(BIN)/python bash .ci/check-wheel

fuzz: .venv/.dev
	$(BIN)/python -m tests.fuzz_readers --seconds 60

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(GRIDS) $(OPTIONS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[$*]'
	touch $@
