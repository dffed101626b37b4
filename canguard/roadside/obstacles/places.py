"""What traffic usually does on each square of road, in each direction."""

import math
from collections import OrderedDict, deque
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

from canguard.core.frames import SECOND
from canguard.roadside.obstacles.passages import SQUARE_M, Passage, Square

METRES_PER_DEGREE = 111_195.0
SAME_WAY_DEG = 45.0
HISTORY = 60
"""Passages remembered for a place."""
FEWEST_PASSAGES = 8
SHORTEST_WATCH = 120 * SECOND
"""A place is judged only when it has been watched for about a cycle of traffic lights."""
MOST_SQUARES = 20_000
"""About 300 km of road."""

SLOW_SHARE = 0.6
"""Of the usual speed."""
LEAST_SWERVE_DEG = 2.0
"""A change of lane that takes 90 m."""
SWERVE_DEVIATIONS = 6.0
"""Median absolute deviations of the usual heading, so that bends and poor receivers widen the limit."""
WAITING_SPEED = 3.0
"""m/s."""


def turn(heading: float, other: float) -> float:
    """Return the signed angle from `other` to `heading`, in degrees."""
    return (heading - other + 180) % 360 - 180


def distance(one: Passage, other: Passage) -> float:
    return math.hypot(one.x - other.x, one.y - other.y)


def offset(origin: Passage, heading: float, x: float, y: float) -> tuple[float, float]:
    """Return how many metres a point is ahead of `origin`, and to its right."""
    east, north = math.sin(math.radians(heading)), math.cos(math.radians(heading))
    x, y = x - origin.x, y - origin.y
    return x * east + y * north, x * north - y * east


class Baseline(NamedTuple):
    speed: float
    heading: float
    swerve_deg: float
    waits: bool
    """Whether vehicles often stop or crawl here, as they do at junctions, lights and in a daily queue."""


class Place:
    def __init__(self, first: Passage) -> None:
        self.first = first
        self.usual: deque[Passage] = deque(maxlen=HISTORY)
        self.known = False
        self._baseline: Baseline | None = None

    def learn(self, passage: Passage) -> None:
        for earlier in self.usual:
            if earlier.vehicle == passage.vehicle and passage.time - earlier.time < SHORTEST_WATCH:
                # A vehicle that lingers counts once, at its slowest.
                passage = passage._replace(speed=min(passage.speed, earlier.speed))
                self.usual.remove(earlier)
                break
        self.usual.append(passage)
        self._baseline = None
        self.known |= len(self.usual) >= FEWEST_PASSAGES and passage.time - self.first.time >= SHORTEST_WATCH

    @property
    def baseline(self) -> Baseline:
        if self._baseline is None:
            turns = [turn(passage.heading, self.first.heading) for passage in self.usual]
            middle = median(turns)
            waiting = {passage.vehicle for passage in self.usual if passage.speed < WAITING_SPEED}
            self._baseline = Baseline(
                speed=median(passage.speed for passage in self.usual),
                heading=self.first.heading + middle,
                swerve_deg=max(LEAST_SWERVE_DEG, SWERVE_DEVIATIONS * median(abs(one - middle) for one in turns)),
                waits=len(waiting) > 1,
            )
        return self._baseline

    def slows(self, passage: Passage) -> bool:
        return passage.speed < SLOW_SHARE * self.baseline.speed

    def swerve(self, passage: Passage) -> int:
        """Return 1 for a swerve to the right, -1 for one to the left, else 0."""
        angle = turn(passage.heading, self.baseline.heading)
        return (angle > self.baseline.swerve_deg) - (angle < -self.baseline.swerve_deg)


class Places:
    """Bounded: squares with only a stray passage or two go first, so scattered false positions push out no road."""

    def __init__(self) -> None:
        self._strays: OrderedDict[Square, list[Place]] = OrderedDict()
        self._roads: OrderedDict[Square, list[Place]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._strays) + len(self._roads)

    def of(self, passage: Passage) -> Place:
        here = self._roads.pop(passage.square, None) or self._strays.pop(passage.square, [])
        squares = self._roads if any(len(place.usual) > 2 for place in here) else self._strays
        squares[passage.square] = here
        if len(squares) > MOST_SQUARES:
            squares.popitem(last=False)
        for place in here:
            if abs(turn(passage.heading, place.first.heading)) <= SAME_WAY_DEG:
                return place
        here.append(Place(passage))
        return here[-1]

    def around(self, passage: Passage, metres: float) -> Iterator[Place]:
        for square in squares_around(passage.square, metres):
            yield from self._roads.get(square) or self._strays.get(square) or ()


def squares_around(centre: Square, metres: float) -> list[Square]:
    reach = math.ceil(metres / SQUARE_M)
    steps = range(-reach, reach + 1)
    return [(centre[0] + east, centre[1] + north) for east in steps for north in steps]
