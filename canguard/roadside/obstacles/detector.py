"""Find the spots where passages turn odd, and report each as one obstacle for as long as it lasts."""

import importlib.util
import math
from dataclasses import dataclass, replace
from statistics import median

import numpy as np

from canguard.core.errors import CanguardError
from canguard.core.findings import Role, Rule
from canguard.core.frames import SECOND
from canguard.roadside.messages import Messages, Observation
from canguard.roadside.obstacles.outliers import outliers
from canguard.roadside.obstacles.passages import Passage, Passages
from canguard.roadside.obstacles.places import METRES_PER_DEGREE, SAME_WAY_DEG, distance, offset, turn
from canguard.roadside.obstacles.road import FEWEST_VEHICLES, QUEUE_M, Anomaly, Road

OBSTACLE = Rule("roadside.obstacle", "info", Role.NOTE, hold_s=300.0)

ROUND = 10 * SECOND
MEMORY = 120 * SECOND
"""How long a passage is evidence. Only then is it learned as usual."""
CLEARED_AFTER = 240 * SECOND
"""Without new evidence. It is shorter than the rule's hold, so that one obstacle stays one incident."""
LONGEST_OBSTACLE = 3600 * SECOND
"""What lasts longer, such as road works, becomes the usual."""
SAME_OBSTACLE_M = 150.0
RADIUS_M = 60.0
"""The obstacle itself sends nothing, so its place is known only from where others react."""


@dataclass(slots=True)
class _Obstacle:
    name: str
    spot: Passage
    start: int
    end: int

    def explains(self, spot: Passage) -> bool:
        """Whether a spot is close by or in the queue behind, where waves of braking outlast their cause."""
        ahead, aside = offset(self.spot, self.spot.heading, spot.x, spot.y)
        same_way = abs(turn(spot.heading, self.spot.heading)) <= SAME_WAY_DEG
        in_queue = same_way and -QUEUE_M <= ahead <= 0 and abs(aside) <= RADIUS_M
        return in_queue or distance(self.spot, spot) <= SAME_OBSTACLE_M


class ObstacleDetector:
    """Learns each place from `nominal`, if given, and from the stream itself.

    With `confirm`, a new obstacle is reported only if ELSCP agrees that its vehicles are outliers.
    """

    def __init__(self, nominal: Messages | None = None, *, confirm: bool = False) -> None:
        if confirm and not all(importlib.util.find_spec(package) for package in ("pyod", "sklearn")):
            raise CanguardError('ELSCP needs PyOD. Run `pip install ".[roadside]"` in the folder of canguard.')
        self._nominal, self._confirm = nominal, confirm
        self._passages, self._road = Passages(), Road()
        self._obstacles: list[_Obstacle] = []
        self._found = 0
        self._origin: Messages | None = None
        self._round_end = self._now = 0

    def feed(self, messages: Messages) -> list[Observation]:
        if self._origin is None and len(messages):
            self._begin(messages[np.arange(1)])
        observations = []
        while len(messages) and messages.time[-1] >= self._round_end:
            cut = int(np.searchsorted(messages.time, self._round_end))
            self._passages.add(messages[:cut])
            messages = messages[cut:]
            self._now = int(messages.time[0])
            observations += self._judge(self._now)
            self._round_end = self._now + ROUND
        if len(messages):
            self._passages.add(messages)
            self._now = int(messages.time[-1])
        return observations

    def finish(self) -> list[Observation]:
        return self._judge(self._now + MEMORY)

    def _begin(self, first: Messages) -> None:
        self._origin, self._round_end = first, int(first.time[0]) + ROUND
        nominal, self._nominal = self._nominal, None
        if nominal is None or not len(nominal):
            return
        # The nominal stream has a plane and a clock of its own.
        nominal = replace(nominal, time=nominal.time - nominal.time[-1] + first.time[0])
        if np.isfinite(first.latitude[0] + nominal.latitude[0]):
            east = ((nominal.longitude - first.longitude + 180) % 360 - 180) * np.cos(np.radians(nominal.latitude))
            north = nominal.latitude - first.latitude
            nominal = replace(nominal, x=first.x + east * METRES_PER_DEGREE, y=first.y + north * METRES_PER_DEGREE)
        passages = Passages()
        passages.add(nominal)
        for passage in passages.take(int(first.time[0]) + MEMORY):
            self._road.places.of(passage).learn(passage)

    def _judge(self, ended_by: int) -> list[Observation]:
        self._obstacles = [one for one in self._obstacles if self._now - one.end < CLEARED_AFTER]
        young = [one.spot for one in self._obstacles if self._now - one.start < LONGEST_OBSTACLE]
        self._road.learn_until(self._now - MEMORY, except_near=young)
        observations = (self._examine(spot) for spot in self._road.add(self._passages.take(ended_by)))
        return [observation for observation in observations if observation]

    def _examine(self, spot: Passage) -> Observation | None:
        obstacle = next((one for one in self._obstacles if one.explains(spot)), None)
        if obstacle and spot.time <= obstacle.end:
            return None
        if (anomaly := self._road.anomaly_at(spot)) is None:
            return None
        if obstacle is None:
            if self._confirm and not self._confirmed(anomaly, spot):
                return None
            self._found += 1
            start = min(passage.time for passage in anomaly.odd)
            obstacle = _Obstacle(f"obstacle {self._found}", anomaly.spot, start, start - 1)
            self._obstacles.append(obstacle)
        return self._report(obstacle, anomaly)

    def _confirmed(self, anomaly: Anomaly, spot: Passage) -> bool:
        confirmed = outliers(anomaly.odd, self._road.usual_near(spot), spot.heading)
        return len({passage.vehicle for passage in confirmed}) >= FEWEST_VEHICLES

    def _report(self, obstacle: _Obstacle, anomaly: Anomaly) -> Observation | None:
        odd, usual_speed = anomaly.odd, anomaly.usual_speed
        new = [passage for passage in odd if passage.time > obstacle.end]
        if not new:
            return None
        start, obstacle.end = min(one.time for one in new), max(one.time for one in new)
        spot, speed = obstacle.spot, median(passage.speed for passage in odd)
        vehicles = len({passage.vehicle for passage in odd})
        latitude, longitude = self._coordinates(spot)
        where = f"x {spot.x:.0f} m, y {spot.y:.0f} m" if latitude is None else f"{latitude:.5f}, {longitude:.5f}"
        return Observation(
            rule=OBSTACLE,
            message=f"Possible obstacle near {where}: {vehicles} vehicles {anomaly.verb}, "
            f"at {speed * 3.6:.0f} km/h where {usual_speed * 3.6:.0f} km/h is usual",
            start=start,
            end=obstacle.end,
            detected=self._now,
            count=len(new),
            subject=obstacle.name,
            evidence={
                "x": round(spot.x, 1),
                "y": round(spot.y, 1),
                "latitude": latitude,
                "longitude": longitude,
                "radius_m": RADIUS_M,
                "heading": round(spot.heading) % 360,
                "vehicles_affected": vehicles,
                "speed": round(speed, 1),
                "usual_speed": round(usual_speed, 1),
            },
        )

    def _coordinates(self, spot: Passage) -> tuple[float, float] | tuple[None, None]:
        origin = self._origin
        if origin is None or np.isnan(origin.latitude[0]):
            return None, None
        latitude = float(origin.latitude[0] + (spot.y - origin.y[0]) / METRES_PER_DEGREE)
        east = float(spot.x - origin.x[0]) / METRES_PER_DEGREE / math.cos(math.radians(latitude))
        return round(latitude, 6), round((float(origin.longitude[0]) + east + 180) % 360 - 180, 6)
