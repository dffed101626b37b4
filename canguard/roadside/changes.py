"""Flooding, impersonation and false position, as change points in three series of each vehicle."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import Record, Records, records
from canguard.core.errors import CanguardError
from canguard.core.findings import Role, Rule
from canguard.core.frames import SECOND
from canguard.detectors.rate.rise import METHODS, RAISED, RISE, follow_rise, rise_mixture
from canguard.roadside.messages import Messages, Observation
from canguard.roadside.tracking.windows import MISPLACED, STANDARD_HZ, STRAYED, TOO_SOON, TWO_SENDERS, Tracker

FLOOD = Rule("roadside.flood", "high", Role.FLOOD)
IMPERSONATION = Rule("roadside.impersonation", "high", Role.ATTACK)
FALSE_POSITION = Rule("roadside.false_position", "high", Role.ATTACK)
RULES = {TOO_SOON: FLOOD, TWO_SENDERS: IMPERSONATION, MISPLACED: FALSE_POSITION}

FASTEST_FLEET_HZ = 25.0
"""A rate above the standard is no flood if most vehicles share it, up to here."""
LEAST_RAISED = 4
"""Windows. A receiver's backlog, or a reflection off a building, is over sooner."""


@dataclass(slots=True)
class _Suspicion:
    first_seen: int
    unreported_from: int
    unreported: int = 0
    rise: Records = field(default_factory=lambda: records(1, RISE))


class ChangeDetector:
    """Needs no training: the standards give the rate, and physics the distance."""

    def __init__(self, method: str = "cusum") -> None:
        if method not in METHODS:
            raise CanguardError(f"there is no method {method!r}: choose from {', '.join(METHODS)}")
        self.method = method
        self.tracker = Tracker()
        self._mixture = rise_mixture()
        self._suspicions: dict[int, dict[int, _Suspicion]] = {}
        """By slot, which bounds them, and by sign."""

    def feed(self, messages: Messages) -> list[Observation]:
        windows = self.tracker.feed(messages)
        _count_strays_as_misplaced(windows)
        values = _series(windows)
        raised = (values > RAISED).any(axis=1)
        watched = np.isin(windows["slot"], [*self._suspicions, *windows["slot"][raised]])
        found: list[Observation] = []
        for window, row in zip(windows[watched], values[watched].tolist(), strict=True):
            found += self._judge(window, row, messages.vehicle[window["index"]])
        return found

    def finish(self) -> list[Observation]:
        return []

    def _judge(self, window: Record, values: list[float], vehicle: str) -> list[Observation]:
        slot, first_seen, signs = int(window["slot"]), int(window["first_seen"]), window["signs"]
        earlier = self._suspicions.pop(slot, {})
        suspicions = {sign: kept for sign, kept in earlier.items() if kept.first_seen == first_seen}
        found = []
        has_two_senders = TWO_SENDERS in suspicions and suspicions[TWO_SENDERS].rise["confirmed"][0]
        if has_two_senders and RAISED < values[TOO_SOON] < 1.5:
            # The two are too close to tell apart just now, but there are still two.
            values[TWO_SENDERS], values[TOO_SOON] = 1.0, 0.0
        for sign, value in enumerate(values):
            seen = signs["count"][sign] > 0
            if sign not in suspicions:
                if value <= RAISED:
                    continue
                suspicions[sign] = _Suspicion(first_seen, int(signs["first"][sign] if seen else window["start"]))
            suspicion = suspicions[sign]
            rise = suspicion.rise[0]
            follow_rise(rise, self._mixture[0], METHODS.index(self.method), value)
            suspicion.unreported += int(signs["count"][sign])
            if not rise["seconds"]:
                del suspicions[sign]
            elif value > RAISED and rise["confirmed"] and rise["raised"] >= LEAST_RAISED:
                end = int(signs["last"][sign] if seen else window["end"])
                found.append(self._report(sign, suspicion, window, vehicle, end))
                suspicion.unreported_from, suspicion.unreported = end + 1, 0
        if suspicions:
            self._suspicions[slot] = suspicions
        return found

    def _report(self, sign: int, suspicion: _Suspicion, window: Record, vehicle: str, end: int) -> Observation:
        rate = round(float(_rate(window)), 1)
        due = _allowed_hz(window)
        wording = {
            TOO_SOON: f"{rate:.0f} messages a second came as vehicle {vehicle}, where {due:.0f} are due",
            TWO_SENDERS: f"Two senders in different places both claimed to be vehicle {vehicle}",
            MISPLACED: f"Vehicle {vehicle} reported positions that it cannot have driven to",
        }
        return Observation(
            rule=RULES[sign],
            message=wording[sign],
            start=min(suspicion.unreported_from, end),
            end=end,
            detected=int(window["end"]),
            vehicle=vehicle,
            count=max(suspicion.unreported, 1),
            false_fields=("position",) if sign == MISPLACED else (),
            evidence={"method": self.method, "messages_per_s": rate},
        )


def _rate(windows: Records) -> NDArray[np.float64]:
    """Messages a second, without the copies that the receivers make."""
    seconds = (windows["end"] - windows["start"]) / SECOND
    repeats = np.maximum(windows["repeats"] - 2 * windows["peers_repeats_hz"] * seconds, 0)
    rate: NDArray[np.float64] = (windows["messages"] + repeats) / seconds
    return rate


def _allowed_hz(windows: Records) -> NDArray[np.float64]:
    allowed: NDArray[np.float64] = np.clip(windows["peers_hz"], STANDARD_HZ, FASTEST_FLEET_HZ)
    return allowed


def _series(windows: Records) -> NDArray[np.float64]:
    """A column for each sign, scaled so that honest traffic is 0 and a plain attack 1 or more."""
    counts = windows["signs"]["count"]
    values = np.empty((len(windows), len(RULES)))
    values[:, TWO_SENDERS] = np.maximum(counts[:, TWO_SENDERS] - counts[:, MISPLACED], 0)
    shared = values[:, TWO_SENDERS] > RAISED
    values[:, TOO_SOON] = np.maximum(_rate(windows) / _allowed_hz(windows) - 1 - shared, 0)
    values[:, MISPLACED] = np.where(shared, 0, 2 * counts[:, MISPLACED] / windows["messages"])
    return values


def _count_strays_as_misplaced(windows: Records) -> None:
    """Unless a second sender explains them, or the other vehicles scatter too."""
    signs, counts = windows["signs"], windows["signs"]["count"]
    unexplained = (counts[:, TWO_SENDERS] == 0) & (windows["scatter"] >= 4 * windows["peers_scatter"])
    strays = unexplained & (counts[:, STRAYED] > counts[:, MISPLACED])
    for column in ("count", "first", "last"):
        signs[column][strays, MISPLACED] = signs[column][strays, STRAYED]
