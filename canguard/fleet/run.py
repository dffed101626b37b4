"""Hands out the tasks, a bounded number at a time, and takes their outcomes in order."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from canguard.engine.scanning import Outcome
from canguard.fleet.results import Results
from canguard.fleet.work import Task
from canguard.fleet.workers import Promise, Workers


class TaskResult(NamedTuple):
    task: Task
    outcomes: list[Outcome]
    was_stored: bool


def run_tasks(tasks: Iterable[Task], workers: Workers, results: Results | None = None) -> Iterator[TaskResult]:
    pending: deque[tuple[Task, list[Outcome] | Promise]] = deque()

    def take_oldest() -> TaskResult:
        task, result = pending.popleft()
        if isinstance(result, list):
            return TaskResult(task, result, was_stored=True)
        outcomes = result()
        if results:
            results.save(task, outcomes)
        return TaskResult(task, outcomes, was_stored=False)

    for task in tasks:
        pending.append((task, (results.load(task) if results else None) or workers.submit(task)))
        if len(pending) >= workers.capacity:
            yield take_oldest()
    while pending:
        yield take_oldest()
