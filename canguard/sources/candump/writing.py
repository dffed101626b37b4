"""Writing frames in candump's `-l` layout."""

import re
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import kernel
from canguard.core.errors import CanguardError
from canguard.core.frames import ERROR, EXTENDED, FD, REMOTE, SECOND, FrameBatch
from canguard.sources.candump.grammar import ERROR_BIT, MAX_NAME_BYTES
from canguard.sources.fields import Bytes

_FRAMES_AT_ONCE = 32_768
_FIXED_BYTES = len("(9223372036854.775807)  1FFFFFFF##0\n")
_DIGITS = np.frombuffer(b"0123456789ABCDEF", np.uint8)
_LINE_FEED, _SPACE, _HASH, _DOT, _OPEN, _CLOSE, _ZERO, _R = b"\n #.()0R"


def write_candump(batches: Iterable[FrameBatch], stream: BinaryIO) -> None:
    """Write frames as `candump -l` would, with a DROPCOUNT line wherever some were lost."""
    total_lost = 0
    for batch in batches:
        if batch.lost:
            total_lost += batch.lost
            frames = "frame" if batch.lost == 1 else "frames"
            line = f"DROPCOUNT: dropped {batch.lost} CAN {frames} on 'any' socket (total drops {total_lost})\n"
            stream.write(line.encode())
        for part in batch.split(_FRAMES_AT_ONCE):
            stream.write(_as_text(part))


def _as_text(batch: FrameBatch) -> bytes:
    if batch.time.min() < 0:
        raise CanguardError("a candump log cannot hold a time before 0. Shift the frames first.")
    words = [re.sub(rb"[\0- ]", b"_", name.encode())[:MAX_NAME_BYTES] or b"_" for name in batch.channels]
    names = np.array(words).view(np.uint8).reshape(len(words), -1)
    text = np.empty(len(batch) * (_FIXED_BYTES + names.shape[1] + 2 * batch.data.shape[1]), np.uint8)
    size = _format_lines(text, names, batch.time, batch.channel, batch.can_id, batch.flags, batch.length, batch.data)
    return text[:size].tobytes()


@kernel
def _format_lines(
    text: Bytes,
    names: Bytes,
    time: NDArray[np.int64],
    channel: Bytes,
    can_id: NDArray[np.uint32],
    flags: Bytes,
    length: Bytes,
    data: Bytes,
) -> int:
    at = len(text) * 0  # not a literal, for which Numba would compile each callee a second time
    for row in range(len(time)):
        at = _put_timestamp(text, at, time[row])
        for byte in names[channel[row]]:
            if byte:
                text[at] = byte
                at += 1
        at = _put_identifier(text, at, np.int64(can_id[row]), flags[row])
        for column in range(0 if flags[row] & REMOTE else length[row]):
            text[at], text[at + 1] = _DIGITS[data[row, column] >> 4], _DIGITS[data[row, column] & 15]
            at += 2
        text[at] = _LINE_FEED
        at += 1
    return at


@kernel
def _put_timestamp(text: Bytes, at: int, time: int) -> int:
    """Put "(seconds.micros) "."""
    point, whole = at + 2, time // SECOND
    while whole >= 10:
        point += 1
        whole //= 10
    text[at], text[point], text[point + 7], text[point + 8] = _OPEN, _DOT, _CLOSE, _SPACE
    for place in range(point + 6, at, -1):
        if place != point:
            text[place] = _ZERO + time % 10
            time //= 10
    return point + 9


@kernel
def _put_identifier(text: Bytes, at: int, can_id: np.int64, flags: int) -> int:
    """Put " identifier#", and the mark of a remote or CAN FD frame."""
    digits = 8 if flags & (EXTENDED | ERROR) else 3
    value = can_id | ERROR_BIT if flags & ERROR else can_id
    text[at], text[at + digits + 1] = _SPACE, _HASH
    for place in range(digits):
        text[at + digits - place] = _DIGITS[value >> 4 * place & 15]
    at += digits + 2
    if flags & REMOTE:
        text[at] = _R
        return at + 1
    if flags & FD:
        text[at], text[at + 1] = _HASH, _ZERO
        return at + 2
    return at
