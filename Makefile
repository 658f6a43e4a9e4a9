PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint bench clean

demo: .venv/.runtime
	@$(BIN)/python -m sim.demo

test: .venv/.dev
	.ci/system-packages
	$(BIN)/comma doctor --build-virtual
	$(BIN)/comma compile --profile sf7 & $(BIN)/comma compile --profile lora && wait $$!
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.runtime
	$(BIN)/comma bench

clean:
	rm -rf .venv build dist *.egg-info

.venv/.runtime: pyproject.toml constraints.txt
	@echo "Installing comma-sdr into .venv ..."
	@$(PYTHON) -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "This needs Python 3.11 or later with venv: apt install python3 python3-venv"; exit 1; }
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/.dev: .venv/.runtime
	$(PIP) --editable '.[dev,dask]'
	touch $@
