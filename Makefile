PYTHON ?= python3
BIN := .venv/bin
DEMO_PROBLEMS := HS6 HS14 HS21 HS35 HS43 HS65 HS71 HS100
DEMO_SOLVERS := cd=psqp:subsolver=cd irwa=psqp:subsolver=irwa adal=psqp:subsolver=adal SLSQP=slsqp
OLDEST := .venv/oldest

# Each of pyproject.toml's dependencies, and CasADi, pinned to its lower bound.
define LOWER_BOUNDS
import re, tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
for line in project["dependencies"] + project["optional-dependencies"]["casadi"]:
    assert ">=" in line, f"{line} has no lower bound"
    print(re.sub(r"\[.*?\]", "", line).replace(">=", "=="))
endef
export LOWER_BOUNDS

.PHONY: test test-oldest demo

# The tests run two at a time, so threads inside BLAS would only compete with each other.
test: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/psqp compile
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2

# The solver's tests on the oldest versions that it claims to work with. The install is a copy, so
# its kernels are compiled afresh. Tests that need an optional package are skipped.
test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/pip install --quiet --force-reinstall --no-deps .
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(OLDEST)/bin/pytest -n 2 tests/psqp tests/subsolvers

$(OLDEST)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python -c "$$LOWER_BOUNDS" > $(OLDEST)/lower-bounds.txt
	$(OLDEST)/bin/pip install --quiet --requirement $(OLDEST)/lower-bounds.txt \
		pytest pytest-xdist hypothesis clarabel osqp matplotlib pandas
	touch $@

# Each demo starts afresh, because a run folder refuses results from other versions or settings.
demo: .venv/installed-cutest
	rm -rf runs/demo
	$(BIN)/psqp run $(DEMO_PROBLEMS) $(addprefix --solver ,$(DEMO_SOLVERS)) --out runs/demo \
		--no-totals
	$(BIN)/psqp table runs/demo --columns result,objective,time,outer
	$(BIN)/psqp report runs/demo

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
