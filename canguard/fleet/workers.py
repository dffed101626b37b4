"""Where tasks run: here, or in local processes."""

from __future__ import annotations

import contextlib
import itertools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from multiprocessing.connection import Connection
from typing import TypeAlias

from canguard.engine.scanning import Outcome
from canguard.fleet.work import Task, compile_for, scan_on_worker, scan_task

Promise: TypeAlias = Callable[[], list[Outcome]]
"""Waits for a task's outcomes. Raises `WorkerDiedError`."""
TASKS_PER_WORKER = 8
"""Pending at once. Results are taken in order, so the others need work while one has a long log."""


class WorkerDiedError(Exception):
    """A task keeps killing its worker, also when it has one to itself."""


class Workers:
    """The command's own process does the work."""

    @property
    def capacity(self) -> int:
        """How many tasks may be pending."""
        return 1

    def submit(self, task: Task) -> Promise:
        return lambda: scan_task(task)

    def close(self) -> None:
        pass


class LocalProcesses(Workers):
    def __init__(self, count: int) -> None:
        self._count = count
        self._context = multiprocessing.get_context("spawn")
        self._child_end, self._parent_end = self._context.Pipe(duplex=False)
        self._pool: ProcessPoolExecutor | None = None
        self._task_ids = itertools.count()
        self._pending: dict[int, tuple[Task, Future[list[Outcome]]]] = {}

    @property
    def capacity(self) -> int:
        return TASKS_PER_WORKER * self._count

    def submit(self, task: Task) -> Promise:
        if self._pool is None:
            compile_for(task)
        task_id = next(self._task_ids)
        self._pending[task_id] = task, self._start(task)
        return lambda: self._result(task_id)

    def close(self) -> None:
        self._parent_end.close()
        if self._pool:
            self._pool.shutdown()

    def _start(self, task: Task) -> Future[list[Outcome]]:
        if self._pool:
            with contextlib.suppress(BrokenExecutor, OSError):
                return self._pool.submit(scan_on_worker, task)
        self._pool = self._new_pool(self._count)
        return self._pool.submit(scan_on_worker, task)

    def _result(self, task_id: int) -> list[Outcome]:
        task, future = self._pending.pop(task_id)
        with contextlib.suppress(BrokenExecutor):
            return future.result()
        # One death breaks every task of a pool. Alone, this one shows whether it is the cause.
        outcomes = self._scan_alone(task)
        for later, (other, its_future) in self._pending.items():
            if its_future.done() and isinstance(its_future.exception(), BrokenExecutor):
                self._pending[later] = other, self._start(other)
        return outcomes

    def _scan_alone(self, task: Task) -> list[Outcome]:
        for _ in range(2):
            pool = self._new_pool(1)
            try:
                with contextlib.suppress(BrokenExecutor):
                    return pool.submit(scan_on_worker, task).result()
            finally:
                pool.shutdown(wait=False)
        raise WorkerDiedError

    def _new_pool(self, count: int) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(count, self._context, _exit_with_parent, (self._child_end,))


def _exit_with_parent(from_parent: Connection) -> None:
    """End this worker when the parent closes its end of the pipe, even if that is by kill -9."""

    def wait() -> None:
        with contextlib.suppress(EOFError, OSError):
            from_parent.recv_bytes()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()
