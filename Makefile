PYTHON ?= python3
BIN := .venv/bin
PARTS := codegen cosim engine examples targets templates verify
TYPED := build/typed/zedloop

.PHONY: demo test lint types bench

demo: .venv/.mcu
	$(BIN)/zedloop check examples/speed.toml -o build/demo

test: .venv/.mcu .venv/.cluster .venv/.test
	$(BIN)/pytest -q -n auto

lint: .venv/.lint types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow setuptools' package-dir, so it reads the installed layout, made of links.
types: .venv/.mcu .venv/.cluster .venv/.lint
	@mkdir -p $(TYPED)
	@find $(TYPED) -maxdepth 1 -type l ! -exec test -e {} \; -delete
	@ln -sf $(abspath $(filter-out %__pycache__,$(wildcard frontend/*)) $(PARTS)) $(TYPED)
	$(BIN)/mypy -p zedloop

bench: .venv/.mcu .venv/.bench
	@for script in benchmarks/bench_*.py; do $(BIN)/python $$script || failed=1; done; test -z "$$failed"

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra of pyproject.toml.
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
