"""Finds the frames that match a user's rule, a whole batch at a time."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from canguard.bus.long_payloads import LongPayloads
from canguard.bus.record import CLOCK_JUMP, NO_PGN, TICK
from canguard.core.compiled import Records
from canguard.core.frames import ERROR, REMOTE
from canguard.detectors.rules.terms import Carrier, Choice, Comparison, Condition, Scope, UserRule
from canguard.j1939.columns import raw_column, value_column
from canguard.j1939.parameters import Parameter

Mask: TypeAlias = NDArray[np.bool_]
REPORT = np.dtype(
    [("row", np.int64), ("time", np.int64), ("holds", np.bool_), ("carrier", np.int32), ("raw", np.uint64)]
)
"""One value of a parameter, and whether the condition holds for it."""
NO_REPORT = np.array([(-1, 0, False, 0, 0)], REPORT)


class Matcher:
    def __init__(self, rule: UserRule, payloads: LongPayloads) -> None:
        self._rule = rule
        self._data = DataMatcher(rule.data, payloads) if rule.data else None
        self.trackers = [Tracker(condition) for condition in rule.conditions]

    def matches(self, frames: Records) -> NDArray[np.int64]:
        """Return the indices of the matching frames. Every batch must be shown, in order."""
        indices = np.flatnonzero(_in_scope(self._rule.scope, frames))
        if self._data and len(indices):
            indices = indices[self._data.fits(frames, indices)]
        for tracker in self.trackers:
            tracker.update(frames)
            indices = indices[tracker.holds_at(frames["row"][indices], frames["time"][indices])]
        for name, comparison in self._rule.readings:
            indices = indices[_compare(comparison, frames[name][indices].astype(np.float64))]
        for mark, wanted in self._rule.marks.items():
            indices = indices[(frames["marks"][indices] & mark != 0) == wanted]
        return indices


class DataMatcher:
    """Compares payloads with byte patterns, eight bytes at a time."""

    def __init__(self, choice: Choice, payloads: LongPayloads) -> None:
        self._payloads, self._inverted = payloads, choice.inverted
        self._patterns = [(len(value), _words(value), _words(mask)) for value, mask in choice.values]
        self._shortest = min(length for length, _, _ in self._patterns)

    def fits(self, frames: Records, indices: NDArray[np.int64]) -> Mask:
        lengths, found = frames["length"][indices], np.zeros(len(indices), np.bool_)
        for length, values, masks in self._patterns:
            left = np.flatnonzero(lengths >= length)
            for number in np.flatnonzero(masks).tolist():
                left = left[self._payloads.words(frames, indices[left], number) & masks[number] == values[number]]
            found[left] = True
        # As with a parameter, bytes that are missing meet no condition, not even `not`.
        return ~found & (lengths >= self._shortest) if self._inverted else found


def _words(data: bytes) -> NDArray[np.int64]:
    return np.frombuffer(data + bytes(-len(data) % 8), "<i8")


class Tracker:
    """The reports of one condition's parameter in the current batch, after the last one from before it."""

    def __init__(self, condition: Condition) -> None:
        self.condition = condition
        self._reports = NO_REPORT

    def update(self, frames: Records) -> None:
        # After a clock jump it may be another day. That resets what was known, as a report for which nothing holds.
        jumps = frames["row"][frames["marks"] & CLOCK_JUMP != 0]
        resets = np.zeros(len(jumps), REPORT)
        resets["row"] = jumps
        received = (self._read(number, frames) for number in range(len(self.condition.carriers)))
        reports = np.concatenate([self._reports[-1:], resets, *received])
        self._reports = reports[np.argsort(reports["row"], kind="stable")]

    def holds_at(self, rows: NDArray[np.int64], times: NDArray[np.int64]) -> Mask:
        latest, lifetime = self._latest(rows), self.condition.lifetime
        current: Mask = latest["row"] == rows if lifetime is None else times - latest["time"] <= lifetime
        holds: Mask = latest["holds"]
        return current & holds

    def value_at(self, row: int) -> tuple[Parameter, int]:
        """The parameter and its bits, for a frame of the current batch at which the condition held."""
        latest = self._latest(row)
        return self.condition.carriers[latest["carrier"]].parameter, int(latest["raw"])

    def _latest(self, rows: NDArray[np.int64] | int) -> Any:
        return self._reports[np.searchsorted(self._reports["row"], rows, "right") - 1]

    def _read(self, number: int, frames: Records) -> Records:
        carrier, source = self.condition.carriers[number], self.condition.source
        indices = _carrying(carrier, frames)
        if source:
            indices = indices[_among(source, frames["source"][indices]) & (frames["pgn"][indices] != NO_PGN)]
        reports = np.zeros(len(indices), REPORT)
        if not len(indices):
            return reports
        reports["row"], reports["time"], reports["carrier"] = frames["row"][indices], frames["time"][indices], number
        reports["raw"], known, reports["holds"] = _judge(
            self.condition.comparison, carrier.parameter, frames["payload"][indices], frames["length"][indices]
        )
        return reports[known]  # several controllers send one group, each leaving the others' values not available


def _in_scope(scope: Scope, frames: Records) -> Mask:
    chosen: Mask = (frames["marks"] & TICK == 0) & (frames["flags"] & ERROR == 0)
    if scope.pgn or scope.source or scope.destination:
        chosen &= frames["pgn"] != NO_PGN
    for name in ("key", "pgn", "source", "destination"):
        if choice := getattr(scope, name):
            chosen &= _among(choice, frames[name])
    return chosen


def _carrying(carrier: Carrier, frames: Records) -> NDArray[np.int64]:
    if carrier.pgn is None:
        return np.flatnonzero((frames["key"] == carrier.key) & (frames["flags"] & (ERROR | REMOTE) == 0))
    indices = np.flatnonzero(frames["pgn"] == carrier.pgn)
    if carrier.routes is None:
        return indices
    routes, route_of = np.unique(frames["key"][indices] & 0xFFFF, return_inverse=True)
    return indices[np.fromiter(map(carrier.routes.__contains__, routes.tolist()), np.bool_)[route_of]]


def _among(choice: Choice, column: NDArray[Any]) -> Mask:
    return _is_in(column, [value for value in choice.values if not isinstance(value, str)]) ^ choice.inverted


def _is_in(column: NDArray[Any], values: list[Any]) -> Mask:
    if len(values) > 8:
        return np.isin(column, np.array(values, column.dtype))
    found = np.zeros(len(column), np.bool_)
    for value in values:  # several times faster than np.isin on the short batches of a live bus
        found |= column == value
    return found


def _compare(comparison: Comparison, values: NDArray[np.float64]) -> Mask:
    holds: Mask = ~np.isnan(values)
    if comparison.above is not None:
        holds &= values > comparison.above
    if comparison.below is not None:
        holds &= values < comparison.below
    return holds & _among(comparison.among, values) if comparison.among else holds


def _judge(
    comparison: Comparison, parameter: Parameter, payload: NDArray[np.int64], length: NDArray[np.uint8]
) -> tuple[NDArray[np.uint64], Mask, Mask]:
    """Return each frame's bits, whether they say anything, and whether the comparison holds."""
    raw, present = raw_column(parameter, payload, length)
    values = value_column(parameter, payload, length)
    known, holds = ~np.isnan(values), _compare(comparison, values)
    among = comparison.among
    for code, label in parameter.labels.items():
        bits = code % (1 << parameter.length)  # a signed parameter's labels may be negative
        named = among is not None and label in among.values
        reading = parameter.read(bits)
        if named or reading.status == "reserved":  # a gear of "park" is a state, though not a number
            labelled = present & (raw == bits)
            known |= labelled
            holds[labelled] = _label_holds(comparison, label, reading.value)
    return raw, known, holds


def _label_holds(comparison: Comparison, label: str, value: float | None) -> bool:
    if comparison.among and not comparison.among.admits(label):
        return False
    above, below = comparison.above, comparison.below
    if value is None:
        return above is None and below is None
    return (above is None or value > above) and (below is None or value < below)
