"""Which column holds what, and in which unit."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from canguard.sources.damage import UnreadableLogError

KMH, MPH, KNOT, FOOT = 1 / 3.6, 0.44704, 1852 / 3600, 0.3048
LISTED_COLUMNS = 40

NAMES = {
    "time": "time timestamp datetime timesteptime gentime generationtime generatedat recordgeneratedat sendtime "
    "eventtime recordedat epoch unixtime unixtimestamp epochtime utc ts t simtime rcvtime receivedat timereceived "
    "timestep seconds",
    "date": "date day",
    "id": "vehicleid stationid temporaryid tempid tmpid vehid senderid sender truckid carid vin deviceid assetid "
    "unitid obuid id vehicle truck device asset unit pseudonym imei trackid name",
    "latitude": "latitude lat",
    "longitude": "longitude lon lng long",
    "x": "x posx xpos xposition easting",
    "y": "y posy ypos yposition northing",
    "speed": "speed spd velocity groundspeed sog vel v",
    "heading": "heading bearing course hdg cog direction azimuth angle track dir",
    "accuracy": "semimajor semimajoraxisaccuracy accuracysemimajor semimajorconfidence semimajoraxislength "
    "horizontalaccuracy positionaccuracy locationaccuracy gpsaccuracy gnssaccuracy coordsaccuracy hacc accuracy",
    "speed_accuracy": "speedconfidence speedaccuracy",
    "heading_accuracy": "headingconfidence headingaccuracy bearingaccuracy courseaccuracy",
}
"""The likeliest first."""
_RANKS = {name: (role, rank) for role, names in NAMES.items() for rank, name in enumerate(names.split())}
_QUALIFIERS = {"gps", "gnss", "vehicle", "veh", "position", "pos", "location", "core", "data", "bsm", "cam", "message"}


def _units(*spellings: tuple[str, float]) -> dict[str, float]:
    return {name: factor for names, factor in spellings for name in names.split()}


_DEGREES = _units(
    ("deg degree degrees dd wgs84", 1), ("rad radians", 180 / math.pi), ("e7", 1e-7), ("e6 microdegrees", 1e-6)
)
_METRES = _units(("m metres meters", 1), ("km", 1000), ("cm", 0.01), ("ft feet", FOOT))
UNITS = {
    "time": _units(
        ("s sec secs seconds", 1e6),
        ("ms msec millis milliseconds", 1e3),
        ("us μs micros microseconds", 1),
        ("ns nanos nanoseconds", 1e-3),
        ("utc gmt iso iso8601 local unix epoch", 0),
    ),
    "date": _units(("utc gmt local", 0)),
    "latitude": _DEGREES,
    "longitude": _DEGREES,
    "heading": _DEGREES,
    "x": _METRES,
    "y": _METRES,
    "speed": _units(
        ("ms mps msec ms1 meterspersecond metrespersecond", 1),
        ("kmh kph kmph kmhr kmperhour kilometersperhour kilometresperhour", KMH),
        ("mph mih milesperhour", MPH),
        ("kn kt kts knots", KNOT),
        ("fts fps", FOOT),
        ("cms", 0.01),
    ),
}
"""Factors to microseconds, degrees, metres and m/s; 0 for a remark that names no unit."""
UNITS |= {"accuracy": _METRES | {"mm": 0.001}, "speed_accuracy": UNITS["speed"], "heading_accuracy": _DEGREES}


class Column(NamedTuple):
    position: int
    name: str
    factor: float | None
    """None where the header names no unit."""
    spelling: str = ""
    """Which of its role's `NAMES` it has."""


class _Meaning(NamedTuple):
    rank: tuple[int, int]
    role: str
    factor: float | None
    spelling: str


def find_columns(header: Sequence[str]) -> dict[str, Column]:
    """The best column for each role that has one."""
    meanings = [(meaning, position) for position, name in enumerate(header) if (meaning := _meaning(name))]
    columns: dict[str, Column] = {}
    for meaning, position in sorted(meanings, key=lambda each: each[0].rank):
        columns.setdefault(meaning.role, Column(position, header[position], meaning.factor, meaning.spelling))
    if "time" not in columns and "date" in columns:
        columns["time"] = columns.pop("date")
    return columns


def missing_roles(columns: dict[str, Column]) -> list[str]:
    in_metres = columns.keys() >= {"x", "y"} or (columns.keys() & {"x", "y"} and "latitude" not in columns)
    position = ("x", "y") if in_metres else ("latitude", "longitude")
    return [role for role in ("time", "id", *position, "speed", "heading") if role not in columns]


def require_columns(header: Sequence[str]) -> dict[str, Column]:
    columns = find_columns(header)
    if missing := missing_roles(columns):
        found = ", ".join(name[:60] for name in header[:LISTED_COLUMNS]) + ", …" * (len(header) > LISTED_COLUMNS)
        raise UnreadableLogError(
            f"no column holds {', '.join(missing)} (found: {found or 'none'}). "
            "Needed are time, id, latitude and longitude (or x and y), speed and heading."
        )
    return columns


@functools.lru_cache(maxsize=1024)
def _meaning(name: str) -> _Meaning | None:
    """Read a name as [path.][qualifiers] role [unit]. With a unit that is not known, it means nothing."""
    steps = [step for step in re.split(r"\.(?=[^\W\d])", name[:200]) if step.lower() != "value"] or [""]
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", steps[-1]).casefold()
    words = [word for word in re.findall(r"[^\W_]+", spaced) if word not in ("value", "in")]
    if len(steps) > 1 and words == ["id"] and _RANKS.get(steps[-2].lower() + "id"):
        words.insert(0, steps[-2].lower())
    if len(steps) > 1 and words in (["accuracy"], ["confidence"]):
        words.insert(0, steps[-2].lower())  # of what, only the path says
    if len(steps) > 1 and words in (["x"], ["y"]) and not steps[-2].lower().startswith(("pos", "loc")):
        return None  # a component of some other vector
    for first in range(len(words)):
        for end in range(len(words), first, -1):
            spelling, unit = "".join(words[first:end]), "".join(words[end:])
            role, rank = _RANKS.get(spelling, ("", 0))
            if role and (not unit or unit in UNITS.get(role, ())):
                factor = UNITS[role][unit] or None if unit else None
                return _Meaning((rank, first + len(steps)), role, factor, spelling)
        if words[first] not in _QUALIFIERS:
            break
    return None
