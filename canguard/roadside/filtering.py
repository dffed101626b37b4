"""The stream without what was found false. Detection lags, so messages are held back before they are written."""

from __future__ import annotations

import contextlib
import json
import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import TextIO

from canguard.core.frames import SECOND
from canguard.outputs.spreadsheet import text_cell
from canguard.roadside.messages import Messages, Observation
from canguard.roadside.sources import MessageReader
from canguard.roadside.sources.records import Original

HOLD = 60 * SECOND
MAX_HELD = 300_000
"""Messages. In a flood, memory counts for more than the full minute."""
MARGIN = SECOND
"""Left out on each side of a finding: vehicles are judged by the second, so its ends are no more exact."""
BRIDGED = 5 * SECOND
"""A vehicle is not believed for so short a time between two findings."""

_HARMLESS = re.compile(r"-?[\d.]+(?:e[-+]?\d+)?|\w[\w.:+-]*|", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+")


class Filter:
    def __init__(self, reader: MessageReader, output: TextIO) -> None:
        self._reader, self._output = reader, output
        self._held: deque[tuple[int, str, int]] = deque()
        self._false: dict[str, list[list[int]]] = {}
        """For each vehicle, the first and last times of what is left out."""
        self._written = self._removed = 0
        self._decided_until: int | None = None
        self._was_late = False

    @property
    def outcome(self) -> str:
        return f"the filtered stream has {self._written:,} messages; {self._removed:,} were left out"

    @property
    def warnings(self) -> list[str]:
        return ["an attack was found so late that its start is in the filtered stream"] * self._was_late

    def exclude(self, observations: Iterable[Observation]) -> None:
        for seen in observations:
            if seen.vehicle is None or seen.rule.severity == "info":
                continue
            self._was_late |= self._decided_until is not None and seen.start <= self._decided_until
            spans = self._false.setdefault(seen.vehicle, [])
            if spans and seen.start <= spans[-1][1] + BRIDGED:
                spans[-1] = [min(spans[-1][0], seen.start), max(spans[-1][1], seen.end)]
            else:
                spans.append([seen.start, seen.end])

    def add(self, messages: Messages) -> None:
        self._held.extend(zip(messages.time.tolist(), messages.vehicle.tolist(), messages.row.tolist(), strict=True))
        due = int(messages.time[-1]) - HOLD
        while self._held[0][0] < due or len(self._held) > MAX_HELD:
            self._decide(*self._held.popleft())
        oldest = self._held[0][0] - BRIDGED
        current = ((vehicle, [span for span in spans if span[1] >= oldest]) for vehicle, spans in self._false.items())
        self._false = {vehicle: spans for vehicle, spans in current if spans}
        self._output.flush()

    def finish(self) -> None:
        while self._held:
            self._decide(*self._held.popleft())

    def _decide(self, time: int, vehicle: str, row: int) -> None:
        original, shape = self._reader.originals.pop(row), self._reader.shape
        if self._decided_until is None and not shape.is_json:
            self._write(shape.header)
        self._decided_until = time
        if vehicle in self._false and any(
            start - MARGIN <= time <= end + MARGIN for start, end in self._false[vehicle]
        ):
            self._removed += 1
        else:
            self._written += 1
            self._write(original)

    def _write(self, record: Original) -> None:
        if isinstance(record, dict):
            self._output.write(json.dumps(record) + "\n")
        else:
            separator = self._reader.shape.separator
            self._output.write(separator.join([_cell(text, separator) for text in record]) + "\n")


def _cell(text: str, separator: str) -> str:
    if _HARMLESS.fullmatch(text):
        return text
    text = text.strip(" ")
    cell = text if _HARMLESS.fullmatch(text) or _DECIMAL_COMMA.fullmatch(text) else text_cell(text)
    return f'"{cell}"' if separator in cell and not cell.startswith('"') else cell


@contextlib.contextmanager
def filtering(reader: MessageReader, file: contextlib.AbstractContextManager[TextIO]) -> Iterator[Filter]:
    """The reader must keep its originals. `file` is left without an error only if the whole stream could be judged."""
    with file as output:
        message_filter = Filter(reader, output)
        yield message_filter
        message_filter.finish()
