"""Where tasks run: here, or in local processes."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from multiprocessing.connection import Connection
from typing import Any, TypeAlias

from canguard.engine.scanning import Outcome
from canguard.fleet.settings import Settings
from canguard.fleet.units import Unit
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
        self._usual = Settings()
        self._usual_pickled: Any = None
        self._task_ids = itertools.count()
        self._pending: dict[int, tuple[Task, Future[list[Outcome]]]] = {}

    @property
    def capacity(self) -> int:
        return TASKS_PER_WORKER * self._count

    def submit(self, task: Task) -> Promise:
        if self._pool is None:
            compile_for(task)
            self._share(task.settings)
        task_id = next(self._task_ids)
        self._pending[task_id] = task, self._start(task)
        return lambda: self._result(task_id)

    def close(self) -> None:
        self._parent_end.close()
        if self._pool:
            self._pool.shutdown()

    def _share(self, settings: Settings) -> None:
        """Workers get these once. To send a large DBC with each task would cost more than a small log's scan."""
        pickled = pickle.dumps(settings)
        # In shared memory, since a long argument would have each process start only after the one before.
        self._usual, self._usual_pickled = settings, self._context.RawArray("c", len(pickled))
        self._usual_pickled.raw = pickled

    def _send(self, task: Task, pool: ProcessPoolExecutor) -> Future[list[Outcome]]:
        values = {field.name: getattr(task.settings, field.name) for field in dataclasses.fields(Settings)}
        changes = {name: value for name, value in values.items() if value != getattr(self._usual, name)}
        return pool.submit(_scan, task.unit, changes)

    def _start(self, task: Task) -> Future[list[Outcome]]:
        if self._pool:
            with contextlib.suppress(BrokenExecutor, OSError):
                return self._send(task, self._pool)
        self._pool = self._new_pool(self._count)
        return self._send(task, self._pool)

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
                    return self._send(task, pool).result()
            finally:
                pool.shutdown(wait=False)
        raise WorkerDiedError

    def _new_pool(self, count: int) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(count, self._context, _set_up, (self._child_end, self._usual_pickled))


_usual: Settings
"""In a worker: the settings of which a task names only its changes."""


def _set_up(from_parent: Connection, usual_pickled: Any) -> None:
    global _usual
    _exit_with_parent(from_parent)
    _usual = pickle.loads(usual_pickled.raw)


def _scan(unit: Unit, changes: dict[str, Any]) -> list[Outcome]:
    return scan_on_worker(Task(unit, dataclasses.replace(_usual, **changes)))


def _exit_with_parent(from_parent: Connection) -> None:
    """End this worker when the parent closes its end of the pipe, even if that is by kill -9."""

    def wait() -> None:
        with contextlib.suppress(EOFError, OSError):
            from_parent.recv_bytes()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()
