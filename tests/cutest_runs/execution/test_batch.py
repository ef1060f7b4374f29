"""Whole batches on S2MPJ's problems: locally, interrupted, and on a Dask cluster."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest

import cutest_runs
from cutest_runs import UsageError, sources, variants
from cutest_runs.suites import resolve

NAMES = [f"HS{k}" for k in (6, 7, 8, 9, 10, 11, 12, 14, 15, 18, 19, 21, 22, 23, 24, 26)]
QUIET = {"source": "s2mpj", "progress": False}
HS71 = 17.0140173  # From Hock and Schittkowski's book.


def lines(folder):
    file = folder / "results.jsonl"
    return file.read_bytes().split(b"\n")[:-1] if file.exists() else []


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.005)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_each_once(folder):
    records = [json.loads(line) for line in lines(folder)]
    assert sorted(record["problem"] for record in records) == sorted(NAMES)
    assert not {record["status"] for record in records} & {
        "CRASHED",
        "KILLED",
        "ERROR",
        "SETUP_ERROR",
    }


def test_a_batch_gives_a_record_for_every_pair(tmp_path):
    problems = ["hs71.sif", "EG3:N=10000", "HS21:N=5", "HS71+infeasible"]
    frame = cutest_runs.run(
        problems, ["Ours=psqp:record_inner=true", "slsqp"], tmp_path, jobs=1, **QUIET
    )
    assert list(frame.solver) == ["Ours", "slsqp"] * 4
    assert list(frame.solved) == [True] * 2 + [False] * 6
    assert list(frame.status[2:7]) == ["MISSING"] * 2 + ["SETUP_ERROR"] * 2 + ["INFEASIBLE"]
    assert list(frame.f[:2]) == pytest.approx([HS71] * 2, rel=1e-6)
    own = frame.iloc[0]
    assert (own.n, own.m, own.equalities, own.hessian_evaluations) == (4, 2, 1, 0)
    assert own.history["iteration"] == list(range(int(own.iterations) + 1))
    assert own.inner_iterations == sum(own.history["inner_iterations"])
    assert own.factorizations == sum(own.history["factorizations"])
    assert set(own.inner_history) == {"iteration", "outer", "gap", "r_phi", "r_v", "rho"}
    counts = own.inner_history["iteration"]
    assert counts == sorted(counts) and 0 < counts[-1] <= own.inner_iterations
    with pytest.raises(UsageError, match="Ours was psqp:record_inner=True, now slsqp"):
        cutest_runs.run("HS71", "Ours=slsqp", tmp_path, jobs=1, **QUIET)


MODELS = {
    "disc.py": "problem = psqp.Problem(sum, [0.5, 0.1], constraints=lambda x: x @ x, cu=2)",
    "broken.py": "problem = psqp.Problem(lambda x: x[5], [0.0])",
    "slow.py": "import time; time.sleep(600)",
}


def test_a_folder_of_the_users_own_problems(tmp_path):
    pytest.importorskip("unopy")
    for name, text in MODELS.items():
        (tmp_path / name).write_text(f"import psqp\n{text}")
    settings = {"out": tmp_path / "out", "keep_solutions": True, "jobs": 1, **QUIET}
    solvers = ["psqp", "slsqp", "uno"]
    frame = cutest_runs.run([tmp_path / "disc.py", tmp_path / "broken.py"], solvers, **settings)
    assert list(frame.status) == ["CONVERGED"] * 2 + ["UNSUPPORTED"] + ["SETUP_ERROR"] * 2 + [
        "UNSUPPORTED"
    ]
    for own in frame[:2].itertuples():
        assert own.solved and own.objective_evaluations > own.gradient_evaluations == 0
        assert [*own.x, *own.multipliers] == pytest.approx([-1, -1, 0.5], abs=1e-3)
    assert "IndexError" in frame.message[3] and "broken.py, line 2" in frame.message[3]

    slow = cutest_runs.run(tmp_path, solvers, setup_limit=0.1, **settings).iloc[-1]
    assert (slow.problem, slow.status) == ("slow.py", "SETUP_ERROR")
    assert "over 0.1 s; raise --setup-limit" in slow.message
    (tmp_path / "disc.py").write_text("")
    with pytest.raises(UsageError, match=r"disc\.py has changed"):
        cutest_runs.run(tmp_path, solvers, **settings)


def test_a_folder_of_the_first_release_resumes(tmp_path):
    old = Path(__file__).parents[2] / "released" / "folders" / "version-1"
    folder = shutil.copytree(old, tmp_path / "old")
    # As if it had been made with the packages that are installed now.
    manifest = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(manifest | {"versions": {}}))
    with pytest.raises(UsageError, match="units was None, now 1"):
        cutest_runs.run("HS6", "slsqp", folder, units=1, jobs=1, **QUIET)
    assert cutest_runs.run(["HS71", "HS6"], "slsqp", folder, jobs=1, **QUIET).solved.all()
    assert lines(folder)[:-1] == lines(old)
    assert "timed by the rules of two releases" in cutest_runs.table(folder)


def test_variants_are_judged_as_the_solver_got_them(tmp_path):
    frame = cutest_runs.run("HS71", "slsqp", tmp_path, perturb=1, rescale=2, jobs=1, **QUIET)
    scale = variants.rescale(sources.load(resolve(["HS71"])[0], "s2mpj"), 2).objective_scale
    assert scale != pytest.approx(1, abs=0.1)
    assert frame.best_objective[0] == pytest.approx(scale * HS71, rel=1e-6)
    assert frame.f[0] == pytest.approx(scale * HS71, rel=1e-4)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_an_interrupted_batch_resumes(tmp_path, stop):
    command = [sys.executable, "-m", "cutest_runs", "run", *NAMES, "--solver", "slsqp"]
    command += ["--source", "s2mpj", "--jobs", "1", "--out", str(tmp_path)]
    batch = subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A test run in the background inherits a SIGINT that is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_until(lambda: len(lines(tmp_path)) >= 2)
    # Stopping the host holds the batch in mid-run, however fast this machine is.
    (host,) = psutil.Process(batch.pid).children()
    host.suspend()
    family = [host, *host.children()]
    os.killpg(batch.pid, stop)
    batch.wait()
    if stop == signal.SIGKILL:
        host.resume()
    else:
        assert batch.returncode == 130
    wait_until(lambda: all(map(is_gone, family)))
    assert "Traceback" not in batch.communicate()[1]

    before = lines(tmp_path)
    assert len(before) < len(NAMES)
    with open(tmp_path / "results.jsonl", "ab") as file:
        file.write(b'{"problem":"HS26","sol')
    cutest_runs.run(NAMES, "slsqp", tmp_path, jobs=2, **QUIET)
    assert lines(tmp_path)[: len(before)] == before
    assert_each_once(tmp_path)


def test_a_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        victim = psutil.Process(cluster.workers[0].pid)
        family, done_at_loss = [], []

        def lose_worker():
            wait_until(lambda: len(lines(tmp_path)) >= 2)
            family.extend(victim.children(recursive=True))
            victim.kill()
            done_at_loss.append(len(lines(tmp_path)))

        own = tmp_path / "own.py"  # The workers must load it themselves.
        own.write_text(
            "from cutest_runs.solvers import parse_solver\nsolve = parse_solver('slsqp').solve\n"
        )
        saboteur = threading.Thread(target=lose_worker)
        saboteur.start()
        cutest_runs.run(
            NAMES, f"{own}:solve", tmp_path, scheduler=cluster.scheduler_address, **QUIET
        )
        saboteur.join()
        assert psutil.Process(cluster.workers[1].pid).children() == []
    assert done_at_loss[0] < len(NAMES)
    assert_each_once(tmp_path)
    wait_until(lambda: all(map(is_gone, family)))


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"problems": "HS711"}, "HS71"),
        ({"problems": []}, "problems"),
        ({"solvers": []}, "solvers"),
        ({"tol": float("nan")}, "tol"),
        ({"time_limit": 0}, "time_limit"),
        ({"maxiter": 2.5}, "maxiter"),
        ({"perturb": -1}, "perturb"),
        ({"units": 0.5}, "units"),
        ({"repeats": 0}, "repeats"),
        ({"solvers": "uno-lbfgs", "derivatives": False}, "cannot run without derivatives"),
        ({"solvers": ["A=psqp", "A=slsqp"]}, "'A' names both"),
        ({"jobs": 0}, "jobs"),
        ({"source": "fortran"}, "source"),
    ],
)
def test_bad_arguments_are_refused_before_a_folder_is_made(tmp_path, arguments, complaint):
    with pytest.raises(UsageError, match=complaint):
        cutest_runs.run(**{"problems": "HS71", "solvers": "slsqp"} | arguments, out=tmp_path / "x")
    assert not (tmp_path / "x").exists()
