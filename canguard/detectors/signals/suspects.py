"""Which parameter is false, given the relations that are broken."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from canguard.profile.signals import Probe, Relation
from canguard.stats.neighbours import Floats

AT_THE_WHEEL = {904, 1592, 1593, 1594, 1595}
"""Speeds that truly part from the rest when a wheel spins or locks."""
LEAST_SHARE = 0.75
"""Of the distance from normal, for the relations of a suspect."""


class Suspect(NamedTuple):
    probes: tuple[int, ...]
    quantities: int
    could_be_slip: bool


class Suspects:
    """What one attacker could falsify: a parameter, with or without its copies; a group; or all that a source sends."""

    def __init__(self, probes: Sequence[Probe], relations: Sequence[Relation]) -> None:
        members = [{each.left, each.right, each.ratio} - {None} for each in relations]
        groups: dict[Hashable, list[int]] = defaultdict(list)
        for index, (key, parameter, _) in enumerate(probes):
            if any(index in each for each in members):
                for name in (index, ("spn", parameter.spn or parameter.name), ("key", key), ("source", key & 0xFF)):
                    groups[name].append(index)
        self._suspects = [
            Suspect(
                group,
                quantities=len({probes[index].parameter.spn or probes[index].parameter.name for index in group}),
                could_be_slip=all(probes[index].parameter.spn in AT_THE_WHEEL for index in group),
            )
            for group in dict.fromkeys(map(tuple, groups.values()))
        ]
        self._witnessed = np.array(
            [[0 < len(each.intersection(s.probes)) < len(each) for each in members] for s in self._suspects]
        )
        self._cleared = np.array([[each.isdisjoint(s.probes) for each in members] for s in self._suspects])

    def of(self, disagreements: Floats, shares: Floats) -> list[Suspect]:
        """Those that all their witnesses contradict, while the witnesses agree among themselves."""
        sizes = np.abs(disagreements)
        broken, checked = sizes > 1, self._witnessed & ~np.isnan(sizes)
        implicated = (2 * (checked & broken).sum(axis=1) > checked.sum(axis=1)) & ~(checked & (sizes < 0.4)).any(axis=1)
        implicated &= ~(self._cleared & broken).any(axis=1) & (~self._cleared @ shares >= LEAST_SHARE)
        return [self._suspects[index] for index in np.flatnonzero(implicated)]


def likeliest(suspects: list[Suspect], jumped: set[int]) -> list[Suspect]:
    """A value that jumped comes first, then the smallest error. Several remain if nothing tells them apart."""

    def rank(suspect: Suspect) -> tuple[bool, int]:
        return not jumped.issuperset(suspect.probes), suspect.quantities

    best = [suspect for suspect in suspects if rank(suspect) == min(map(rank, suspects))]
    return [one for one in best if not any(set(other.probes) < set(one.probes) for other in best)]
