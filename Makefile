PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= build/oldest

.PHONY: demo test test-slow test-oldest lint

demo: .venv/installed
	$(BIN)/python examples/demo.py

# Bytecode is written even where the environment turns that off: several tests start a new Python.
# Each worker gets one thread, so that their numerical libraries do not compete for the cores.
test: .venv/installed
	OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow"

test-slow: .venv/installed
	OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n 2 --dist worksteal -m slow

# The usual tests, or those in TESTS, under the oldest versions that pyproject.toml allows.
test-oldest: $(OLDEST)/installed
	OMP_NUM_THREADS=1 $(OLDEST)/bin/python -m pytest -m "not slow" $(TESTS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e ".[dev]"
	touch $@

# Each "name>=version" is pinned to that version. The onnx extra is left out: it needs a later torch.
$(OLDEST)/installed: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	grep -vE '^(onnx|requires)' pyproject.toml | grep -oE '[a-z][][a-z,-]*>=[0-9][0-9a-z.]*' \
		| sed -E 's/(\[.*\])?>=/==/' > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/pip install --quiet --no-compile -c $(OLDEST)/constraints.txt \
		-e ".[benchmark,dask]" pytest hypothesis polars pyyaml
	touch $@
