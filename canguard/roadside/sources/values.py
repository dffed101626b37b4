"""From cells of text to messages. A row that makes no sense is counted and named."""

from __future__ import annotations

import contextlib
import itertools
import math
import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from canguard.roadside.messages import Messages
from canguard.roadside.sources.accuracies import ROLES, stated_accuracy
from canguard.roadside.sources.columns import require_columns
from canguard.roadside.sources.records import Batch, Cells, Shape
from canguard.roadside.sources.times import Clock
from canguard.sources.damage import Damage
from canguard.sources.tables.cells import bare, quoted, unreadable
from canguard.sources.tables.rows import CellError

SAMPLE_ROWS = 200
"""Units and spellings are settled from no fewer rows, however slowly a pipe gives them."""
MAX_ID_LENGTH = 256
NOT_AVAILABLE = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "unavailable"}
NO_SPEED = (163.82, 163.83)
"""The codes for "unavailable" in a BSM and a CAM, as exports scale them."""
LIMITS = {"latitude": 90, "longitude": 360, "x": 1e8, "y": 1e8, "speed": 1e6, "heading": 720}

_GROUPED = re.compile(r"[-+]?\d{1,3}([.,' \u2019\xa0\u202f])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")


def to_messages(blocks: Iterator[Cells], shape: Shape, damage: Damage) -> Iterator[Batch]:
    sample = Cells()
    while len(sample.rows) < SAMPLE_ROWS and (block := next(blocks, None)):
        sample.extend(block)
    if sample.rows:
        converter = _Converter(shape, sample, damage)
        yield from (converter.convert(cells) for cells in itertools.chain([sample], blocks) if cells.rows)


class _Converter:
    def __init__(self, shape: Shape, sample: Cells, damage: Damage) -> None:
        self._columns = require_columns(shape.header)
        self._place = shape.place
        self._in_degrees = self._columns.keys() >= {"latitude", "longitude"}
        self._clock = Clock(self._time_cells(sample), self._columns["time"].factor)
        self._damage = damage
        self._faults: dict[int, str] = {}

    def convert(self, cells: Cells) -> Batch:
        self._faults = {}
        time, vehicle = self._times(cells), self._vehicles(cells)
        x, y, latitude, longitude = np.full((4, len(time)), np.nan)
        if self._in_degrees:
            latitude, longitude = self._position(cells, "latitude"), self._position(cells, "longitude")
            self._refuse((latitude == 0) & (longitude == 0), "the position 0, 0 means that the receiver had no fix")
        else:
            x, y = self._position(cells, "x"), self._position(cells, "y")
        speed, heading = self._numbers(cells, "speed"), self._numbers(cells, "heading") % 360
        speed[np.isin(speed, NO_SPEED)] = np.nan
        rows = np.array(cells.lines, np.int64)
        accuracy = np.column_stack([self._accuracy(cells, role) for role in ROLES])
        messages = Messages(time, vehicle, x, y, latitude, longitude, speed, heading, rows, accuracy)
        good = np.ones(len(time), np.bool_)
        for row, reason in sorted(self._faults.items()):
            good[row] = False
            self._damage.skip(f"{self._place} {cells.lines[row]}", reason)
        return messages[good], list(itertools.compress(cells.originals, good))

    def _cells(self, cells: Cells, role: str) -> list[str]:
        position = self._columns[role].position
        return [row[position].strip() for row in cells.rows]

    def _time_cells(self, cells: Cells) -> list[str]:
        times = self._cells(cells, "time")
        if "date" not in self._columns:
            return times
        pairs = zip(self._cells(cells, "date"), times, strict=True)
        return [f"{date} {time}" if ":" in time[:3] else time for date, time in pairs]

    def _times(self, cells: Cells) -> NDArray[np.int64]:
        times, known = [], dict[str, int]()
        for row, cell in enumerate(self._time_cells(cells)):
            try:
                if cell not in known:
                    known[cell] = self._clock.read(cell)
            except CellError as error:
                self._faults[row] = str(error)
            times.append(known.get(cell, 0))
        return np.array(times, np.int64)

    def _vehicles(self, cells: Cells) -> NDArray[np.object_]:
        names = self._cells(cells, "id")
        lengths = np.fromiter(map(len, names), np.int64, len(names))
        self._refuse(lengths == 0, "the id is missing")
        self._refuse(lengths > MAX_ID_LENGTH, f"the id is longer than {MAX_ID_LENGTH} characters")
        return np.array(names, object)

    def _position(self, cells: Cells, role: str) -> NDArray[np.float64]:
        values = self._numbers(cells, role)
        self._refuse(np.isnan(values), f"the {role} is missing")
        return values

    def _numbers(self, cells: Cells, role: str) -> NDArray[np.float64]:
        texts = self._cells(cells, role)
        try:
            values = np.fromiter(map(float, texts), np.float64, len(texts))
        except ValueError:
            values = np.full(len(texts), np.nan)
            for row, text in enumerate(texts):
                try:
                    values[row] = _number(text)
                except ValueError:
                    self._faults.setdefault(row, str(unreadable(role, text)))
        factor = self._columns[role].factor or 1
        absurd = np.abs(values) > LIMITS[role] / factor
        for row in np.flatnonzero(absurd).tolist():
            self._faults.setdefault(row, f"the {role} {quoted(texts[row])} is out of range")
        return np.where(absurd, np.nan, values) * factor

    def _accuracy(self, cells: Cells, role: str) -> NDArray[np.float64]:
        """A message is of use without it, so a cell that makes no sense costs no row."""
        if (column := self._columns.get(role)) is None:
            return np.full(len(cells.rows), np.nan)
        texts = self._cells(cells, role)
        numbers = dict.fromkeys(texts, math.nan)
        for text in numbers:
            with contextlib.suppress(ValueError):
                numbers[text] = _number(text)
        return stated_accuracy(np.array([numbers[text] for text in texts]), column.spelling, column.factor)

    def _refuse(self, rows: NDArray[np.bool_], reason: str) -> None:
        for row in np.flatnonzero(rows).tolist():
            self._faults.setdefault(row, reason)


def _number(cell: str) -> float:
    text = bare(cell).replace("−", "-").removesuffix("°")
    if text.lower() in NOT_AVAILABLE:
        return math.nan
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    return float(text.replace(",", "."))
