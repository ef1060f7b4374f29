"""A crash, a hang or a glut of memory ends one process, and says so."""

import os
import time
from contextlib import closing

import pytest

from cutest_runs.execution.host import Host, HostLost

WORK = """
import logging, os, signal, time
from cutest_runs.execution import host, isolation

def log(line):
    with host.telling_logs():
        logging.getLogger("psqp.kernels").warning(line)
    logging.getLogger("psqp.kernels").warning("unheard")
    return len(line)

def supervise(how, fork):
    can_fork = isolation._can_fork
    assert can_fork() or os.uname().sysname != "Linux"
    isolation._can_fork = can_fork if fork else lambda: False
    try:
        return isolation.isolate(misbehave, how, seconds=600, gigabytes=0.25)
    finally:
        isolation._can_fork = can_fork

def misbehave(how, announce):
    announce({"n": 3}, 0.1 if how == "hang" else 600)
    os.write(1, b"last words")
    if how == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if how == "exit":
        os._exit(0)
    hoard = b"x" * (2**28 if how == "grow" else 1)
    if how != "finish":
        time.sleep(600)
    return {"status": "CONVERGED"}
"""


@pytest.fixture(scope="module")
def hosted(tmp_path_factory):
    """A host, and a function that it can import."""
    folder = tmp_path_factory.mktemp("work")
    (folder / "unruly.py").write_text(WORK)
    host = Host()
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield host, __import__("unruly").supervise
    host.close()


@pytest.mark.parametrize("fork", [True, False])
@pytest.mark.parametrize(
    ("how", "status", "words"),
    [
        ("crash", "CRASHED", "signal 9"),
        ("exit", "CRASHED", "exited with code 0. last words"),
        ("hang", "KILLED", "no answer"),
        ("grow", "MEMORY_LIMIT", "0.25 GB"),
        ("finish", "CONVERGED", ""),
    ],
)
def test_each_ending_is_named(hosted, fork, how, status, words):
    host, supervise = hosted
    facts = host.call(supervise, how, fork)
    assert (facts["status"], facts["n"]) == (status, 3)
    assert words in facts.get("message", "")


def test_news_reaches_the_caller_before_the_answer(hosted):
    heard = []
    with closing(Host(heard.append)) as host:
        assert host.call(__import__("unruly").log, "compiling") == 9
    assert heard == ["compiling"]


def test_a_lost_host_is_replaced_and_errors_come_through(hosted):
    host, _ = hosted
    with pytest.raises(HostLost, match="code 7"):
        host.call(os._exit, 7)
    for pool in ("OMP", "OPENBLAS", "RAYON", "NUMBA"):
        assert host.call(os.getenv, f"{pool}_NUM_THREADS") == "1"
    with pytest.raises(ValueError, match="non-negative"):
        host.call(time.sleep, -1)
