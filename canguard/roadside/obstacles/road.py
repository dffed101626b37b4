"""Compare the latest passages with the usual ones, and tell an anomaly at a spot from its innocent look-alikes."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable
from statistics import fmean, median, pvariance
from typing import NamedTuple

from canguard.core.frames import SECOND
from canguard.roadside.obstacles.passages import SQUARE_M, Passage, Square
from canguard.roadside.obstacles.places import SAME_WAY_DEG, Place, Places, distance, offset, squares_around, turn

FEWEST_VEHICLES = 4
SMALLEST_SHARE = 0.25
"""Of the vehicles that passed. A closed lane troubles its own traffic, and not always that of the others."""
SHORTEST_TROUBLE = 20 * SECOND
"""A platoon behind a slow vehicle has passed sooner."""
SPOT_M = 30.0
AHEAD_M = 60.0
"""How far ahead the cause of a slowing is looked for."""
QUEUE_M = 500.0
"""How far back an obstacle is taken to disturb the traffic."""
LEAST_SHIFT_M = 1.0
"""Traffic that leaves one of two lanes moves aside by half a lane on average, about 1.6 m."""
SHIFT_ERRORS = 3.0
"""Standard errors, since positions are only good to a metre or two."""


class Judged(NamedTuple):
    passage: Passage
    place: Place
    slow: bool
    swerve: int


class Anomaly(NamedTuple):
    spot: Passage
    verb: str
    odd: list[Passage]
    usual_speed: float


class Road:
    """A spot is a passage that bears the usual heading of its place."""

    def __init__(self) -> None:
        self.places = Places()
        self._recent: dict[Square, deque[Judged]] = defaultdict(deque)

    def add(self, passages: Iterable[Passage]) -> list[Passage]:
        """Return the spots at which one of the passages was odd."""
        spots: dict[Place, Passage] = {}
        for passage in passages:
            place = self.places.of(passage)
            if not place.known:
                place.learn(passage)
                continue
            judged = Judged(passage, place, place.slows(passage), place.swerve(passage))
            self._recent[passage.square].append(judged)
            if judged.slow or judged.swerve:
                spots[place] = passage._replace(heading=place.baseline.heading % 360)
        return list(spots.values())

    def learn_until(self, time: int, except_near: list[Passage]) -> None:
        for square, judged in list(self._recent.items()):
            while judged and judged[0].passage.time < time:
                passage, place, *_ = judged.popleft()
                if all(distance(passage, spot) > QUEUE_M for spot in except_near):
                    place.learn(passage)
            if not judged:
                del self._recent[square]

    def usual_near(self, spot: Passage) -> list[Passage]:
        places = (place for place in self.places.around(spot, SPOT_M) if place.known)
        return [passage for place in places for passage in place.usual if _is_near(passage, spot, SPOT_M)]

    def anomaly_at(self, spot: Passage) -> Anomaly | None:
        if self._is_junction_or_stop(spot):
            return None
        here = self._recent_near(spot, SPOT_M)
        slow = [judged.passage for judged in here if judged.slow]
        if _are_many(slow, here):
            if self._queue_goes_on(spot, slow):
                return None
            centre = spot._replace(x=fmean(one.x for one in slow), y=fmean(one.y for one in slow))
            return Anomaly(centre, "slowed", slow, _usual_speed(here))
        for side, verb in ((-1, "swerved left"), (1, "swerved right")):
            swerving = [judged.passage for judged in here if judged.swerve == side]
            if _are_many(swerving, here) and (gap := self._emptied_lane(spot, side, swerving)):
                return Anomaly(gap, verb, swerving, _usual_speed(here))
        return None

    def _recent_near(self, spot: Passage, metres: float) -> list[Judged]:
        squares = (self._recent.get(square, ()) for square in squares_around(spot.square, metres))
        return [judged for square in squares for judged in square if _is_near(judged.passage, spot, metres)]

    def _is_junction_or_stop(self, spot: Passage) -> bool:
        """Whether, close ahead or behind, traffic crosses or is used to waiting."""
        for place in self.places.around(spot, AHEAD_M):
            ahead, aside = offset(spot, spot.heading, place.first.x, place.first.y)
            if abs(ahead) <= AHEAD_M and abs(aside) <= SQUARE_M and len(place.usual) > 2:
                angle = abs(turn(place.baseline.heading, spot.heading))
                if place.baseline.waits if angle <= SAME_WAY_DEG else angle < 180 - SAME_WAY_DEG:
                    return True
        return False

    def _queue_goes_on(self, spot: Passage, slow: list[Passage]) -> bool:
        slow_ahead = {
            judged.passage.vehicle for judged in self._recent_near(_ahead(spot, AHEAD_M), SPOT_M) if judged.slow
        }
        return 2 * len(slow_ahead) >= len({passage.vehicle for passage in slow})

    def _emptied_lane(self, spot: Passage, side: int, swerving: list[Passage]) -> Passage | None:
        """Return the spot ahead if traffic there keeps to one side. Overtaking moves vehicles both ways."""
        probe = _ahead(spot, AHEAD_M)
        start, end = min(swerving).time, max(swerving).time + SHORTEST_TROUBLE
        recent = (judged.passage for judged in self._recent_near(probe, SPOT_M) if start <= judged.passage.time <= end)
        now, before = _sideways(recent, probe), _sideways(self.usual_near(probe), probe)
        if min(len(now), len(before)) < FEWEST_VEHICLES:
            return None
        error = math.sqrt(pvariance(now) / (len(now) - 1) + pvariance(before) / (len(before) - 1))
        return probe if side * (fmean(now) - fmean(before)) >= max(LEAST_SHIFT_M, SHIFT_ERRORS * error) else None


def _is_near(passage: Passage, spot: Passage, metres: float) -> bool:
    return distance(passage, spot) <= metres and abs(turn(passage.heading, spot.heading)) <= SAME_WAY_DEG


def _ahead(spot: Passage, metres: float) -> Passage:
    angle = math.radians(spot.heading)
    x, y = spot.x + metres * math.sin(angle), spot.y + metres * math.cos(angle)
    return spot._replace(x=x, y=y, square=(int(x // SQUARE_M), int(y // SQUARE_M)))


def _sideways(passages: Iterable[Passage], spot: Passage) -> list[float]:
    """Return how far to the right of a spot each vehicle passed."""
    return list({one.vehicle: offset(spot, spot.heading, one.x, one.y)[1] for one in passages}.values())


def _usual_speed(here: list[Judged]) -> float:
    return median(judged.place.baseline.speed for judged in here)


def _are_many(odd: list[Passage], here: list[Judged]) -> bool:
    """Whether, since some moment long enough ago, enough of the vehicles were odd."""
    arrivals = sorted({one.vehicle: one.time for one in sorted(odd, reverse=True)}.values(), reverse=True)
    for count, since in enumerate(arrivals[FEWEST_VEHICLES - 1 :], FEWEST_VEHICLES):
        if max(odd).time - since >= SHORTEST_TROUBLE:
            passed = {judged.passage.vehicle for judged in here if judged.passage.time >= since}
            if count >= SMALLEST_SHARE * len(passed):
                return True
    return False
