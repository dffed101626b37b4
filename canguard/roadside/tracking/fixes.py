"""One message's place and motion, and how far two of them disagree."""

import math

import numpy as np

from canguard.core.compiled import Record, kernel, layout
from canguard.core.frames import SECOND

FIX = layout(time=np.int64, x=np.float64, y=np.float64, speed=np.float64, heading=np.float64)


@kernel
def copy_fix(target: Record, fix: Record) -> None:
    target.time, target.x, target.y, target.speed, target.heading = fix.time, fix.x, fix.y, fix.speed, fix.heading


@kernel
def seconds_between(earlier: Record, later: Record) -> float:
    return float((later.time - earlier.time) / SECOND)


@kernel
def distance(earlier: Record, later: Record) -> float:
    return math.hypot(later.x - earlier.x, later.y - earlier.y)


@kernel
def dead_reckoning(earlier: Record, later: Record) -> tuple[float, float]:
    """Metres east and north that the reported speeds and headings add up to. NaN if one is missing."""
    half, first, second = (
        seconds_between(earlier, later) / 2,
        math.radians(earlier.heading),
        math.radians(later.heading),
    )
    return (
        half * (earlier.speed * math.sin(first) + later.speed * math.sin(second)),
        half * (earlier.speed * math.cos(first) + later.speed * math.cos(second)),
    )


@kernel
def prediction_error(earlier: Record, later: Record) -> float:
    """Metres from where the vehicle should be. Without speed or heading, that is where it was."""
    east, north = dead_reckoning(earlier, later)
    if math.isnan(east):
        return distance(earlier, later)
    return math.hypot(later.x - earlier.x - east, later.y - earlier.y - north)


@kernel
def turn(first: float, second: float) -> float:
    """Degrees from one heading to another, the short way round."""
    return (second - first + 180) % 360 - 180
