"""Runs tasks on the workers of a Dask scheduler."""

from __future__ import annotations

import uuid
from concurrent.futures import CancelledError
from importlib import metadata
from typing import Any

from canguard.core.errors import CanguardError
from canguard.engine.scanning import Outcome
from canguard.fleet.work import Task, scan_on_worker
from canguard.fleet.workers import KILLED, TASKS_PER_WORKER, Promise, Workers

CONNECT_S = 10
FIRST_WORKER_S = 60


class Cluster(Workers):
    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError as error:
            raise CanguardError(
                '--cluster needs Dask. Run `pip install ".[cluster]"` in the folder of canguard'
            ) from error
        self._address, self._killed = address, distributed.KilledWorker
        try:
            self._client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise CanguardError(
                f"no Dask scheduler answers at {address}. Start one with `dask scheduler`, and give its tcp:// address"
            ) from error
        try:
            self._check_workers(distributed.TimeoutError)
        except BaseException:
            self.close()
            raise

    @property
    def capacity(self) -> int:
        return TASKS_PER_WORKER * self._threads

    def submit(self, task: Task) -> Promise:
        future = self._client.submit(scan_on_worker, task, key=f"scan-{uuid.uuid4().hex}")
        return lambda: self._result(task, future)

    def close(self) -> None:
        self._client.close()

    def _check_workers(self, timed_out: type[Exception]) -> None:
        try:
            self._client.wait_for_workers(1, timeout=FIRST_WORKER_S)
        except timed_out as error:
            raise CanguardError(f"{self._address} has no workers. Start some with `dask worker`") from error
        self._threads: int = max(sum(self._client.nthreads().values()), 1)
        ours = metadata.version("canguard")
        for worker, theirs in self._client.run(metadata.version, "canguard", on_error="return").items():
            if theirs != ours and not isinstance(theirs, OSError):  # which is a worker that has just died
                found = f"canguard {theirs}" if isinstance(theirs, str) else "no canguard"
                raise CanguardError(f"the worker {worker} has {found}. Install canguard {ours} on every worker")

    def _result(self, task: Task, future: Any) -> list[Outcome]:
        try:
            outcomes: list[Outcome] = future.result()
        except self._killed:
            return task.failed(KILLED)
        except (CancelledError, OSError) as error:
            raise CanguardError(f"the scheduler at {self._address} was lost. Start it, and scan again") from error
        return outcomes
