"""Running trials on a Dask cluster. Each worker thread keeps a host, just as a local job does."""

import sys
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from cutest_runs.errors import UsageError, require
from cutest_runs.execution.host import Host
from cutest_runs.execution.local import run_on
from cutest_runs.execution.trial import Trial
from cutest_runs.records.environment import Environment, survey
from cutest_runs.records.results import Record
from cutest_runs.solvers import Solver

CONNECT_SECONDS = 10

# On a worker: the hosts by batch and thread, and the environment that each was found to have.
_hosts: dict[tuple[str, int], tuple[Host, Environment]] = {}


class ClusterPool:
    """The workers of the scheduler at `address`. They need psqp, but no shared disk."""

    def __init__(self, address: str, source: str, solvers: Sequence[Solver]) -> None:
        self._distributed = require("distributed", "dask")
        self._batch, self._source, self._solvers = uuid.uuid4().hex, source, tuple(solvers)
        self._waiting: dict[Any, Trial] = {}
        try:
            self._client = self._distributed.Client(
                address, timeout=CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise UsageError(f"scheduler: cannot connect to {address!r}: {error}") from None

    def survey(self) -> Environment:
        """The environment of one worker, which all the others will be held to."""
        if not self._client.nthreads():
            print("Waiting for the scheduler's first worker.", file=sys.stderr)
        future = self._client.submit(_survey, self._batch, self._source, self._solvers)
        self._environment: Environment = future.result()
        return self._environment

    def run(self, trials: Sequence[Trial], record: Callable[[Record], None]) -> None:
        """Record each trial as it arrives. Dask gives the trials of a lost worker to the others."""
        shared = self._batch, self._solvers, self._environment.versions
        self._waiting = waiting = {
            self._client.submit(_run, trial, *shared, pure=False, priority=-place): trial
            for place, trial in enumerate(trials)
        }
        for future in self._distributed.as_completed(list(waiting), loop=self._client.loop):
            trial = waiting.pop(future)
            try:
                record(future.result())
            except self._distributed.KilledWorker:
                record(
                    trial.record(status="CRASHED", message="every worker that tried it was lost")
                )
            except CancelledError:
                raise UsageError("the scheduler was lost; the same command resumes") from None
            # Or the scheduler would compute a recorded trial again when its worker is lost.
            future.release()

    def close(self) -> None:
        """Leave the cluster as it was found, with no host of this batch running."""
        if self._client.status == "running":
            with suppress(OSError):
                self._client.cancel(list(self._waiting))
                self._client.run(_close_hosts, self._batch, on_error="ignore")
        self._client.close()


def _host(batch: str, source: str, solvers: Sequence[Solver]) -> tuple[Host, Environment]:
    key = batch, threading.get_ident()
    if key not in _hosts:
        host = Host()
        try:
            _hosts[key] = host, host.call(survey, source, solvers)
        except Exception:
            host.close()
            raise
    return _hosts[key]


def _survey(batch: str, source: str, solvers: Sequence[Solver]) -> Environment:
    return _host(batch, source, solvers)[1]


def _run(trial: Trial, batch: str, solvers: Sequence[Solver], versions: dict[str, str]) -> Record:
    host, environment = _host(batch, trial.settings.source, solvers)
    if environment.versions != versions:
        raise UsageError(f"the workers differ: one has {environment.versions}, another {versions}")
    return run_on(host, trial)


def _close_hosts(batch: str) -> None:
    for key in list(_hosts):
        if key[0] == batch:
            _hosts.pop(key)[0].close()
