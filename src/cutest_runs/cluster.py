"""Running trials on a Dask cluster. Each worker thread keeps a host, just as a local job does."""

import threading
from collections.abc import Callable, Sequence

from cutest_runs.environment import Environment, survey
from cutest_runs.errors import UsageError, require
from cutest_runs.host import Host
from cutest_runs.local import run_on
from cutest_runs.rows import Row
from cutest_runs.solvers import Solver
from cutest_runs.trial import Trial

CONNECT_SECONDS = 10

_thread = threading.local()


class ClusterPool:
    """The workers of the scheduler at `address`. They need psqp, but no shared disk."""

    def __init__(self, address: str) -> None:
        self._distributed = require("distributed", "dask")
        try:
            self._client = self._distributed.Client(
                address, timeout=CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise UsageError(f"scheduler: cannot connect to {address!r}: {error}") from None
        self._expected: tuple[Sequence[Solver], Environment]

    def survey(self, source: str, solvers: Sequence[Solver]) -> Environment:
        """The environment of one worker, which all the others will be held to."""
        environment = self._client.submit(_survey, source, solvers, pure=False).result()
        self._expected = tuple(solvers), environment
        return environment

    def run(self, trials: Sequence[Trial], record: Callable[[Row], None]) -> None:
        """Record each row as it arrives. Dask gives the trials of a lost worker to the others."""
        solvers, environment = self._expected
        futures = self._client.map(_Job(solvers, environment), trials, pure=False, key="psqp")
        waiting = dict(zip(futures, trials, strict=True))
        for future in self._distributed.as_completed(futures, loop=self._client.loop):
            trial = waiting.pop(future)
            try:
                record(future.result())
            except self._distributed.KilledWorker:
                record(trial.row(status="CRASHED", message="every worker that tried it was lost"))
            # Or the scheduler would compute a recorded row again when its worker is lost.
            future.release()

    def close(self) -> None:
        self._client.close()


class _Job:
    """Runs a trial on a worker, after checking once that its environment is the expected one."""

    def __init__(self, solvers: Sequence[Solver], expected: Environment) -> None:
        self.solvers, self.expected = solvers, expected

    def __call__(self, trial: Trial) -> Row:
        if getattr(_thread, "checked", None) != self.expected:
            found = _survey(self.expected.source, self.solvers).versions
            if found != self.expected.versions:
                raise UsageError(
                    f"the workers differ: one has {found}, another {self.expected.versions}"
                )
            _thread.checked = self.expected
        return run_on(_host(), trial)


def _survey(source: str, solvers: Sequence[Solver]) -> Environment:
    return _host().call(survey, source, solvers)


def _host() -> Host:
    """This thread's host, which ends by itself when the worker does."""
    if not hasattr(_thread, "host"):
        _thread.host = Host()
    return _thread.host
