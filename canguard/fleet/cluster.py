"""Runs tasks on the workers of a Dask scheduler."""

from __future__ import annotations

import contextlib
import itertools
import uuid
from concurrent.futures import CancelledError
from typing import Any

from canguard.core.errors import CanguardError
from canguard.engine.scanning import Outcome
from canguard.fleet.build import this_build
from canguard.fleet.work import Task, scan_on_worker
from canguard.fleet.workers import TASKS_PER_WORKER, Promise, WorkerDiedError, Workers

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
        self._task_ids = itertools.count()
        self._pending: dict[int, Any] = {}
        """Dask's futures."""
        self._fetched: dict[int, list[Outcome]] = {}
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
        task_id = next(self._task_ids)
        self._pending[task_id] = self._start(task)
        return lambda: self._result(task_id, task)

    def close(self) -> None:
        self._client.close()

    def _check_workers(self, timed_out: type[Exception]) -> None:
        try:
            self._client.wait_for_workers(1, timeout=FIRST_WORKER_S)
        except timed_out as error:
            raise CanguardError(f"{self._address} has no workers. Start some with `dask worker`") from error
        self._threads: int = max(sum(self._client.nthreads().values()), 1)

        def build_there() -> str:  # nested, so that it is sent whole, also to a worker that lacks this module
            from canguard.fleet.build import this_build

            return this_build()

        ours = this_build()
        for worker, theirs in self._client.run(build_there, on_error="return").items():
            if theirs != ours and not isinstance(theirs, OSError):  # which is a worker that has just died
                found = f"canguard {theirs}" if isinstance(theirs, str) else "no canguard, or an older one"
                raise CanguardError(f"the worker {worker} has {found}. Install canguard {ours} on every worker")

    def _start(self, task: Task) -> Any:
        return self._client.submit(scan_on_worker, task, key=f"scan-{uuid.uuid4().hex}")

    def _result(self, task_id: int, task: Task) -> list[Outcome]:
        self._fetch(task_id)
        if task_id not in self._fetched:
            # Dask charges a death to every task that the worker held. Alone, this one shows whether it is the cause.
            for other in list(self._pending):
                self._fetch(other)
            self._pending[task_id] = self._start(task)
            self._fetch(task_id)
        if task_id not in self._fetched:
            raise WorkerDiedError
        return self._fetched.pop(task_id)

    def _fetch(self, task_id: int) -> None:
        """Take a task off the cluster once it has ended. Left there, its result would be made again after a death."""
        if (future := self._pending.pop(task_id, None)) is None:
            return
        try:
            with contextlib.suppress(self._killed):
                self._fetched[task_id] = future.result()
            future.release()
        except (CancelledError, OSError) as error:
            raise CanguardError(f"the scheduler at {self._address} was lost. Start it, and scan again") from error
