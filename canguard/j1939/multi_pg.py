"""Unpacks the Multi-PG frames of J1939-22, in which a CAN FD frame holds several parameter groups of one sender.

Each group follows a header of four bytes: 3 bits of service type, 3 of trailer format, 18 of PGN, and 8 that count the
bytes of data and trailer. Source and destination are the frame's. An 11-bit identifier is the source alone.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import Record, Records, kernel, layout, records, shared
from canguard.core.frames import (
    CLASSIC_BYTES,
    CONTAINED,
    ERROR,
    EXTENDED,
    FD,
    MALFORMED,
    REMOTE,
    RESERVED_SERVICE,
    SAME_FRAME,
    FrameBatch,
)
from canguard.j1939 import pgns
from canguard.j1939.identifier import GLOBAL_ADDRESS, is_addressed, pgn_of, source_of

HEADER_BYTES = 4
LARGEST_GROUP = 60
PADDING, WITH_ASSURANCE, PLAIN = range(3)
"""Service types."""
RESERVED = -1
TRAILER_BYTES = (RESERVED, 4, 4, 8, RESERVED, 8, 8, RESERVED)
"""Of assurance data, by trailer format."""

PROOF = 16
"""Sound containers that show a bus to be J1939-22 for good, so that no garbage can turn unpacking off again."""
PENALTY = 2
"""How many of them an unsound one cancels until then. Cars use these identifiers too, for other things."""

GROUP = layout(row=np.int64, can_id=np.uint32, flags=np.uint8, length=np.uint8, start=np.uint8)
"""Where a row of the result comes from."""


class Unpacker:
    """Takes batches in order, and puts a `CONTAINED` row for each group in the place of its container.

    A container that cannot be read in full stays, before the groups that can, and is flagged with the reason.
    """

    def __init__(self, keep_containers: bool = False) -> None:
        self._keep_containers = keep_containers
        self._scores: dict[str, int] = {}
        """By channel: sound containers, less the doubts."""

    def unpack(self, batch: FrameBatch) -> FrameBatch:
        if not (self._scores or batch.data.shape[1] > CLASSIC_BYTES or (batch.flags & FD).any()):
            return batch
        groups = self.locate(batch)
        rows, can_id, flags, length = (groups[name].copy() for name in ("row", "can_id", "flags", "length"))
        data = np.zeros((len(groups), batch.data.shape[1]), np.uint8)
        _copy_data(groups, batch.data, data)
        time, channel = batch.time[rows], batch.channel[rows]
        return FrameBatch(time, channel, can_id, flags, length, data, batch.channels, batch.lost, batch.until)

    def locate(self, batch: FrameBatch) -> Records:
        """In place of `unpack`: say where in the batch each of its rows would come from."""
        scores = np.array([self._scores.get(name, 0) for name in batch.channels], np.int64)
        groups = records(len(batch) + int(batch.length.sum()) // HEADER_BYTES, GROUP)
        columns = batch.channel, batch.can_id, batch.flags, batch.length, batch.data
        groups = groups[: _find_groups(groups, scores, self._keep_containers, *columns)]
        self._scores.update(zip(batch.channels, scores.tolist(), strict=True))
        return groups


def describe_fault(flags: int) -> str | None:
    """Why a container with these flags was not read in full."""
    if flags & MALFORMED:
        return "a group's length does not fit"
    return "a group's service type or trailer format is reserved" if flags & RESERVED_SERVICE else None


@shared
def contained_id(pgn: int, source: int, destination: int) -> int:
    """The identifier that a group would have in a frame of its own.

    A container has the priority of its most urgent group, which varies. So each group is given a fixed one: 3 for
    those that control the driveline, as on a classic bus, and else the usual 6.
    """
    is_urgent = pgn in (pgns.TSC1, pgns.TC1, pgns.XBR, pgns.EEC1, pgns.EEC2, pgns.ETC1, pgns.TCO1)
    can_id = (3 if is_urgent else 6) << 26 | pgn << 8 | source
    return can_id | destination << 8 if is_addressed(can_id) else can_id


@kernel
def _find_groups(
    groups: Records,
    scores: NDArray[np.int64],
    keep_containers: bool,
    channel: NDArray[np.uint8],
    can_id: NDArray[np.uint32],
    flags: NDArray[np.uint8],
    length: NDArray[np.uint8],
    data: NDArray[np.uint8],
) -> int:
    """Fill `groups`, and return how many there are."""
    count = 0
    for row in range(len(can_id)):
        frame = groups[count]
        frame.row, frame.can_id, frame.flags, frame.length, frame.start = row, can_id[row], flags[row], length[row], 0
        found, fault, score = 0, 0, scores[channel[row]]
        # Some logs do not mark CAN FD, which then shows only in frames of more than 8 bytes.
        is_fd = frame.flags & FD != 0 or frame.length > CLASSIC_BYTES
        if _has_container_id(frame) and (is_fd or score > 0):
            found, fault = _read_container(frame, data[row], groups[count + 1 :])
            is_sound = found > 0 and not fault
            if is_fd and score < PROOF:
                scores[channel[row]] = score + 1 if is_sound else max(score - PENALTY, -PROOF)
            if frame.flags & EXTENDED:
                is_container = is_sound or (is_fd and score >= 0)
            else:
                is_container = score >= 0 if is_sound else is_fd and score > 0
            found, fault = found * is_container, fault * is_container
        frame.flags |= fault
        if found and not (fault or keep_containers):
            for index in range(count, count + found):
                groups[index] = groups[index + 1]
            groups[count].flags &= ~SAME_FRAME
            count -= 1
        count += 1 + found
    return count


@kernel
def _has_container_id(frame: Record) -> bool:
    if frame.flags & (REMOTE | ERROR):
        return False
    return bool(pgn_of(frame.can_id) == pgns.MULTI_PG if frame.flags & EXTENDED else frame.can_id <= 0xFF)


@kernel
def _read_container(frame: Record, data: NDArray[np.uint8], groups: Records) -> tuple[int, int]:
    """Return how many groups were found, and the flags for what could not be read."""
    destination = frame.can_id >> 8 & 0xFF if frame.flags & EXTENDED else GLOBAL_ADDRESS
    found = fault = position = 0
    while position + HEADER_BYTES <= frame.length and not _is_padding(data, position, int(frame.length)):
        first, start, size = int(data[position]), position + HEADER_BYTES, int(data[position + 3])
        pgn = pgn_of((first & 3) << 24 | int(data[position + 1]) << 16 | int(data[position + 2]) << 8)
        trailer, position = _trailer_bytes(first >> 5, first >> 2 & 7), start + size
        if position > frame.length or size < trailer:
            fault |= MALFORMED
        elif trailer == RESERVED:
            fault |= RESERVED_SERVICE
        else:
            group = groups[found]
            group.row, group.start, group.length = frame.row, start, size - trailer
            group.can_id = contained_id(pgn, source_of(frame.can_id), destination)
            group.flags = EXTENDED | FD | CONTAINED | SAME_FRAME
            found += 1
    return found, fault


@kernel
def _is_padding(data: NDArray[np.uint8], position: int, end: int) -> bool:
    """Padding has a header of its own. A careless sender leaves that out, and just repeats one byte."""
    same = position
    while same < end and data[same] == data[position]:
        same += 1
    return bool(data[position] >> 5 == PADDING or (same == end and position > 0))


@kernel
def _trailer_bytes(service: int, trailer_format: int) -> int:
    if service == WITH_ASSURANCE:
        return TRAILER_BYTES[trailer_format]
    return 0 if service == PLAIN and not trailer_format else RESERVED


@kernel
def _copy_data(groups: Records, packed: NDArray[np.uint8], data: NDArray[np.uint8]) -> None:
    for index in range(len(groups)):
        group = groups[index]
        for column in range(int(group.length)):
            data[index, column] = packed[group.row, int(group.start) + column]
