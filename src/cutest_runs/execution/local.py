"""Running trials on this machine, several at a time."""

import os
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

import psutil

from cutest_runs.execution.host import Host, HostLost
from cutest_runs.execution.trial import Trial, run_trial
from cutest_runs.records.environment import Environment, survey
from cutest_runs.records.results import Record
from cutest_runs.solvers import Solver


def default_jobs() -> int:
    """One for each physical core that this process may use: trials that share a core time badly."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(psutil.cpu_count(logical=False) or 1, allowed or 1)


def run_on(host: Host, trial: Trial) -> Record:
    """The trial's record, even if it takes the host down."""
    try:
        return host.call(run_trial, trial)
    except HostLost as error:
        return trial.record(status="CRASHED", message=str(error))


class LocalPool:
    """`jobs` hosts, each waited on by a thread. `listen` gets their news of long set-ups."""

    def __init__(
        self, jobs: int, source: str, solvers: Sequence[Solver], listen: Callable[[str], object]
    ) -> None:
        self._hosts = [Host(listen) for _ in range(jobs)]
        self._source, self._solvers = source, solvers

    def survey(self) -> Environment:
        """The environment in which the trials will run."""
        return self._hosts[0].call(survey, self._source, self._solvers)

    def run(self, trials: Sequence[Trial], record: Callable[[Record], None]) -> None:
        """Start the trials in order, and record each one as it finishes."""
        idle: queue.SimpleQueue[Host] = queue.SimpleQueue()
        for host in self._hosts:
            idle.put(host)

        # Python raises KeyboardInterrupt in the main thread only, so none can tear a record here.
        def run_and_record(trial: Trial) -> None:
            host = idle.get()
            try:
                record(run_on(host, trial))
            finally:
                idle.put(host)

        threads = ThreadPoolExecutor(len(self._hosts))
        try:
            for future in as_completed([threads.submit(run_and_record, trial) for trial in trials]):
                future.result()
        finally:
            self.close()
            threads.shutdown(cancel_futures=True)

    def close(self) -> None:
        for host in self._hosts:
            host.close()
