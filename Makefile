# Every target but those for a GPU sets up what it needs in a local virtual environment.
PYTHON ?= python3
BIN := .venv/bin
DEMO := .venv-demo/bin
# Two test processes with one BLAS thread each beat one process with two.
# The tests start many more, and each would compile rla again if it could not cache the bytecode.
PYTEST := PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest

.PHONY: demo test test-quick lint docs test-cupy test-gpu bench bench-gpu examples notebooks

demo: .venv-demo/installed
	$(DEMO)/python benchmarks/demo.py $(if $(IMAGE),"$(IMAGE)")

test: .venv/installed
	$(MAKE) --jobs 2 lint docs
	$(PYTEST) -n 2 --dist worksteal

# For use while working: every route of the engine, and the contracts on NumPy.
test-quick: lint
	$(PYTEST) -n 2 --on numpy -k "not jax" tests/contracts tests/test_stored.py \
		tests/engine/test_routes.py tests/engine/test_plans.py tests/engine/test_linalg.py \
		tests/engine/test_properties.py tests/decompositions/svd/test_eigh.py

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# The site is then at site/index.html.
docs: .venv/installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . site

# The real CuPy, on the CPU. It needs Linux and g++, and its first run compiles for minutes.
test-cupy: .venv/installed
	$(PYTEST) -n 2 -p tests.devices.cupy_on_host.plugin --on cupy tests/contracts \
		tests/devices/function_cases.py tests/devices/batch_cases.py tests/devices/real_cupy_cases.py \
		tests/devices/benchmark_cases.py

# This and bench-gpu install nothing: they use the Python whose PyTorch or CuPy sees the GPU.
test-gpu:
	$(PYTHON) -m pytest tests/contracts --on gpu

# Some machines pin OpenBLAS to an older kernel, which would slow every contender.
bench: .venv/bench-installed
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(SUITES)

bench-gpu:
	$(PYTHON) -m benchmarks gpu

examples: .venv/installed
	$(BIN)/python -m docs.examples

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
