"""Thin the stream to one record for each vehicle and square of road, so that talking more earns no more say."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from canguard.core.frames import SECOND
from canguard.roadside.messages import Messages

Square: TypeAlias = tuple[int, int]

SQUARE_M = 20.0
MARGIN_M = 2.0
"""A vehicle must be this far outside its square to have left it, or jitter along an edge would cut its stay up."""
LONGEST_STAY = 10 * SECOND
"""A vehicle that stands, or has fallen silent, is reported after this long."""
TOP_SPEED = 100.0
"""m/s. An absurd speed would squeeze all true ones into one bin of a histogram."""
CRAWL = 1.0
"""m/s. Below it, a satellite receiver's heading means little."""


class Passage(NamedTuple):
    """The means of what one vehicle said in one square."""

    time: int
    vehicle: str
    square: Square
    x: float
    y: float
    speed: float
    heading: float


@dataclass(slots=True)
class _Stay:
    square: Square
    since: int
    heading: float
    """The last one that could be trusted, or NaN if the vehicle has not been seen to move."""
    count: int = 0
    x: float = 0.0
    y: float = 0.0
    speed: float = 0.0
    east: float = 0.0
    north: float = 0.0


def _within(square: Square, x: float, y: float) -> bool:
    east, north = x - (square[0] + 0.5) * SQUARE_M, y - (square[1] + 0.5) * SQUARE_M
    return max(abs(east), abs(north)) <= SQUARE_M / 2 + MARGIN_M


class Passages:
    def __init__(self) -> None:
        self._stays: dict[str, _Stay] = {}
        self._last_heard: dict[str, tuple[int, float, float]] = {}
        self._ended: list[Passage] = []

    def add(self, messages: Messages) -> None:
        columns = (messages.time, messages.vehicle, messages.x, messages.y, messages.speed, messages.heading)
        for time, vehicle, x, y, speed, heading in zip(*(column.tolist() for column in columns), strict=True):
            if not math.isfinite(speed + heading):
                speed, heading = self._from_track(vehicle, time, x, y, speed, heading)
                if not math.isfinite(speed + heading):
                    continue
            stay = self._stays.get(vehicle)
            if stay is None or not _within(stay.square, x, y) or time - stay.since > LONGEST_STAY:
                square = (int(x // SQUARE_M), int(y // SQUARE_M))
                stay = self._stays[vehicle] = _Stay(square, time, self._end(vehicle, stay) if stay else math.nan)
            stay.count += 1
            stay.x += x
            stay.y += y
            stay.speed += min(abs(speed), TOP_SPEED)
            if speed >= CRAWL:
                stay.east += math.sin(math.radians(heading))
                stay.north += math.cos(math.radians(heading))

    def take(self, now: int) -> Iterator[Passage]:
        """Hand over the passages that have ended, and forget the vehicles that have left."""
        for vehicle in [vehicle for vehicle, stay in self._stays.items() if now - stay.since > 2 * LONGEST_STAY]:
            self._end(vehicle, self._stays.pop(vehicle))
        self._last_heard = {key: heard for key, heard in self._last_heard.items() if now - heard[0] <= LONGEST_STAY}
        ended, self._ended = self._ended, []
        return iter(sorted(ended))

    def _end(self, vehicle: str, stay: _Stay) -> float:
        """Record a stay, unless the vehicle has always been parked, and return its heading."""
        heading = math.degrees(math.atan2(stay.east, stay.north)) % 360 if stay.east or stay.north else stay.heading
        if not math.isnan(heading):
            means = (stay.x / stay.count, stay.y / stay.count, stay.speed / stay.count)
            self._ended.append(Passage(stay.since, vehicle, stay.square, *means, heading))
        return heading

    def _from_track(
        self, vehicle: str, time: int, x: float, y: float, speed: float, heading: float
    ) -> tuple[float, float]:
        """Fill in a missing speed or heading from the way covered, at most once a second because positions jitter."""
        then, from_x, from_y = self._last_heard.setdefault(vehicle, (time, x, y))
        if time - then < SECOND:
            return math.nan, math.nan
        self._last_heard[vehicle] = (time, x, y)
        return (
            speed if math.isfinite(speed) else math.hypot(x - from_x, y - from_y) * SECOND / (time - then),
            heading if math.isfinite(heading) else math.degrees(math.atan2(x - from_x, y - from_y)),
        )
