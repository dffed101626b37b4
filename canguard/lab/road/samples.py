"""Labelled messages from around a stream's obstacle, as the outlier methods are given them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from canguard.lab.road.sensing import METRES_PER_DEGREE, Floats, rows_by_vehicle
from canguard.lab.road.streams import Obstacle, Stream
from canguard.roadside.messages import Messages

Labels: TypeAlias = NDArray[np.bool_]
Scene: TypeAlias = Callable[[Stream, np.random.Generator], tuple[Messages, Labels]]
"""The messages in range of an obstacle, and which of them it affects."""

RANGE_M = 150.0
"""The paper studies the 300 m around its obstacle."""
PAPER_SHARE = 0.087
TRAINING = 1000
EVERY = 3
"""Of the messages, every third is enough for the physical features."""
DITHER = 0.05
"""In standard deviations. LOF is undefined among equal points, and half of all shortfalls are 0."""


class Sample(NamedTuple):
    """The first `TRAINING` rows are not scored."""

    features: Floats
    places: Floats
    """Latitude and longitude."""
    labels: Labels


def _offsets(obstacle: Obstacle, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
    east = (longitude - obstacle.longitude) * math.cos(math.radians(obstacle.latitude))
    return east * METRES_PER_DEGREE, (latitude - obstacle.latitude) * METRES_PER_DEGREE


def metres_from(obstacle: Obstacle, latitude: Floats, longitude: Floats) -> Floats:
    return np.hypot(*_offsets(obstacle, latitude, longitude))


def _in_range(messages: Messages, obstacle: Obstacle) -> tuple[Messages, Labels]:
    """Return the messages, on a plane around the obstacle, and which of all they are."""
    x, y = _offsets(obstacle, messages.latitude, messages.longitude)
    near = np.hypot(x, y) <= RANGE_M
    return replace(messages, x=x, y=y)[near], near


def lowered_speeds(stream: Stream, rng: np.random.Generator) -> tuple[Messages, Labels]:
    """As in the paper's section 2.1.2: the messages nearest to a point have their speed lowered at random."""
    messages, _ = _in_range(stream.clean, stream.obstacle)
    metres = np.hypot(messages.x, messages.y)
    labels = metres <= np.quantile(metres, PAPER_SHARE)
    messages.speed[labels] *= rng.uniform(0.25, 0.75, labels.sum())
    return messages, labels


def blocked_lane(stream: Stream, rng: np.random.Generator) -> tuple[Messages, Labels]:
    messages, near = _in_range(stream.blocked, stream.obstacle)
    return messages, stream.affected[near]


def _some(length: int, size: int, rng: np.random.Generator) -> NDArray[np.intp]:
    return np.sort(rng.permutation(length)[:size])


def _published(messages: Messages, labels: Labels) -> Sample:
    from canguard.stats.ensemble import unit_norm

    points = np.column_stack([messages.latitude, messages.longitude, messages.speed, messages.heading])
    return Sample(unit_norm(points), points[:, :2], labels)


def as_published(scene: Scene, stream: Stream, scored: int, rng: np.random.Generator) -> Sample:
    """The paper's obstacle is there during training. A blocked lane is scored whole, after the nominal run."""
    messages, labels = scene(stream, rng)
    if scene is lowered_speeds:
        rows = _some(len(messages), TRAINING + scored, rng)
        return _published(messages[rows], labels[rows])
    nominal, _ = _in_range(stream.nominal, stream.obstacle)
    known, rows = _some(len(nominal), TRAINING, rng), _some(len(messages), scored, rng)
    return _published(
        Messages.join([nominal[known], messages[rows]]), np.append(np.zeros_like(known, bool), labels[rows])
    )


def one_by_one(stream: Stream, scored: int, rng: np.random.Generator) -> Sample:
    """The paper's 40 vehicles took two hours, so they will seldom have met: send each one's messages together."""
    messages, labels = lowered_speeds(stream, rng)
    rows = np.concatenate(list(rows_by_vehicle(messages).values()))
    rows = rows[max(len(rows) - TRAINING - scored, 0) // 2 :][: TRAINING + scored]
    return _published(messages[rows], labels[rows])


def physical(scene: Scene, stream: Stream, scored: int, rng: np.random.Generator) -> Sample:
    """Shortfalls of speed, in standard deviations of the nominal run, which gives the training rows in no order."""
    from canguard.lab.road.slowing import UsualSpeeds

    nominal = _in_range(stream.nominal, stream.obstacle)[0][::EVERY]
    messages, labels = scene(stream, rng)
    messages, labels = messages[::EVERY], labels[::EVERY]
    known, rows = rng.choice(len(nominal), TRAINING, len(nominal) < TRAINING), _some(len(messages), scored, rng)
    usual = UsualSpeeds(nominal)
    features = np.vstack([usual.features(nominal, known), usual.features(messages, rows)])
    spread = features[:TRAINING].std(axis=0)
    features = features / np.where(spread > 0, spread, 1) + rng.normal(0, DITHER, features.shape)
    both = Messages.join([nominal[known], messages[rows]])
    places = np.column_stack([both.latitude, both.longitude])
    return Sample(features, places, np.append(np.zeros(TRAINING, bool), labels[rows]))
