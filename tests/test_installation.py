"""Installs as new processes meet them: fresh, compiled, read-only, upgraded or on a full disk."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from numba.core import event

import psqp
import subsolvers
from subsolvers.compiled import kernel
from subsolvers.jit import folders, kernels

PACKAGE = Path(subsolvers.__file__).parent
RELEASES = pytest.mark.parametrize("release", ["installed", "unknown"])
UNKNOWN_RELEASE = """
import sys, numba
numba.__version__ = "0.99.0"
sys.modules["subsolvers.jit.internals"] = None  # Importing it now raises.
"""
RECORDER = """
from numba.core import event
event.register("numba:compile", recorder := event.RecordingListener())
def compiled():  # since the last call
    events, recorder.buffer = recorder.buffer, []
    return sorted({each.data["dispatcher"].__name__ for _, each in events})
"""
SMALL_PROBLEMS = """
import psqp
from subsolvers.jit import patience
patience.overrule(interpret=True)  # A slow machine must not turn this into a test of time.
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
print(compiled())
"""
COMPILED_AHEAD = """
import gc, numpy as np, psqp, subsolvers
from dataclasses import replace
from psqp.compilation import _control
from subsolvers.compiled import stop_interpreting
from subsolvers.jit.kernels import Kernel
stop_interpreting(announce=False)
psqp.compile()
adopt, new = Kernel.adopt, []
def note(kernel, key, native):
    if native.signature not in ready.get(id(kernel), ()):
        new.append(kernel.function.__name__)
    adopt(kernel, key, native)
ready = {id(each): set(each._natives) for each in gc.get_objects() if isinstance(each, Kernel)}
Kernel.adopt = note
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
print(new)
"""
# Both kinds of kernel, a routine, and a kernel that another one calls, each in its own file.
TOY = {
    "__init__": "",
    "numbers": "FACTOR = 2",
    "inner/middle": """
from subsolvers.compiled import kernel, routine
from subsolvers.numbers import FACTOR
@routine
def times(x):
    return FACTOR * x
@kernel
def called(x):
    return times(x)
""",
    "outer": """
from subsolvers.compiled import direct
from subsolvers.inner import (
    middle,
)
@direct
def f(x):
    return middle.called(x)
""",
}
CALL_TOY = """
from subsolvers.compiled import stop_interpreting
from subsolvers.outer import f
stop_interpreting(announce=False)
print(f(7), "compiled" if compiled() else "loaded")
"""
# Each reading of the clock adds a second, so that one interpreted call takes exactly that long.
INTERPRET_TOY = """
import itertools, logging, os, time
from subsolvers.outer import f
logging.disable()
event.register("numba:compiler_lock", locks := event.RecordingListener())
time.perf_counter = itertools.count().__next__
values = [f(7), f(7), f(7)]
how = "compiled" if compiled() else "loaded" if locks.buffer else "interpreted"
print(*values, how, flush=True)
os._exit(0)  # as the workers of a pool do
"""


def printed(program, release="installed", prefix=(), **environment):
    """Run the program in a new process, which must succeed and write nothing to stderr."""
    program = UNKNOWN_RELEASE * (release == "unknown") + RECORDER + program
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    command = [*prefix, sys.executable, "-c", program]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


class Install:
    """A folder of packages, and the home of the user who runs them."""

    def __init__(self, root):
        self.root, self.site, self.home = root, root / "site", root / "home"
        self.home.mkdir()
        self._prefix = []

    def copy(self, source, target):
        shutil.copytree(source, self.site / target, ignore=shutil.ignore_patterns("__pycache__"))

    def run(self, program, release="installed", **environment):
        usual = {"HOME": self.home, "XDG_CACHE_HOME": "", "NUMBA_CACHE_DIR": ""}
        return printed(program, release, self._prefix, PYTHONPATH=self.site, **usual | environment)

    def seal(self, folder):
        """Make the folder read-only. Root must also give up its right to ignore permissions."""
        for path in folder, *folder.rglob("*"):
            path.chmod(path.stat().st_mode & ~0o222)
        if os.geteuid() == 0:
            self._prefix = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
        trial = subprocess.run([*self._prefix, "mkdir", folder / "trial"], capture_output=True)
        assert b"mkdir" in trial.stderr and not (folder / "trial").exists()


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


@pytest.fixture
def toy(install):
    """An install of the machinery for kernels, with a few tiny ones in place of the solver's."""
    package = install.site / "subsolvers"
    install.copy(PACKAGE / "jit", "subsolvers/jit")
    shutil.copy(PACKAGE / "compiled.py", package)
    (package / "inner").mkdir()
    for name, source in TOY.items():
        (package / f"{name}.py").write_text(source)
    return install


def test_small_problems_are_solved_without_compiling(tmp_path):
    assert printed(SMALL_PROBLEMS, NUMBA_CACHE_DIR=tmp_path) == "[]"


def test_without_the_compiler_kernels_are_interpreted():
    assert printed(SMALL_PROBLEMS, NUMBA_DISABLE_JIT="1") == "[]"


def test_after_compile_other_problems_need_no_further_kernel():
    assert printed(COMPILED_AHEAD) == "[]"


def test_a_compiled_image_with_nothing_writable_solves_without_compiling(install):
    psqp.compile()
    install.copy(PACKAGE, "subsolvers")
    install.copy(Path(psqp.__file__).parent, "psqp")
    for folder in folders.find().searched:
        shutil.copytree(folder, install.site / "subsolvers/__pycache__/kernels", dirs_exist_ok=True)
    install.seal(install.root)
    program = """
import psqp, sys
from psqp.compilation import _control
from subsolvers.compiled import stop_interpreting
from subsolvers.jit import folders
stop_interpreting()
print(folders.find().writable, psqp.solve(_control((400,))).success, compiled())
"""
    assert install.run(program) == "None True []"


@RELEASES
def test_a_read_only_install_is_used_whatever_else_can_be_written(toy, release):
    assert toy.run(CALL_TOY, release) == "14 compiled"
    toy.seal(toy.site)
    assert toy.run(CALL_TOY, release) == "14 loaded"
    assert toy.run(CALL_TOY, release, NUMBA_CACHE_DIR=toy.root / "other") == "14 loaded"


def test_a_named_cache_is_used_after_it_has_become_read_only(toy):
    assert toy.run(CALL_TOY, NUMBA_CACHE_DIR=toy.root / "named") == "14 compiled"
    toy.seal(toy.root / "named")
    assert toy.run(CALL_TOY, NUMBA_CACHE_DIR=toy.root / "named") == "14 loaded"


@RELEASES
def test_what_is_damaged_in_a_read_only_install_goes_to_the_users_cache(toy, release):
    assert toy.run(CALL_TOY, release) == "14 compiled"
    next(toy.site.rglob("*.nbc")).write_bytes(b"")
    toy.seal(toy.site)
    assert [toy.run(CALL_TOY, release) for _ in range(2)] == ["14 compiled", "14 loaded"]
    assert list(toy.home.rglob("*.nbc"))


def test_an_upgrade_of_a_routine_in_another_file_is_not_hidden_by_the_cache(toy):
    assert toy.run(CALL_TOY) == "14 compiled"
    (toy.site / "subsolvers" / "numbers.py").write_text("FACTOR = 30")
    assert toy.run(CALL_TOY) == "210 compiled"
    assert len(list(toy.site.rglob("*.nbi"))) == 1


@RELEASES
def test_a_script_within_the_patience_is_compiled_once_its_runs_add_up(toy, release):
    runs = [toy.run(INTERPRET_TOY, release) for _ in range(3)]
    assert runs == ["14 14 14 interpreted", "14 14 14 compiled", "14 14 14 loaded"]


@RELEASES
def test_a_full_disk_is_not_noticed_and_does_not_make_every_run_compile(toy, release):
    """The limit lets the count of the patience be written, but no machine code."""
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    runs = [toy.run(limit + INTERPRET_TOY, release, PYTHONDONTWRITEBYTECODE=1) for _ in range(3)]
    assert runs == ["14 14 14 interpreted", "14 14 14 compiled", "14 14 14 interpreted"]
    assert not list(toy.site.rglob("*.nb*"))


def test_an_unknown_release_of_numba_compiles_the_solver_without_private_names(tmp_path):
    program = """
import numpy as np, psqp
from subsolvers.compiled import stop_interpreting
stop_interpreting(announce=False)
problem = psqp.Problem(
    lambda x: x[0] * x[3] * x[:3].sum() + x[2], [1, 5, 5, 1], xl=1, xu=5,
    constraints=lambda x: [x.prod(), x @ x], cl=[25, 40], cu=[np.inf, 40])
result = psqp.solve(problem, {"subsolver": "cd"})
print(result.success, f"{result.fun:.4f}", bool(compiled()))
"""
    assert printed(program, "unknown", NUMBA_CACHE_DIR=tmp_path) == "True 17.0140 True"


def test_compiling_does_not_count_against_the_time_limit(monkeypatch):
    now = [0.0]

    class TakesAnHour(event.Listener):
        def on_start(self, _):
            pass

        def on_end(self, _):
            now[0] += 3600

    objective = kernel(eval("lambda x: (x[0] - 2) ** 4 + x[0] ** 2"))  # It has no file to cache.
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(kernels._thread, "off_the_clock", 0.0)
    with event.install_listener("numba:compile", TakesAnHour()):
        result = psqp.minimize(objective, [0.0], options={"time_limit": 1.0})
    assert now[0] >= 3600 and result.success
