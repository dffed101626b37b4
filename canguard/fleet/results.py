"""The results folder: one file for each unit, which is whole or absent."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

from canguard.core.errors import CanguardError
from canguard.core.events import Incident, Summary
from canguard.core.files import read_text, write_atomically
from canguard.engine.scanning import Outcome
from canguard.fleet.settings import fingerprint
from canguard.fleet.units import RESULTS_MARK
from canguard.fleet.work import Task

FORMAT = "canguard-results"
VERSION = 1


class Results:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        mark, remedy = folder / RESULTS_MARK, "Give --results a new or empty folder"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            is_empty = all(each.name.startswith(".") for each in folder.iterdir())
        except OSError as error:
            raise CanguardError(f"{folder} cannot hold results: {error.strerror}. {remedy}") from error
        if is_empty:
            write_atomically(mark, json.dumps({"format": FORMAT, "version": VERSION}) + "\n")
        if not mark.exists():
            raise CanguardError(f"{folder} holds other files than results, so it is left alone. {remedy}")
        try:
            version = json.loads(read_text(mark, 1 << 20, "mark of a results folder"))["version"]
        except (ValueError, LookupError, TypeError) as error:
            raise CanguardError(f"{mark} is damaged. {remedy}") from error
        if version != VERSION:
            raise CanguardError(
                f"{folder}: results version {version!r:.20} is not one that this canguard reads ({VERSION}). "
                "Upgrade canguard, or give --results another folder"
            )

    def load(self, task: Task) -> list[Outcome] | None:
        """The stored outcomes, unless they are missing, damaged or out of date."""
        try:
            document = json.loads(self._path(task).read_bytes())
            if document["inputs"] == _inputs(task) and not task.unit.error:
                return [_parse_outcome(each) for each in document["outcomes"]]
        except (OSError, ValueError, LookupError, TypeError):
            pass
        return None

    def save(self, task: Task, outcomes: list[Outcome]) -> None:
        """Failures are not kept, so that the next run tries again."""
        if all(log.stamp for log in task.unit.logs) and not any(outcome.error for outcome in outcomes):
            document = {"inputs": _inputs(task), "outcomes": [dataclasses.asdict(each) for each in outcomes]}
            path = self._path(task)
            path.parent.mkdir(exist_ok=True)
            write_atomically(path, json.dumps(document) + "\n")

    def _path(self, task: Task) -> Path:
        key = _digest(task.unit.logs[0].name, task.unit.logs[0].location)
        return self._folder / key[:2] / f"{key}.json"


def _inputs(task: Task) -> str:
    return _digest(fingerprint(task.settings), task.unit.logs)


def _digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()


def _parse_outcome(stored: dict[str, Any]) -> Outcome:
    incidents = [
        Incident(**each | {name: tuple(each.get(name, ())) for name in ("detectors", "spns", "grounds")})
        for each in stored["incidents"]
    ]
    return dataclasses.replace(Outcome(**stored), summary=Summary(**stored["summary"]), incidents=incidents)
