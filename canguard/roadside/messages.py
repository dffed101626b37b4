"""Vehicles' messages in columns, and what the roadside detectors say about them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from canguard.core.findings import Rule


@dataclass(frozen=True, slots=True)
class Messages:
    """Consecutive messages. Detectors are given them in time order, and with finite times and positions."""

    time: NDArray[np.int64]
    """Microseconds on the source's own clock."""
    vehicle: NDArray[np.object_]
    """The id, as text."""
    x: NDArray[np.float64]
    """Metres east, on a plane that is true around the start of the stream."""
    y: NDArray[np.float64]
    latitude: NDArray[np.float64]
    """Degrees; NaN where the source gave only metres."""
    longitude: NDArray[np.float64]
    speed: NDArray[np.float64]
    """m/s; NaN where it is not available."""
    heading: NDArray[np.float64]
    """Degrees clockwise from north; NaN where it is not available."""
    row: NDArray[np.int64]
    """The position in the input."""
    accuracy: NDArray[np.float64] = field(default_factory=lambda: np.empty((0, 3)))
    """What the sender states for position (m, one standard deviation), speed and heading; NaN where it does not."""

    def __post_init__(self) -> None:
        if len(self.accuracy) != len(self.time):
            object.__setattr__(self, "accuracy", np.full((len(self.time), 3), np.nan))

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | NDArray[Any]) -> Messages:
        return Messages(*(getattr(self, column.name)[rows] for column in fields(self)))

    @classmethod
    def join(cls, parts: Sequence[Messages]) -> Messages:
        return cls(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(cls)))


@dataclass(slots=True, kw_only=True)
class Observation:
    """One finding. Times are those of the messages. A lasting attack is told again and again, each time what is new."""

    rule: Rule
    message: str
    start: int
    end: int
    detected: int
    vehicle: str | None = None
    """None for what is held against nobody, such as an obstacle."""
    count: int = 1
    false_fields: tuple[str, ...] = ()
    """Of "position", "speed" and "heading"."""
    subject: str = ""
    """Tells apart simultaneous findings of one rule without a vehicle: one obstacle from another."""
    evidence: dict[str, Any] = field(default_factory=dict)


class Detector(Protocol):
    """What it finds does not depend on where the batches are cut. It forgets vehicles that have left."""

    def feed(self, messages: Messages) -> list[Observation]: ...

    def finish(self) -> list[Observation]: ...
