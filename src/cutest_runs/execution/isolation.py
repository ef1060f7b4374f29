"""Running a function in a process of its own, under a time and a memory limit."""

import gc
import multiprocessing
import os
import signal
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from time import monotonic, sleep
from typing import Any

import psutil

Facts = dict[str, Any]
# How the function hands over what it knows so far, with the seconds that its next stage may take.
Announce = Callable[[Facts, float], None]
# What is called now and then while waiting, with those facts and the seconds of the present stage.
Watch = Callable[[Facts, float], None]

# Seconds between looks at the child's memory: short against the time it takes to fill a gigabyte.
POLL_SECONDS = 0.05
GIGABYTE = 2**30
# Enough of a crashed process's output to hold its last words.
LAST_WORDS_BYTES = 400
# Seconds that a solver's worker threads get to finish after it has returned.
THREAD_PATIENCE = 0.5

_STARTED_BY = psutil.Process().parent()


def isolate(
    work: Callable[[Any, Announce], Facts],
    argument: Any,
    seconds: float,
    gigabytes: float,
    watch: Watch = lambda facts, elapsed: None,
) -> Facts:
    """The facts that `work(argument, announce)` announces and returns.

    If its process dies, overstays or outgrows its limit, they end with a `status` and `message`
    that say so. Whatever the process prints is discarded, except in the message of a crash.
    This is for use in a host: the caller's own standard output and error go the same way.
    """
    context: Any = multiprocessing.get_context("fork" if _can_fork() else "spawn")
    receiver, sender = context.Pipe(duplex=False)
    # The child's collector would otherwise write to, and so copy, every page of inherited objects.
    gc.freeze()
    with tempfile.TemporaryFile() as output, receiver:
        # By descriptor, because solvers and problems also print from C and Fortran.
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
        child = context.Process(target=_child, args=(work, argument, sender))
        child.start()
        sender.close()
        facts: Facts = {}
        try:
            ending = _supervise(child.pid, receiver, facts, seconds, gigabytes, watch)
            return facts | ending
        except EOFError:
            child.join()
            output.seek(max(0, output.seek(0, os.SEEK_END) - LAST_WORDS_BYTES))
            last_words = output.read().decode(errors="replace").strip()
            message = f"the process {describe_exit(child.exitcode)}. {last_words}"
            return facts | {"status": "CRASHED", "message": message.strip()}
        finally:
            child.kill()
            child.join()
            child.close()


def _supervise(
    pid: int, receiver: Any, facts: Facts, seconds: float, gigabytes: float, watch: Watch
) -> Facts:
    """Gather announcements in `facts` until there is an ending to return; EOFError on a crash."""
    process, stage_start = psutil.Process(pid), monotonic()
    while True:
        if receiver.poll(POLL_SECONDS):
            news, allowance = receiver.recv()
            if allowance is None:
                return news
            facts |= news
            stage_start, seconds = monotonic(), allowance
            continue
        elapsed = monotonic() - stage_start
        watch(facts, elapsed)
        if _orphaned():
            kill_tree(process)
            raise SystemExit
        if elapsed > seconds:
            kill_tree(process)
            message = f"no answer after {elapsed:.1f} s"
            return {"status": "KILLED", "message": message, "time": elapsed}
        with suppress(psutil.NoSuchProcess):
            if process.memory_info().rss > gigabytes * GIGABYTE:
                kill_tree(process)
                return {"status": "MEMORY_LIMIT", "message": f"used more than {gigabytes:g} GB"}


def _child(work: Callable[[Any, Announce], Facts], argument: Any, sender: Any) -> None:
    facts = work(argument, lambda news, seconds: sender.send((news, seconds)))
    sender.send((facts, None))


def _can_fork() -> bool:
    """Whether a fork is safe: it copies no threads, and macOS's system libraries do not bear it."""
    if sys.platform != "linux":
        return False
    process, deadline = psutil.Process(), monotonic() + THREAD_PATIENCE
    while process.num_threads() > 1 and monotonic() < deadline:
        sleep(THREAD_PATIENCE / 100)
    return process.num_threads() == 1


def _orphaned() -> bool:
    """Whether the process that wants the result is gone, as after a kill -9."""
    try:
        return _STARTED_BY is not None and (
            not _STARTED_BY.is_running() or _STARTED_BY.status() == psutil.STATUS_ZOMBIE
        )
    except psutil.NoSuchProcess:
        return True


def kill_tree(process: psutil.Process) -> None:
    """Kill a process and what it started, such as a compiler."""
    with suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()


def describe_exit(code: int) -> str:
    """An exit code in words."""
    if code < 0:
        return f"died of signal {-code} ({signal.strsignal(-code)})"
    return f"exited with code {code}"
