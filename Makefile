PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: run test test-slow validate test-all manual docs bench clean

run: .venv/.installed
	$(BIN)/perilune maintain

test: .venv/.installed-dev .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

test-slow: .venv/.installed-dev .venv/.installed-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

validate: .venv/.installed-dev
	$(BIN)/python docs/tools/refresh.py --compare-checks

test-all: test test-slow validate

manual: .venv/.installed-dev
	$(BIN)/python docs/tools/refresh.py

docs: .venv/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open build/site/index.html. For search, serve it: $(BIN)/python -m http.server -b 127.0.0.1 -d build/site"

bench: .venv/.installed-bench
	$(BIN)/python benchmarks/propagation.py
	$(BIN)/python benchmarks/commands.py
	$(BIN)/python benchmarks/files.py

clean:
	rm -rf .venv build .mypy_cache .pytest_cache .ruff_cache .import_linter_cache .hypothesis

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'Perilune needs Python 3.11 or later; name one with make PYTHON=...')"
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/.installed-%: .venv/.installed
	$(INSTALL) ".[$*]"
	touch $@
