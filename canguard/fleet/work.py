"""Scans one unit. The same code runs in the command's own process, in a local worker and on a cluster."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from importlib import metadata
from typing import NamedTuple

from canguard.core.errors import CanguardError
from canguard.core.threads import stay_on_one_core
from canguard.engine import Engine
from canguard.engine.scanning import Outcome, Scan
from canguard.fleet.log_sequence import LogSequence
from canguard.fleet.settings import Settings, options_of, read_document
from canguard.fleet.units import Unit


class Task(NamedTuple):
    unit: Unit
    settings: Settings

    def failed(self, cause: str) -> list[Outcome]:
        return [Outcome([log.name], error=f"{log.name} was not scanned: {cause}") for log in self.unit.logs]


def task_for(unit: Unit, settings: Settings) -> Task:
    try:
        return Task(unit, replace(settings, profile=read_document(unit.profile)) if unit.profile else settings)
    except CanguardError as error:
        return Task(replace(unit, error=str(error)), settings)


def scan_task(task: Task) -> list[Outcome]:
    if task.unit.error:
        return [Outcome([log.name], error=task.unit.error) for log in task.unit.logs]
    try:
        return list(_recordings(task))
    except CanguardError as error:
        return task.failed(str(error))
    except Exception as error:  # a store's driver may raise anything, and the other trucks must go on
        return task.failed(f"{type(error).__name__}: {error}")


def scan_on_worker(task: Task) -> list[Outcome]:
    if (version := metadata.version("canguard")) != task.settings.version:
        return task.failed(f"its worker has canguard {version}. Install {task.settings.version} there")
    stay_on_one_core()
    return scan_task(task)


def compile_for(task: Task) -> None:
    """Scan a first batch, which leaves the kernels in the cache for all workers."""
    with contextlib.suppress(Exception):  # the worker will report it
        logs = LogSequence(() if task.unit.error else task.unit.logs, task.settings.log_format)
        if logs.next_name():
            scan = Scan(Engine(options_of(task.settings)))
            list(scan.incidents(itertools.islice(logs.next_recording(scan), 1)))


def _recordings(task: Task) -> Iterator[Outcome]:
    options = options_of(task.settings)
    logs = LogSequence(task.unit.logs, task.settings.log_format)
    while True:
        name = logs.next_name()
        yield from logs.failures
        logs.failures.clear()
        if name is None:
            return
        scan = Scan(Engine(options, name))
        outcome = scan.outcome
        outcome.caveat = options.caveat if options.profile else None
        try:
            for incident in scan.incidents(logs.next_recording(scan)):
                outcome.incidents.append(incident)
        except CanguardError as error:
            outcome.error = f"{outcome.files[-1]}: {error}"
        yield outcome
