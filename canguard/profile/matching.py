"""Which bus of a profile a log's channel is. Loggers name channels as they please, so the identifiers decide."""

from __future__ import annotations

from collections.abc import Mapping, Set
from typing import NamedTuple

from canguard.bus.record import EXTENDED_KEY
from canguard.j1939.identifier import pgn_of, source_of
from canguard.j1939.timing import is_conversation, is_tool_address
from canguard.profile.vehicle import BusProfile

FEWEST_FRAMES = 3
"""Rarer identifiers may be noise."""
SAME_BUS_SHARE = 0.75
"""Of the smaller set of identifiers. Trucks of different makes share about 60 %, because J1939 is a standard."""


class Overlap(NamedTuple):
    shared: int
    in_log: int
    in_profile: int

    @property
    def is_same_bus(self) -> bool:
        """Either side may have more: a profile of a parked truck, or a log of one that is half asleep."""
        return self.shared >= max(SAME_BUS_SHARE * min(self.in_log, self.in_profile), 1)

    @property
    def likeness(self) -> float:
        return self.shared / max(self.in_log + self.in_profile - self.shared, 1)


def vehicle_keys(frames_by_key: Mapping[int, int]) -> frozenset[int]:
    """The identifiers that tell of the vehicle, rather than of a service tool or a passing exchange."""
    return frozenset(key for key, frames in frames_by_key.items() if frames >= FEWEST_FRAMES and not _is_passing(key))


def keys_of(bus: BusProfile) -> frozenset[int]:
    return vehicle_keys({key: identifier.frames for key, identifier in bus.identifiers.items()})


def overlap(in_log: Set[int], in_profile: Set[int]) -> Overlap:
    return Overlap(len(in_log & in_profile), len(in_log), len(in_profile))


def match_channels(channels: Mapping[str, Set[int]], buses: Mapping[str, Set[int]]) -> dict[str, str]:
    """Pair a log's channels with a profile's buses, one to one. An equal name only decides between buses that fit."""
    overlaps = {(channel, bus): overlap(channels[channel], buses[bus]) for channel in channels for bus in buses}
    matches: dict[str, str] = {}
    for channel, bus in sorted(overlaps, key=lambda pair: (-round(overlaps[pair].likeness, 1), pair[0] != pair[1])):
        if overlaps[channel, bus].is_same_bus and channel not in matches and bus not in matches.values():
            matches[channel] = bus
    return matches


def _is_passing(key: int) -> bool:
    return key >= EXTENDED_KEY and (is_conversation(pgn_of(key & ~EXTENDED_KEY)) or is_tool_address(source_of(key)))
