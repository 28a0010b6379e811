PYTHON ?= python3
PYTHON_OLDEST ?= python3.10
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-oldest lint examples docs

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

demo: $(VENV)/installed
	@mkdir -p build
	$(BIN)/switchrr trial datasets/indomethacin.csv "pancreatitis ~ age + risk + sex" --treatment indomethacin \
		--subgroups sex --report build/report.html
	@echo; echo "The same report, with its plots, is in build/report.html"

test: $(VENV)/installed-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4

test-oldest:
	PIP_CONSTRAINT=$(CURDIR)/.ci/oldest.txt $(MAKE) test VENV=.venv-oldest PYTHON=$(PYTHON_OLDEST)

examples: $(VENV)/installed-test
	$(BIN)/python docs/build.py

docs: $(VENV)/installed-docs
	$(BIN)/python docs/gather.py
	$(BIN)/zensical build --clean --strict
	@echo "Read it with: $(PYTHON) -m http.server --bind 127.0.0.1 --directory build/manual"

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
