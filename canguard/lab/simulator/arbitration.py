"""Bus arbitration: a frame takes time, and of the frames that wait, the lowest identifier goes next.

As in a log, a frame that has been sent is stamped with the time of its last bit.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import kernel
from canguard.core.frames import EXTENDED, FD, SECOND, FrameBatch

BITRATE = 250_000
DATA_SPEEDUP = 4
"""CAN FD sends its data this much faster than its identifier."""
DROPPED = np.iinfo(np.int64).min
"""In place of a time of arrival."""
FOR_EVER = 1 << 62


def wire_time(frames: FrameBatch, bitrate: int = BITRATE) -> NDArray[np.int64]:
    """Microseconds for which each frame holds the bus, with a typical number of stuff bits."""
    data = 8 * frames.length.astype(np.int64) // np.where(frames.flags & FD, DATA_SPEEDUP, 1)
    stuffed = np.where(frames.flags & EXTENDED, 54, 34) + data
    trailer = 13  # delimiters, acknowledgement, end of frame and intermission
    return np.asarray((stuffed + stuffed // 9 + trailer) * SECOND // bitrate)


def transmit(queued: FrameBatch, bitrate: int = BITRATE) -> FrameBatch:
    """Send frames on an empty bus. Their times say when their senders have them ready."""
    arrival = _arrivals(queued.time, wire_time(queued, bitrate), _rank(queued), FOR_EVER)
    return replace(queued, time=arrival).in_time_order()


def squeeze_in(
    recorded: FrameBatch, queued: FrameBatch, bitrate: int = BITRATE, patience: int = FOR_EVER
) -> FrameBatch:
    """Send frames on the bus of a recording, which is in time order.

    Returns the recorded frames and then the queued ones, row for row, with their times of arrival. A recorded frame
    that did not have to wait keeps its timestamp. One that waits for over `patience` microseconds is `DROPPED`.
    """
    both = FrameBatch.join([recorded, queued])
    time, duration, rank = both.time.copy(), wire_time(both, bitrate), _rank(both)
    for channel in np.unique(both.channel[len(recorded) :]):
        rows = np.flatnonzero(both.channel == channel)
        old = np.count_nonzero(rows < len(recorded))
        ready, length = time[rows], duration[rows]
        # Loggers stamp frames closer together than a bus can carry them. Shorten those, so that they never collide.
        stamps = _strictly_rising(ready[:old])
        length[1:old] = np.minimum(length[1:old], np.diff(stamps))
        ready[:old] = stamps - length[:old]
        arrival = _arrivals(ready, length, rank[rows], patience)
        moved = np.concatenate([arrival[:old] != stamps, np.ones(len(rows) - old, bool)])
        time[rows[moved]] = arrival[moved]
    return replace(both, time=time)


def _strictly_rising(time: NDArray[np.int64]) -> NDArray[np.int64]:
    ramp = np.arange(len(time))
    return np.maximum.accumulate(time - ramp) + ramp


def _rank(frames: FrameBatch) -> NDArray[np.int64]:
    """The arbitration field. An 11-bit identifier beats a 29-bit one that begins with the same bits."""
    can_id = frames.can_id.astype(np.int64)
    return np.where(frames.flags & EXTENDED, can_id << 1 | 1, can_id << 19)


def _arrivals(
    ready: NDArray[np.int64], duration: NDArray[np.int64], rank: NDArray[np.int64], patience: int
) -> NDArray[np.int64]:
    order = np.argsort(ready, kind="stable")
    arrival, in_order = np.empty_like(ready), np.empty_like(ready)
    if len(order):
        _arbitrate(ready[order], duration[order], rank[order], patience, np.empty_like(ready), in_order)
        arrival[order] = in_order
    return arrival


@kernel
def _arbitrate(
    ready: NDArray[np.int64],
    duration: NDArray[np.int64],
    rank: NDArray[np.int64],
    patience: int,
    heap: NDArray[np.int64],
    arrival: NDArray[np.int64],
) -> None:
    now, following = ready[0], 0
    for sent in range(len(ready)):
        if following == sent:
            now = max(now, ready[following])
        while following < len(ready) and ready[following] <= now:
            # Rank and row in one number, so that equal identifiers keep their order
            _sift_up(heap, following - sent, rank[following] << 32 | following)
            following += 1
        winner = _pop(heap, following - sent) & 0xFFFFFFFF
        if now - ready[winner] > patience:
            arrival[winner] = DROPPED
        else:
            now += duration[winner]
            arrival[winner] = now


@kernel
def _sift_up(heap: NDArray[np.int64], hole: int, value: int) -> None:
    while hole > 0 and heap[(hole - 1) // 2] > value:
        heap[hole], hole = heap[(hole - 1) // 2], (hole - 1) // 2
    heap[hole] = value


@kernel
def _pop(heap: NDArray[np.int64], size: int) -> int:
    """Take the least of a binary heap. `heapq` would allocate, which a kernel cannot."""
    least, hole = heap[0], 0
    while 2 * hole + 1 < size - 1:
        left = 2 * hole + 1
        child = left + 1 if left + 1 < size - 1 and heap[left + 1] < heap[left] else left
        heap[hole], hole = heap[child], child
    _sift_up(heap, hole, heap[size - 1])
    return int(least)
