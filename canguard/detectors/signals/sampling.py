"""Takes the latest value of some parameters ten times a second."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from canguard.bus.record import BREAK, FRAME, NO_SLOT
from canguard.bus.slots import SLOTS
from canguard.core.compiled import Record, Records, kernel, layout, records
from canguard.core.frames import SECOND
from canguard.profile.signals import MAX_PROBES, Probe
from canguard.stats.neighbours import Floats

SAMPLES_PER_S = 10
INTERVAL = SECOND // SAMPLES_PER_S
SHORTEST_LIFETIME_S = 0.3
MISSED_PERIODS = 2.5

READER = layout(
    key=np.int64,
    size=np.int64,  # the bytes up to the field's end
    shift=np.int64,
    mask=np.int64,
    highest_valid=np.int64,
    is_big_endian=np.bool_,
    signed=np.bool_,
    scale=np.float64,
    offset=np.float64,
    lifetime=np.int64,
    value=np.float64,
    until=np.int64,
)
CARRIER = layout(key=np.int64, first=np.int32, end=np.int32)


class Samples(NamedTuple):
    moments: Records
    """The frame before which each sample was taken."""
    values: Floats
    """A column for each probe. NaN where it is not available, or no longer fresh."""


class Sampler:
    def __init__(self, probes: Sequence[Probe] = ()) -> None:
        self._readers, self._count = records(MAX_PROBES, READER), 0
        self._carriers, self._due = records(SLOTS, CARRIER), np.zeros(1, np.int64)
        for probe in probes:
            self.add(probe)

    def add(self, probe: Probe) -> None:
        field = probe.parameter
        lifetime = max(MISSED_PERIODS * probe.period_s, SHORTEST_LIFETIME_S) * SECOND
        self._readers[self._count] = (
            probe.key, *field.place, (1 << field.length) - 1, field.highest_valid, field.byte_order == "big",
            field.signed, field.scale, field.offset, lifetime, np.nan, 0,
        )  # fmt: skip
        self._count += 1
        self._carriers["key"] = -1

    def take(self, frames: Records) -> Samples:
        breaks = int(np.count_nonzero(frames["marks"] & BREAK))
        room = min(len(frames), int(frames["time"][-1] - frames["time"][0]) // INTERVAL + 2 + breaks)
        moments, values = records(room, FRAME), np.empty((room, self._count))
        taken = _sample(frames, self._readers[: self._count], self._carriers, self._due, moments, values)
        return Samples(moments[:taken], values[:taken])


@kernel
def _sample(
    frames: Records, readers: Records, carriers: Records, due: Records, moments: Records, values: Floats
) -> int:
    taken = 0
    for frame in frames:
        if frame.marks & BREAK:
            due[0] = 0
            for reader in readers:
                reader.until = 0
        if frame.slot == NO_SLOT:
            continue
        if frame.time >= due[0] and taken < len(moments):
            due[0], moments[taken] = (frame.time // INTERVAL + 1) * INTERVAL, frame
            for index in range(len(readers)):
                values[taken, index] = readers[index].value if frame.time < readers[index].until else np.nan
            taken += 1
        carrier = carriers[frame.slot]
        if carrier.key != frame.key:
            _find_readers(carrier, readers, frame.key)
        for index in range(carrier.first, carrier.end):
            if readers[index].key == frame.key and frame.length >= readers[index].size:
                _read(readers[index], frame)
    return taken


@kernel
def _find_readers(carrier: Record, readers: Records, key: int) -> None:
    carrier.key, carrier.first, carrier.end = key, len(readers), 0
    for index in range(len(readers)):
        if readers[index].key == key:
            carrier.first, carrier.end = min(carrier.first, index), index + 1


@kernel
def _read(reader: Record, frame: Record) -> None:
    word = frame.payload
    if reader.is_big_endian:
        word = 0
        for index in range(reader.size):
            word = word << 8 | frame.payload >> 8 * index & 0xFF
    raw = word >> reader.shift & reader.mask
    number = raw - (reader.mask + 1) * (reader.signed and raw > reader.mask >> 1)
    reader.value = number * reader.scale + reader.offset if raw <= reader.highest_valid else np.nan
    reader.until = frame.time + reader.lifetime
