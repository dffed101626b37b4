"""False data and stealthy flooding, by the sequential nearest-neighbour test on each vehicle.

Raw values would accuse the first vehicle that is faster than the training. Its dimensions are disagreements instead,
which are near zero on any road, each in units of its tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import Record, Records
from canguard.core.errors import CanguardError
from canguard.core.findings import Role, Rule
from canguard.core.frames import SECOND
from canguard.roadside.changes import FASTEST_FLEET_HZ
from canguard.roadside.messages import Messages, Observation
from canguard.roadside.tracking.windows import MISPLACED, STANDARD_HZ, TWO_SENDERS, Tracker
from canguard.stats.neighbours import Floats, NeighbourModel
from canguard.stats.thresholds import calibrated_threshold, stepping_threshold

FALSE_DATA = Rule("roadside.false_data", "high", Role.ATTACK)
STEALTH_FLOOD = Rule("roadside.stealth_flood", "medium", Role.SYMPTOM)
FIELDS = ("position", "speed", "heading")

LEAST_TOLERANCES = {
    "scatter": 5.0,
    "speed_gap": 0.6,
    "speed_zigzag": 0.6,
    "heading_gap": 0.6,
    "heading_zigzag": 5.0,
    "heading_jump": 10.0,
}
"""So that training on perfect sensors does not make the test sharp. Training can widen them."""
RATE_TOLERANCE = 0.04
LEAST_BASELINE = 0.7
LEAST_WINDOWS = 60
MOST_WINDOWS = 200_000
STRETCH_S = 1.25
"""Normal driving is taken to give evidence of +1 in 5 % of independent stretches this long, and −1 otherwise."""
ONSET = 2 * SECOND
"""Disagreements are means over several windows, and show about this long after a lie begins."""


@dataclass(frozen=True)
class NeighbourTest:
    """One nearest-neighbour model, and its evidence on the nominal windows that it was not fitted to."""

    neighbours: NeighbourModel
    held_out: Floats

    @classmethod
    def train(cls, points: Floats) -> NeighbourTest:
        half = len(points) // 2
        # A faulty sensor in the training must not make its fault normal.
        typical = np.vstack([np.zeros((3, points.shape[1])), points[:half][points[:half].max(axis=1) <= 1]])
        model = NeighbourModel.train(typical.round(1), rescale=False)
        model = replace(
            model, reference=np.unique(model.reference, axis=0), baseline=max(model.baseline, LEAST_BASELINE)
        )
        return cls(model, _evidence(model, points[half:]))

    def threshold(self, false_alarms_per_h: float) -> float:
        rate = false_alarms_per_h / 3600
        modelled = STRETCH_S * stepping_threshold(rate)
        calibrated = calibrated_threshold(self.held_out, rate) if self.held_out.any() else 0.0
        return min(max(modelled, calibrated), 1.25 * modelled)


@dataclass(frozen=True)
class Model:
    rate_hz: float
    """The most that an honest vehicle sends."""
    repeats_hz: float
    """How many of the receivers' copies can pass for a sender's repeats."""
    tolerances: dict[str, float]
    data: NeighbourTest
    rate: NeighbourTest


def train(batches: Iterable[Messages]) -> Model:
    """Learn from traffic without attacks. The first `MOST_WINDOWS` vehicle-seconds are enough."""
    tracker, parts, count = Tracker(), [], 0
    for batch in batches:
        windows = tracker.feed(batch)
        parts.append(windows[windows["measured"]])
        if (count := count + len(parts[-1])) >= MOST_WINDOWS:
            break
    if count < LEAST_WINDOWS:
        raise CanguardError(
            f"the training has {count} s of vehicles that report at least every 3 s, and needs {LEAST_WINDOWS}: "
            "give a longer recording"
        )
    windows = np.concatenate(parts)[:MOST_WINDOWS]
    windows = windows[np.lexsort((windows["slot"], windows["first_seen"]))]  # each vehicle's windows in a row
    tolerances = {name: max(least, float(np.quantile(windows[name], 0.98))) for name, least in LEAST_TOLERANCES.items()}
    rate_hz, repeats_hz = _honest_rate(windows), float(np.quantile(windows["repeats_hz"], 0.99))
    data, rate = _disagreements(windows, tolerances), _surplus(windows, rate_hz, repeats_hz)
    return Model(rate_hz, repeats_hz, tolerances, NeighbourTest.train(data), NeighbourTest.train(rate))


@dataclass(slots=True)
class _Suspicion:
    first_seen: int
    unreported_from: int
    shares: Floats
    statistic: float = 0.0
    unreported: int = 0


class NeighbourDetector:
    """`false_alarms_per_h` is for each vehicle and rule."""

    def __init__(self, model: Model, false_alarms_per_h: float = 0.001) -> None:
        if not 0 < false_alarms_per_h <= 60:
            raise CanguardError(f"false alarms an hour must be above 0 and at most 60, not {false_alarms_per_h}")
        self.model = model
        self.tracker = Tracker()
        self._tests = {FALSE_DATA: model.data, STEALTH_FLOOD: model.rate}
        self._thresholds = {rule: test.threshold(false_alarms_per_h) for rule, test in self._tests.items()}
        self._suspicions: dict[Rule, dict[int, _Suspicion]] = {rule: {} for rule in self._tests}
        """By slot, which bounds them."""

    def feed(self, messages: Messages) -> list[Observation]:
        windows = self.tracker.feed(messages)
        found = [
            *self._run(FALSE_DATA, windows, _disagreements(windows, self.model.tolerances), messages),
            *self._run(STEALTH_FLOOD, windows, _surplus(windows, self.model.rate_hz, self.model.repeats_hz), messages),
        ]
        return [observation for _, observation in sorted(found, key=lambda pair: pair[0])]

    def finish(self) -> list[Observation]:
        return []

    def _run(self, rule: Rule, windows: Records, points: Floats, messages: Messages) -> list[tuple[int, Observation]]:
        neighbours, suspicions, threshold = self._tests[rule].neighbours, self._suspicions[rule], self._thresholds[rule]
        points[_shared(windows)] = 0  # two honest senders explain any disagreement
        evidence = _evidence(neighbours, points)
        watched = np.flatnonzero(np.isin(windows["slot"], [*suspicions, *windows["slot"][evidence > 0]]))
        found = []
        for at, shares in zip(watched, neighbours.contributions(points[watched]), strict=True):
            window, weight = windows[at], float(evidence[at])
            slot, first_seen = int(window["slot"]), int(window["first_seen"])
            suspicion = suspicions.pop(slot, None)
            if suspicion is None or suspicion.first_seen != first_seen:
                suspicion = _Suspicion(first_seen, max(int(window["start"]) - ONSET, first_seen), np.zeros_like(shares))
            # Capped, so that a long attack is not held against the vehicle for as long again.
            suspicion.statistic = min(suspicion.statistic + weight, threshold)
            if suspicion.statistic <= 0:
                continue
            suspicions[slot] = suspicion
            suspicion.unreported += int(window["messages"])
            suspicion.shares = 0.8 * suspicion.shares + _blame(shares) * max(weight, 0)
            if suspicion.statistic >= threshold:
                index = int(window["index"])
                found.append((index, self._report(rule, suspicion, window, messages.vehicle[index])))
                suspicion.unreported_from, suspicion.unreported = int(window["end"]) + 1, 0
        return found

    def _report(self, rule: Rule, suspicion: _Suspicion, window: Record, vehicle: str) -> Observation:
        fields: tuple[str, ...] = ()
        if rule is FALSE_DATA:
            shares = dict(zip(FIELDS, (suspicion.shares / suspicion.shares.sum()).tolist(), strict=True))
            fields = tuple(name for name, share in shares.items() if share >= 0.7 * max(shares.values()))
            message = f"Vehicle {vehicle} reported a {' and '.join(fields)} that the rest of its messages contradict"
            evidence = {f"{name}_share": round(share, 2) for name, share in shares.items()}
        else:
            rate, due = float(window["steady_hz"] + window["repeats_hz"]), float(_due_hz(window, self.model.rate_hz))
            message = f"{rate:.1f} messages a second came as vehicle {vehicle}, where {due:.0f} are due"
            evidence = {"messages_per_s": round(rate, 1), "due_per_s": round(due, 1)}
        return Observation(
            rule=rule,
            message=message,
            start=suspicion.unreported_from,
            end=int(window["end"]),
            detected=int(window["end"]),
            vehicle=vehicle,
            count=suspicion.unreported,
            false_fields=fields,
            evidence=evidence,
        )


def _shared(windows: Records) -> NDArray[np.bool_]:
    """Where the id changes between two tracks more often than scattered positions would by chance."""
    switches, misplaced = (windows["signs"]["count"][:, sign] for sign in (TWO_SENDERS, MISPLACED))
    shared: NDArray[np.bool_] = (switches > misplaced) & (6 * switches >= windows["messages"])
    return shared


def _evidence(model: NeighbourModel, points: Floats) -> Floats:
    """D relative to the baseline, and at most 1, so that one wild window is no alarm."""
    return np.minimum(model.evidence(points) / model.baseline**model.dimensions, 1.0)


def _blame(contributions: Floats) -> Floats:
    """Each dimension's share. A false position, the first, also spoils the movement that the others are held to."""
    if contributions[0] > LEAST_BASELINE**2:
        contributions = contributions * (np.arange(len(contributions)) == 0)
    shares: Floats = contributions / max(contributions.sum(), 1e-9)
    return shares


def _disagreements(windows: Records, tolerances: dict[str, float]) -> Floats:
    """A column for each of `FIELDS`."""
    scaled = {name: windows[name] / tolerance for name, tolerance in tolerances.items()}
    excused = np.maximum(4 * windows["peers_scatter"], 2 * windows["position_accuracy"])
    scatter = windows["scatter"] / np.maximum(tolerances["scatter"], excused)
    misplaced = 5 * windows["signs"]["count"][:, MISPLACED] / windows["messages"]
    columns = [
        np.maximum(scatter, misplaced),
        np.maximum(scaled["speed_gap"], scaled["speed_zigzag"]),
        np.maximum.reduce([scaled["heading_gap"], scaled["heading_zigzag"], scaled["heading_jump"]]),
    ]
    points: Floats = np.minimum(np.nan_to_num(np.column_stack(columns)), 1e6)
    return points


def _surplus(windows: Records, rate_hz: float, repeats_hz: float) -> Floats:
    """Messages beyond those due, and repeats beyond those that the receivers make."""
    due = _due_hz(windows, rate_hz)
    repeats = np.maximum(windows["repeats_hz"] - np.maximum(1.5 * repeats_hz, 4 * windows["peers_repeats_hz"]), 0)
    surplus: Floats = (np.maximum(windows["steady_hz"] - due, 0) + repeats) / due / RATE_TOLERANCE
    return surplus[:, None]


def _due_hz(windows: Records, rate_hz: float) -> Floats:
    """Where most vehicles send much faster than in training, the fleet differs: it is not attacking."""
    fleet = np.where(windows["peers_hz"] > 1.5 * STANDARD_HZ, FASTEST_FLEET_HZ, STANDARD_HZ)
    return np.where(windows["peers_hz"] > 1.6 * rate_hz, np.maximum(fleet, rate_hz), rate_hz)


def _honest_rate(windows: Records) -> float:
    """Loss hides a part of the rate, so it is rounded up to a usual one. A rate that varies may reach the standard."""
    low, high, top = np.quantile(windows["steady_hz"], [0.1, 0.75, 0.99]).tolist()
    for usual in (1.0, 2.0, 5.0):
        if 0.75 * usual <= high <= 1.05 * usual and low >= 0.45 * usual and top <= 1.25 * usual:
            return usual
    return STANDARD_HZ * math.ceil(high / STANDARD_HZ - 0.05) if high > STANDARD_HZ else STANDARD_HZ
