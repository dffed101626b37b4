"""One clock for all channels, made from timestamps of the kernel, of adapters, or of a replayed log."""

import time
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canguard.core.frames import MILLISECOND, SECOND

GRACE = SECOND
"""How late a frame may reach us. `until` stays this far behind."""
LONGEST_DISORDER = 200 * MILLISECOND
SMALLEST_STEP = 2 * MILLISECOND
FOLLOWED_STEP = SECOND
"""The system clock is followed when it jumps this far ahead: it has found the date, or the machine slept."""
NEAR = 60 * SECOND
"""A source whose first frames are this close to the system clock may be stamped by it."""
KEPT_SIGHTINGS = 4096


class Moment(NamedTuple):
    steady: int
    """Microseconds on a clock that nobody can set."""
    skew: int
    """Add it to get the system clock. It changes only when that is stepped."""


def read_clocks() -> Moment:
    for _ in range(10):
        before, wall, after = time.monotonic_ns(), time.time_ns(), time.monotonic_ns()
        if after - before < 200_000:  # or else we were interrupted, which would pass for a step
            break
    return Moment(after // 1000, (wall - after) // 1000)


@dataclass(slots=True)
class Source:
    """How one opening of one channel tells the time."""

    opening: int
    offset: int
    skew: int
    epoch: int
    last: int
    on_system_time: bool


class Timeline:
    def __init__(self, start: Moment) -> None:
        self._epoch = start.skew
        self._sources: dict[int, Source] = {}
        self._sightings: deque[tuple[int, int]] = deque(maxlen=KEPT_SIGHTINGS)
        """When each recent burst arrived, and the time of its last frame."""
        self._until: int | None = None

    def place(
        self, stamps: NDArray[np.int64], arrival: Moment, channel: int, opening: int, own_clock: bool
    ) -> NDArray[np.int64]:
        """Turn the timestamps of a burst into times on the shared clock."""
        if arrival.skew > self._epoch + FOLLOWED_STEP:
            self._epoch = arrival.skew
        now = arrival.steady + self._epoch
        source = self._sources.get(channel)
        if source is None or source.opening != opening:
            newest = int(stamps[-1])
            on_system_time = abs(newest - arrival.steady - arrival.skew) < NEAR
            offset = now - newest if own_clock else self._correction(arrival) if on_system_time else 0
            source = Source(opening, offset, arrival.skew, self._epoch, int(stamps[0]) + offset, on_system_time)
            self._sources[channel] = source
        times = stamps + source.offset
        if source.on_system_time and abs(arrival.skew - source.skew) > SMALLEST_STEP:
            self._undo_system_step(source, stamps, times, arrival)

        stepped_back = np.flatnonzero(np.diff(times, prepend=source.last) < -LONGEST_DISORDER)
        if self._until is not None and times[0] < self._until and 0 not in stepped_back:
            # The sender stalled, or the adapter's clock lags: what has been called silence stays silence.
            _shift(source, times, 0, self._until + GRACE - int(times[0]))
        if own_clock:
            for row in stepped_back.tolist():  # its counter wrapped round, or began anew
                before = int(times[row - 1]) if row else source.last
                _shift(source, times, row, max(now - int(times[-1]), max(before, self._until or 0) - int(times[row])))
        elif len(stepped_back):  # a replayed log steps back, and is judged as the file would be
            self._sightings.clear()
            self._until = int(times[stepped_back[-1]]) - GRACE
        if self._until is None:
            self._until = int(times[0]) - GRACE
        source.last = int(times[-1])
        self._sightings.append((arrival.steady, source.last))
        return times

    def until(self, drained_until: int) -> int | None:
        """The time that no frame to come will precede, given that all channels are drained up to `drained_until`."""
        while len(self._sightings) > 1 and self._sightings[1][0] <= drained_until:
            self._sightings.popleft()
        if self._until is not None and self._sightings[0][0] <= drained_until:
            arrived, frame_time = self._sightings[0]
            self._until = max(self._until, frame_time + drained_until - arrived - GRACE)
        return self._until

    def _correction(self, moment: Moment) -> int:
        """From the system clock to ours."""
        difference = self._epoch - moment.skew
        return difference if abs(difference) > SMALLEST_STEP else 0

    def _undo_system_step(
        self, source: Source, stamps: NDArray[np.int64], times: NDArray[np.int64], arrival: Moment
    ) -> None:
        """Frames stamped after the step are nearer to the new time than to the old. An adapter's never are."""
        age = arrival.steady - stamps
        stepped = np.abs(age + arrival.skew) < np.abs(age + source.skew)
        if stepped[-1]:
            first = 0 if stepped.all() else len(stepped) - int(np.argmin(stepped[::-1]))
            _shift(source, times, first, self._epoch - source.epoch - (arrival.skew - source.skew))
            source.skew, source.epoch = arrival.skew, self._epoch


def _shift(source: Source, times: NDArray[np.int64], first: int, amount: int) -> None:
    times[first:] += amount
    source.offset += amount
