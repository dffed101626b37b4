"""JSON Lines: an object for each message, flat or nested."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

from canguard.roadside.sources.accuracies import ROLES
from canguard.roadside.sources.columns import find_columns, missing_roles, require_columns
from canguard.roadside.sources.records import Cells, Shape
from canguard.roadside.sources.text import numbered_lines
from canguard.roadside.sources.values import SAMPLE_ROWS
from canguard.sources.damage import Damage, UnreadableLogError

MAX_DEPTH = 12

_Record = tuple[int, dict[str, Any]]


def read(chunks: Iterator[bytes], shape: Shape, damage: Damage) -> Iterator[Cells]:
    shape.is_json = True
    waiting: list[_Record] = []
    for lines in numbered_lines(chunks):
        for number, line in lines:
            if (record := _parse(line)) is not None:
                waiting.append((number, record))
            elif line.strip() == "{" and not shape.header and not waiting:
                raise UnreadableLogError(
                    "it is indented JSON. Put each message on one line: for an array, `jq -c '.[]'`."
                )
            elif line.strip() not in ("[", "]"):
                damage.skip(f"line {number}", "not a JSON object")
        if shape.header or len(waiting) >= SAMPLE_ROWS:
            yield _cells(waiting, shape)
            waiting = []
    if waiting:
        yield _cells(waiting, shape)


def _parse(line: str) -> dict[str, Any] | None:
    try:
        record = json.loads(line.strip().strip("\x1e,"))
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _cells(records: list[_Record], shape: Shape) -> Cells:
    if not shape.header:
        names = list(dict.fromkeys(name for _, record in records[:SAMPLE_ROWS] for name in _flat(record)))
        shape.header = [column.name for column in require_columns(names).values()]
    cells = Cells()
    needed = [column.name for role, column in find_columns(shape.header).items() if role not in ROLES]
    for number, record in records:
        flat = _flat(record)
        if any(name not in flat for name in needed):
            flat |= _respelled(flat, shape.header)
        cells.add(number, ["" if (value := flat.get(name)) is None else str(value) for name in shape.header], record)
    return cells


def _respelled(flat: dict[str, Any], header: list[str]) -> dict[str, Any]:
    """The values of a record that has its own names for the same things, in the same units."""
    own, usual = find_columns(list(flat)), find_columns(header)
    if missing_roles(own):
        return {}
    alike = (role for role in own.keys() & usual.keys() if own[role].factor == usual[role].factor)
    return {usual[role].name: flat[own[role].name] for role in alike}


def _flat(record: dict[str, Any], path: str = "", depth: int = 0) -> dict[str, Any]:
    flat = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat.update(_flat(value, f"{path}{key}.", depth + 1) if depth < MAX_DEPTH else {})
        else:
            flat[path + key] = None if isinstance(value, list) else value
    return flat
