PYTHON ?= python3
BIN := .venv/bin
DEMO_PROBLEMS := HS6 HS14 HS21 HS35 HS43 HS65 HS71 HS100
DEMO_SOLVERS := psqp:subsolver=cd psqp:subsolver=irwa psqp:subsolver=adal slsqp

.PHONY: test demo

# The tests run two at a time, so threads inside BLAS would only compete with each other.
test: .venv/installed-test .venv/kernels
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2

# Each demo starts afresh, because a run folder refuses results from other versions or settings.
demo: .venv/installed-cutest .venv/kernels
	rm -rf runs/demo
	$(BIN)/psqp run $(DEMO_PROBLEMS) $(addprefix --solver ,$(DEMO_SOLVERS)) --out runs/demo
	$(BIN)/psqp table runs/demo
	$(BIN)/psqp report runs/demo

# numba notices a change in a kernel's own file, but not in the routines compiled into it.
.venv/kernels: $(wildcard src/subsolvers/*.py src/subsolvers/*/*.py) | $(BIN)/pip
	find src -name '*.nb[ic]' -delete
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
