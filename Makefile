# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
BIN := .venv/bin
DEMO := .venv-demo/bin
# Two test processes with one BLAS thread each beat one process with two.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest

.PHONY: demo test lint docs test-gpu bench bench-gpu notebooks

demo: .venv-demo/installed
	$(DEMO)/python benchmarks/demo.py $(if $(IMAGE),"$(IMAGE)")

test: lint docs
	$(PYTEST) -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# The site is then at site/index.html.
docs: .venv/installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . site

test-gpu: .venv/installed
	$(PYTEST) tests/contracts --on gpu

# Some machines pin OpenBLAS to an older kernel, which would slow every contender.
bench: .venv/bench-installed
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(SUITES)

bench-gpu: .venv/bench-installed
	$(BIN)/python -m benchmarks gpu

# The stored pictures must not show the paper's data, which is not ours to ship.
notebooks: .venv/installed
	env -u RLA_DATA $(BIN)/jupyter execute --inplace notebooks/*.ipynb

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	$(DEMO)/python -m pip install --quiet --editable ".[plot]"
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --group dev --editable ".[dask,plot,sklearn]"
	touch $@

.venv/bench-installed: .venv/installed
	$(BIN)/python -m pip install --quiet --group bench
	touch $@
