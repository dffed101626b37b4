"""The last half minute of traffic, and where in it an incident's times lie.

Incidents count on their channel's bus time, which leaps when the system clock is set forward. Evidence is measured
in *heard* time, which is common to all channels and leaves such leaps out.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from canguard.bus.clock import CLOCK, keep_time
from canguard.bus.record import TICK
from canguard.core.compiled import Records, kernel, records
from canguard.core.frames import ERROR, SECOND, FrameBatch
from canguard.outputs.cutting import MOMENT, candump_text

KEPT = 30 * SECOND
"""An alert can come well after the start of its attack."""
KEPT_BYTES = 32_000_000
"""Enough for four saturated 1 Mbit/s buses."""
LONGEST_GAP = 2 * SECOND
"""A live source reports many times a second even on a silent bus, so a longer gap is a clock that was set."""


def footprint(batch: FrameBatch) -> int:
    """Roughly the bytes of memory that a batch holds."""
    return 1500 + batch.data.nbytes + 15 * len(batch)


@dataclass(frozen=True, slots=True)
class Chunk:
    batch: FrameBatch
    number: int
    frames_before: int
    begins: int
    ends: int
    """Heard time."""
    bus_times: dict[str, int]
    """Of each channel, at the end of the batch."""

    def text(self, missed: int = 0) -> bytes:
        """The frames as a candump log, which says that `missed` more were dropped before them."""
        return candump_text(replace(self.batch, lost=self.batch.lost + missed))


class History:
    def __init__(self) -> None:
        self.chunks: deque[Chunk] = deque()
        self.now = 0
        """Heard time."""
        self._clocks: dict[str, Records] = {}
        self._moment = records(1, MOMENT)
        self._zero: int | None = None
        self._bytes = self._frames = self._count = self._offset = 0

    def add(self, batch: FrameBatch) -> None:
        begins = self.now
        self.now += self._keep_time(batch)
        bus_times = {name: int(clock["now"][0]) for name, clock in self._clocks.items()}
        self.chunks.append(Chunk(batch, self._count, self._frames, begins, self.now, bus_times))
        self._count += 1
        self._frames += len(batch)
        self._bytes += footprint(batch)
        while len(self.chunks) > 1 and (self._bytes > KEPT_BYTES or self.chunks[0].ends < begins - KEPT):
            self._bytes -= footprint(self.chunks.popleft().batch)

    def step_clock(self, step: int) -> None:
        """As `Engine.step_clock`."""
        self._offset += step
        for clock in self._clocks.values():
            clock["offset"] += step

    def since(self, number: int) -> list[Chunk]:
        """The chunks from the one with this number on, as far as they are still kept."""
        return [self.chunks[-back] for back in range(min(self._count - number, len(self.chunks)), 0, -1)]

    def locate(self, channel: str, seconds: float) -> int:
        """Turn a time of an incident into heard time."""
        bus_time = (self._zero or 0) + round(seconds * SECOND)
        for chunk in self.chunks:
            if (ahead := chunk.bus_times.get(channel, bus_time - 1) - bus_time) >= 0:
                return chunk.ends - ahead if chunk is self.chunks[0] else max(chunk.ends - ahead, chunk.begins)
        return self.now

    def _keep_time(self, batch: FrameBatch) -> int:
        """Move each channel's clock as the engine does. Returns the time heard."""
        if self._zero is None and not (batch.flags & ERROR).all():
            self._zero = int(batch.time[np.argmin(batch.flags & ERROR)]) - self._offset
        heard = dict.fromkeys(self._clocks, 0)
        for index, name in enumerate(batch.channels):
            if len(times := batch.time[batch.channel == index]):
                if name not in self._clocks:
                    self._clocks[name] = records(1, CLOCK)
                    self._clocks[name]["offset"] = self._offset
                heard[name] = _advance(self._clocks[name], self._moment, times, 0)
        if batch.until is not None:
            for name, clock in self._clocks.items():
                heard[name] += _advance(clock, self._moment, np.array([batch.until], np.int64), int(TICK))
        return max(heard.values(), default=0)


@kernel
def _advance(clocks: Records, moments: Records, timestamps: NDArray[np.int64], marks: int) -> int:
    clock, moment, heard = clocks[0], moments[0], 0
    for timestamp in timestamps:
        before = clock.now if clock.started else timestamp
        moment.marks = marks
        keep_time(clock, moment, timestamp)
        if clock.now - before <= LONGEST_GAP:
            heard += clock.now - before
    return heard
