"""Features that an obstacle's physics suggest: it slows a vehicle where others were fast, and the next one too."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from canguard.core.frames import SECOND
from canguard.lab.road.sensing import Floats
from canguard.roadside.messages import Messages

SQUARE_M = 5.0
"""A vehicle counts once in each square, however long it waits there."""
HEADING_M = 20.0
"""How far apart a radian of heading sets two messages, so that each stream of traffic is compared with itself."""
NEIGHBOURS = 30
LEAST_SPREAD = 1.0
"""m/s. Added to the spread of the usual speeds, which is next to nothing where all drive alike."""
LEADERS, LEADER_M, LEADER_AGE = 6, 6.0, 120 * SECOND
"""How many of the vehicles that went before are heard, from how far away and from how long ago."""


def _poses(messages: Messages) -> Floats:
    angle = np.radians(messages.heading)
    return np.column_stack([messages.x, messages.y, HEADING_M * np.sin(angle), HEADING_M * np.cos(angle)])


def _numbers(messages: Messages) -> NDArray[np.intp]:
    return np.unique(messages.vehicle.astype(str), return_inverse=True)[1]


class UsualSpeeds:
    """How fast nominal traffic goes at each place and heading. All messages must be on one plane."""

    def __init__(self, nominal: Messages) -> None:
        visits = np.column_stack([_numbers(nominal), nominal.x // SQUARE_M, nominal.y // SQUARE_M])
        self._nominal = nominal
        self._usual = nominal[np.unique(visits, axis=0, return_index=True)[1]]
        self._tree = KDTree(_poses(self._usual))

    def features(self, messages: Messages, rows: NDArray[np.intp]) -> Floats:
        """Return the shortfall of speed in these rows, and that of the vehicles before them. Haste counts as none."""
        shortfalls = self._shortfalls(messages)
        return np.maximum(np.column_stack([shortfalls[rows], _of_leaders(shortfalls, messages, rows)]), 0)

    def _shortfalls(self, messages: Messages) -> Floats:
        """How far each speed lies under the usual median, in interquartile ranges."""
        nearest = self._tree.query(_poses(messages), range(1, min(2 * NEIGHBOURS, len(self._usual)) + 1))[1]
        if messages is self._nominal:  # compared with itself, a vehicle would look more usual than a new one can
            own = self._usual.vehicle[nearest] == messages.vehicle[:, None]
            nearest = np.take_along_axis(nearest, np.argsort(own, axis=1, kind="stable"), axis=1)
        low, median, high = np.quantile(self._usual.speed[nearest[:, :NEIGHBOURS]], [0.25, 0.5, 0.75], axis=1)
        shortfalls: Floats = (median - messages.speed) / (high - low + LEAST_SPREAD)
        return shortfalls


def _of_leaders(values: Floats, messages: Messages, rows: NDArray[np.intp]) -> Floats:
    """The mean over the latest vehicles that passed the same spot. Where fewer did, the rest count as 0."""
    poses, vehicle, time = _poses(messages), _numbers(messages), messages.time
    means = []
    for row, near in zip(rows, KDTree(poses).query_ball_point(poses[rows], LEADER_M), strict=True):
        earlier = np.sort(near)[::-1]
        earlier = earlier[
            (earlier < row) & (vehicle[earlier] != vehicle[row]) & (time[earlier] > time[row] - LEADER_AGE)
        ]
        _, latest, leader = np.unique(vehicle[earlier], return_index=True, return_inverse=True)
        each = np.bincount(leader, values[earlier]) / np.bincount(leader)
        means.append(each[np.argsort(latest)[:LEADERS]].sum() / LEADERS)
    return np.array(means)
