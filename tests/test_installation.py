"""A fresh install: an empty cache of kernels, or none that can be written."""

import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import numba
import numpy as np
import pytest

import psqp
from subsolvers import compiled, linking
from subsolvers.compiled import kernel

KERNELS = """
import gc, numba, psqp
from subsolvers import compiled
def kernels():  # A function, because modules with kernels are imported on first use.
    kind = numba.core.registry.CPUDispatcher
    found = [each for each in gc.get_objects() if isinstance(each, kind)]
    return {f"{each.__module__}.{each.__name__}": each for each in found}
"""
SMALL_PROBLEMS = """
compiled._Process.patience = 1e9  # A slow machine must not turn this into a test of time.
from psqp.compilation import _control
result = psqp.minimize(
    lambda x: x[0] * x[3] * x[:3].sum() + x[2], [1, 5, 5, 1], bounds=[(1, 5)] * 4,
    constraints=[{"type": "ineq", "fun": lambda x: x.prod() - 25},
                 {"type": "eq", "fun": lambda x: x @ x - 40}])
assert result.success and type(result.optimality) is float and abs(result.fun - 17.0140173) < 1e-6
solvers = [{"subsolver": name} for name in ("auto", "cd", "irwa", "adal")] + [{"hessian": "lbfgs"}]
values = [psqp.solve(_control((2,)), options).fun for options in solvers]
assert max(values) - min(values) < 1e-5, values
assert psqp.solve(_control((35,))).success
print([name for name, each in kernels().items() if each.signatures])
"""
COMPILED_AHEAD = """
import numpy as np, subsolvers
from dataclasses import replace
from psqp.compilation import _control
psqp.compile()
before = {name: len(each.signatures) for name, each in kernels().items()}
for sides in (3,), (5, 8), (400,), (10, 10, 10):
    toy = _control(sides)
    concave = replace(toy, objective=lambda x: -x @ x, gradient=lambda x: -2 * x,
                      hessian=lambda x, y, weight: toy.hessian(x, y, -weight))
    problems = [toy, concave, replace(toy, cl=5.0, cu=5.0, xu=1.0)]
    if len(sides) == 2:
        full = lambda x: toy.jacobian(x).toarray() + 1e-9
        problems.append(replace(concave, jacobian=full))
    for problem in problems:
        for subsolver in "auto", "irwa", "adal":
            for hessian in "exact", "lbfgs":
                psqp.solve(problem, {"subsolver": subsolver, "hessian": hessian, "maxiter": 8})
star = np.eye(30)
star[0, 1:] = star[1:, 0] = 0.15
for method in "hglasso", "sbcd":
    fit = subsolvers.hub_graphical_lasso(np.linalg.inv(star), 1.0, method=method)
    assert 0 < len(fit.hubs) < 30
print([name for name, each in kernels().items() if len(each.signatures) > before.get(name, 0)])
"""


def printed(program, **environment):
    command = [sys.executable, "-c", KERNELS + program]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


def test_small_problems_are_solved_without_compiling(tmp_path):
    assert printed(SMALL_PROBLEMS, NUMBA_CACHE_DIR=str(tmp_path)) == ("[]", "")


def test_after_compile_other_problems_need_no_further_kernel():
    assert printed(COMPILED_AHEAD)[0] == "[]"


@pytest.mark.skipif(not linking.TESTED, reason="this release of numba loads in its own way")
def test_cached_kernels_load_without_the_compiler_and_can_still_be_linked():
    psqp.compile()
    program = """
import sys, numpy as np
psqp.compile()
from subsolvers.linalg.packed import dot
missed = any(each.stats.cache_misses for each in kernels().values())
print("numba.np.linalg" in sys.modules, missed)
print(numba.njit(lambda x: 2 * dot(x, x))(np.arange(4.0)))
"""
    assert printed(program)[0].split() == ["False", "False", "28.0"]


def test_without_the_compiler_kernels_are_interpreted():
    assert printed(SMALL_PROBLEMS, NUMBA_DISABLE_JIT="1") == ("[]", "")


def test_an_upgrade_of_a_routine_in_another_file_is_not_hidden_by_the_cache(tmp_path):
    package = tmp_path / "subsolvers"
    (package / "inner").mkdir(parents=True)
    for name in ("compiled", "fingerprints", "linking", "loading", "second_core"):
        shutil.copy(Path(compiled.__file__).with_name(f"{name}.py"), package)
    (package / "__init__.py").touch()
    (package / "inner" / "middle.py").write_text(
        "from subsolvers.compiled import routine\nfrom subsolvers.numbers import FACTOR\n"
        "@routine\ndef times(x):\n    return FACTOR * x\n"
    )
    (package / "outer.py").write_text(
        "from subsolvers import compiled\nfrom subsolvers.inner import (\n    middle,\n)\n"
        "compiled.stop_interpreting()\n@compiled.kernel\ndef f(x):\n    return middle.times(x)\n"
    )
    program = "from subsolvers.outer import f; print(f(7), len(f.stats.cache_hits))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for factor, expected in (2, "14 0"), (2, "14 1"), (30, "210 0"):
        (package / "numbers.py").write_text(f"FACTOR = {factor}")
        command = [sys.executable, "-c", program]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.stdout.strip() == expected, done.stderr
    assert len(list((tmp_path / "cache").rglob("*.nbi"))) == 1


@pytest.fixture
def uncached(monkeypatch):
    """Kernels made from here on have no cache folder, in a process that has not yet compiled."""

    def nowhere(function):
        raise RuntimeError("cannot cache function: no locator available")

    monkeypatch.setattr(compiled, "KernelCache", nowhere)
    monkeypatch.setattr(compiled._Process, "patience", 1e9)
    monkeypatch.setattr(compiled._Process, "announced", False)


def test_a_kernel_is_compiled_once_patience_ends_and_says_so_once(uncached, caplog):
    first, second = kernel(lambda x: x + 1), kernel(lambda x: x + 2)
    assert first(1) == 2 and not first.signatures and not caplog.records
    compiled._Process.patience = 1e-12
    assert (first(1), first(1), second(1)) == (2, 2, 3)
    assert first.signatures and second.signatures
    assert [(each.name, each.levelname) for each in caplog.records] == [("psqp", "WARNING")]


def test_large_arrays_are_not_interpreted(uncached):
    last = kernel(lambda arrays: arrays[1][-1])
    assert last((np.ones(3), np.arange(20_000.0))) == 19_999 and last.signatures


def test_a_call_that_python_refuses_is_undone_and_compiled(uncached):
    @kernel
    def count_and_divide(counts):
        counts[0] += 1
        return 1.0 / (len(counts) - 1)

    counts = np.zeros(1)
    assert count_and_divide(counts) == np.inf and counts[0] == 1


def test_compiling_does_not_count_against_the_time_limit(uncached, monkeypatch):
    now = [0.0]

    class TakesAnHour(numba.core.event.Listener):
        def on_start(self, _):
            pass

        def on_end(self, _):
            now[0] += 3600

    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(compiled._thread, "off_the_clock", 0.0)
    compiled.stop_interpreting()
    objective = kernel(lambda x: (x[0] - 2) ** 4 + x[0] ** 2)
    with numba.core.event.install_listener("numba:compile", TakesAnHour()):
        result = psqp.minimize(objective, [0.0], options={"time_limit": 1.0})
    assert now[0] >= 3600 and result.success


def test_another_threads_compiling_does_not_turn_the_clock_back(uncached):
    compiled.stop_interpreting()
    compiling, seen = threading.Thread(target=kernel(lambda x: x + 1), args=(1,)), []
    compiling.start()
    while compiling.is_alive():
        seen.append(compiled.clock())
        time.sleep(1e-3)
    seen.append(compiled.clock())
    assert len(seen) > 1 and seen == sorted(seen)
