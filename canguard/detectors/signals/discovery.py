"""Finds, in known-good driving, the parameters that measure the same thing.

Many parameters move together on one drive and part on the next: engine speed and road speed in one gear, torque asked
for and torque given. So a pair is only tried if there is a reason for it to hold everywhere, and kept if it does hold.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from canguard.bus.record import EXTENDED_KEY, J1939_BUS, NO_SLOT
from canguard.bus.slots import SLOTS
from canguard.core.compiled import Records
from canguard.detectors.signals.relations import LAG, SLIPS_AT, Comparison
from canguard.detectors.signals.revision import FEWEST_SAMPLES, revise
from canguard.detectors.signals.sampling import SAMPLES_PER_S, Sampler, Samples
from canguard.j1939.catalogue import Catalogue, Parameter
from canguard.j1939.columns import fits_payload
from canguard.j1939.timing import is_command, is_conversation
from canguard.profile import BusProfile
from canguard.profile.signals import MAX_PROBE_BITS, MAX_PROBES, MAX_RELATIONS, Probe, Relation
from canguard.stats.neighbours import Floats

KMH_PER_UNIT = {"km/h": 1.0, "kph": 1.0, "kmh": 1.0, "kmph": 1.0, "km/hr": 1.0, "mph": 1.609344, "m/s": 3.6}
NOT_OUR_SPEED = {74, 86, 87, 88, 517, 1586, 1588, 6809, 7319, *range(905, 911)}
"""Limits, set speeds, the vehicle ahead, differences between wheels, and satellites, which tunnels hide."""
ROAD_SPEEDS = {84, 904, 1592, 1593, 1594, 1595, 1624}
"""Known to belong together, so that a drive at one steady speed is proof enough."""
AXLE_SHAFTS = {191, 1623}
ENGINE_SPEED, INPUT_SHAFT, OUTPUT_SHAFT, GEAR_RATIO = 190, 161, 191, 526
DRIVELINE = {ENGINE_SPEED, INPUT_SHAFT, GEAR_RATIO, *AXLE_SHAFTS, *SLIPS_AT}

SPEED_TOLERANCE_KMH = 4.0
"""Wheel sensors read nothing below walking pace, and a steered axle runs ahead in a tight turn."""
SHAFT_TOLERANCE_RPM = 100.0
SLOWEST_SPEED_S, SLOWEST_COPY_S = 0.3, 1.2
MOST_SAMPLES = 7200 * SAMPLES_PER_S
WIDEST = 2.0
"""A pair that needs more than this many tolerances in normal driving does not measure one thing."""


class Discovery:
    """Samples one channel of any number of logs. The `known` probes, those of a profile, keep their positions."""

    def __init__(self, catalogue: Catalogue, known: Sequence[Probe] = ()) -> None:
        self._catalogue, self._sampler = catalogue, Sampler(known)
        self._probes, self._known = list(known), len(known)
        self._keys: set[int] = set()
        self._by_spn: dict[int, list[Probe]] = defaultdict(list)
        self._blocks: list[Samples] = []

    def add_frames(self, frames: Records) -> None:
        understood = (frames["slot"] != NO_SLOT) & ((frames["key"] < EXTENDED_KEY) | (frames["marks"] & J1939_BUS != 0))
        for key in np.unique(frames["key"][frames["slot"] != NO_SLOT]).tolist():
            if key not in self._keys and len(self._keys) < SLOTS:
                self._consider(key, bool(understood[frames["key"] == key].any()))
        if self._probes:
            self._blocks.append(self._sampler.take(frames))
        if sum(len(block.moments) for block in self._blocks) > MOST_SAMPLES:
            del self._blocks[1::2]

    def _consider(self, key: int, is_understood: bool) -> None:
        group = self._catalogue.find(key & ~EXTENDED_KEY, key >= EXTENDED_KEY)
        if group and group.pgn is not None and not is_understood:
            return  # until the bus has shown itself to be J1939
        self._keys.add(key)
        if group is None or (group.pgn is not None and (is_command(group.pgn) or is_conversation(group.pgn))):
            return
        for parameter in filter(_is_readable, group.parameters):
            probe = Probe(key, parameter)
            if _is_motion(probe):
                self._watch(probe)
            elif parameter.spn and parameter.unit and not parameter.is_state and parameter.spn not in NOT_OUR_SPEED:
                copies = self._by_spn[parameter.spn]
                copies.append(probe)
                for copy in copies * (len(copies) > 1):
                    self._watch(copy, spare=MAX_PROBES // 3)

    def _watch(self, probe: Probe, spare: int = 0) -> None:
        if all(probe.place != each.place for each in self._probes) and len(self._probes) < MAX_PROBES - spare:
            self._probes.append(probe)
            self._sampler.add(probe)

    def result(self, profile: BusProfile) -> tuple[list[Probe], Samples] | None:
        """All the probes and their samples, unless there are too few to say anything."""
        if sum(len(block.moments) for block in self._blocks) <= 2 * LAG:
            return None
        width = len(self._probes)
        padded = [np.pad(v, ((0, 0), (0, width - v.shape[1])), constant_values=np.nan) for _, v in self._blocks]
        moments = [block.moments for block in self._blocks]
        samples = Samples(np.concatenate(moments, dtype=moments[0].dtype), np.concatenate(padded))
        found = [probe._replace(period_s=_period_s(profile, probe.key)) for probe in self._probes[self._known :]]
        return self._probes[: self._known] + found, samples


def conclude(
    probes: list[Probe], samples: Samples, known: Sequence[Relation], alarmed: NDArray[np.bool_]
) -> tuple[list[Probe], list[Relation], Samples]:
    """The relations that held, the known ones first, with the probes that they need and the samples of those."""
    candidates = list(_candidates(probes, samples))
    relations = []
    for each in known:
        # Copies have no usual tolerance: theirs follows from the range of the values.
        alike = (other.tolerance for other in candidates if other[:2] == each[:2] and _is_motion(probes[each.left]))
        if revised := revise(probes, each, samples, alarmed, next(alike, each.tolerance)):
            relations.append(revised)
    tested = {each.subject(probes) for each in known}
    fitted = (_fit(probes, candidate, samples) for candidate in candidates if candidate.subject(probes) not in tested)
    relations += itertools.islice(filter(None, fitted), MAX_RELATIONS - len(relations))
    needed = {index for each in relations for index in (each.left, each.right, each.ratio) if index is not None}
    if any(each.when == "locked_up" for each in relations):
        needed |= {index for index, probe in enumerate(probes) if probe.parameter.spn in SLIPS_AT}
    kept = sorted(needed)
    renumbered = [
        each._replace(
            left=kept.index(each.left),
            right=kept.index(each.right),
            ratio=None if each.ratio is None else kept.index(each.ratio),
        )
        for each in relations
    ]
    return [probes[index] for index in kept], renumbered, samples._replace(values=samples.values[:, kept])


def _is_motion(probe: Probe) -> bool:
    return bool(_kmh_per_unit(probe.parameter)) or probe.parameter.spn in DRIVELINE


def _is_readable(parameter: Parameter) -> bool:
    plain = not (parameter.is_float or parameter.multiplexer)
    return plain and parameter.length <= MAX_PROBE_BITS and fits_payload(parameter)


def _kmh_per_unit(parameter: Parameter) -> float | None:
    return None if parameter.spn in NOT_OUR_SPEED else KMH_PER_UNIT.get(parameter.unit.strip().lower())


def _period_s(profile: BusProfile, key: int) -> float:
    known = profile.identifiers.get(key)
    if known is None or not known.frames:
        return 3600.0
    return round(max(known.periods_ms) / 1000 if known.periods_ms else min(profile.seconds / known.frames, 3600), 4)


def _candidates(probes: list[Probe], samples: Samples) -> Iterator[Relation]:
    """A factor of 0 stands for one that only the data can give: that of the axle and the tyres."""
    for (i, left), (j, right) in itertools.permutations(enumerate(probes), 2):
        a, b, slower_s = left.parameter, right.parameter, max(left.period_s, right.period_s)
        is_copy = i < j and a.spn == b.spn and a.spn not in (None, GEAR_RATIO, *SLIPS_AT) and a.unit == b.unit
        if kmh := _kmh_per_unit(a):
            other_kmh = _kmh_per_unit(b)
            if slower_s <= SLOWEST_SPEED_S and ((other_kmh and i < j) or b.spn in AXLE_SHAFTS):
                yield Relation(i, j, (other_kmh or 0) / kmh, SPEED_TOLERANCE_KMH / kmh)
        elif a.spn in DRIVELINE:
            if slower_s > SLOWEST_SPEED_S:
                continue
            if is_copy:
                yield Relation(i, j, 1.0, SHAFT_TOLERANCE_RPM)
            elif (a.spn, b.spn) == (ENGINE_SPEED, INPUT_SHAFT):
                yield Relation(i, j, 1.0, SHAFT_TOLERANCE_RPM, "locked_up")
            elif (a.spn, b.spn) == (INPUT_SHAFT, OUTPUT_SHAFT):
                ratios = (index for index, probe in enumerate(probes) if probe.parameter.spn == GEAR_RATIO)
                yield from (Relation(i, j, 1.0, SHAFT_TOLERANCE_RPM, "in_gear", ratio) for ratio in ratios)
        elif is_copy and slower_s <= SLOWEST_COPY_S and not np.isnan(samples.values[:, i]).all():
            span = float(np.nanmax(samples.values[:, i]) - np.nanmin(samples.values[:, i]))
            yield Relation(i, j, 1.0, max(0.2 * span, 10 * abs(a.scale)))


def _move_together(left: Floats, right: Floats, tolerance: float) -> bool:
    """Both up and down. Counters, such as two trip meters, agree only until one is reset."""
    rise, fall = np.max(left - np.minimum.accumulate(left)), np.max(np.maximum.accumulate(left) - left)
    return bool(min(rise, fall) >= 2 * tolerance and np.ptp(right) and np.corrcoef(left, right)[0, 1] >= 0.9)


def _fit(probes: list[Probe], candidate: Relation, samples: Samples) -> Relation | None:
    """Return the relation with its factor and tolerance, if the drive put it to the test and it held."""
    left, right = (side[:, 0] for side in Comparison(probes, [candidate._replace(factor=1.0)]).sides(samples))
    known = ~np.isnan(left + right)
    informative = known & (np.abs(left) > candidate.tolerance) & (right != 0)
    if np.count_nonzero(informative) < FEWEST_SAMPLES:
        return None
    is_geared = {probes[candidate.left].parameter.spn, probes[candidate.right].parameter.spn} <= ROAD_SPEEDS | DRIVELINE
    if not (is_geared or _move_together(left[known], right[known], candidate.tolerance)):
        return None
    factor = float(np.median(left[informative] / right[informative]))
    if factor <= 0 or (candidate.factor and abs(factor / candidate.factor - 1) > 0.15):
        return None
    relation = candidate._replace(factor=float(f"{factor:.5g}"))
    gaps = np.abs(Comparison(probes, [relation]).disagreements(samples))
    if np.count_nonzero(~np.isnan(gaps)) < FEWEST_SAMPLES - LAG:
        return None
    widening = max(2 * float(np.nanquantile(gaps, 0.995)), 1.0)
    return relation._replace(tolerance=float(f"{widening * relation.tolerance:.3g}")) if widening <= WIDEST else None
