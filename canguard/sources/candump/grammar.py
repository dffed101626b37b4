"""The compiled parser of candump's lines.

(1700000000.123456) can0 0CF00400#F07D7DD016FFFFFF R
 (2023-11-14 22:13:20.123456)  can0  RX - -  0CF00400   [8]  F0 7D 7D D0 16 FF FF FF   '.}}.....'
"""

import numpy as np

from canguard.core.compiled import Record, Records, inlined, kernel
from canguard.core.frames import CLASSIC_BYTES, ERROR, FD, FD_BYTES, REMOTE, SECOND
from canguard.sources.cursor import GO_ON, NOTE, REMARK, Columns, set_time, take_line, width_flag
from canguard.sources.fields import (
    BAD,
    LINE_FEED,
    NOT_HEX,
    POWERS_OF_TEN,
    SPACE,
    UPPER_CASE,
    Bytes,
    after_blanks,
    byte,
    decimal,
    has_word,
    hex_digit,
    hex_pair,
    hexadecimal,
    line_end,
    word,
)

ERROR_BIT = 0x20000000
MAX_NAME_BYTES = 64

_TAB, _HASH, _DOT, _COMMA, _DASH, _UNDERSCORE, _QUOTE, _BACKQUOTE = b"\t#.,-_'`"
_OPEN, _CLOSE, _OPEN_SQUARE, _CLOSE_SQUARE, _OPEN_CURLY, _CLOSE_CURLY = b"()[]{}"
_R, _T, _X, _SEMICOLON, _SLASH, _LOWER_A, _LOWER_Z = b"RTX;/az"
_REMOTE_REQUEST, _ERRORFRAME, _DROPCOUNT = word(b"remote request"), word(b"ERRORFRAME"), word(b"DROPCOUNT: dropped ")
_DATE_MARKS = np.frombuffer(b"-- ::", np.uint8)
_DATE_LIMITS = np.array([12, 31, 23, 59, 60])
_MONTH_STARTS = np.arange("1970-01", "2200-01", dtype="datetime64[M]").astype("datetime64[D]").astype(np.int64)
"""Days since 1970, by months since 1970."""


@kernel
def parse_lines(text: Bytes, cursors: Records, columns: Columns) -> int:
    cursor, stop = cursors[0], GO_ON
    while stop == GO_ON and cursor.position < len(text) and cursor.rows < len(columns.time):
        verdict = _frame(text, cursor.position, cursor)
        stop = take_line(text, cursor, _no_frame(text, cursor.position) if verdict == BAD else verdict, columns)
    return stop


@inlined
def _frame(text: Bytes, at: int, frame: Record) -> int:
    """Read a whole line, and return the position of its line feed."""
    at = _timestamp(text, after_blanks(text, at), frame)
    if at == BAD:
        return BAD
    at = _channel(text, after_blanks(text, at), frame)
    if at == BAD:
        return BAD
    at = _identifier(text, _after_direction(text, after_blanks(text, at)), frame)
    if at == BAD:
        return BAD
    at = after_blanks(text, at)
    at = _log_payload(text, at + 1, frame) if byte(text, at) == _HASH else _screen_payload(text, at, frame)
    if at == BAD:
        return BAD
    return at if byte(text, at) == LINE_FEED else _suffix(text, at)


@inlined
def _timestamp(text: Bytes, at: int, frame: Record) -> int:
    if byte(text, at) != _OPEN:
        return BAD
    seconds, point = decimal(text, at + 1)
    if not 0 < point - at - 1 <= 12:
        return BAD
    if byte(text, point) == _DASH:
        seconds, point = _date(text, point, seconds)
    if seconds == BAD or (byte(text, point) != _DOT and byte(text, point) != _COMMA):
        return BAD
    fraction, end = decimal(text, point + 1)
    digits = end - point - 1
    if not 0 < digits <= 9 or byte(text, end) != _CLOSE:
        return BAD
    nanoseconds = fraction * POWERS_OF_TEN[9 - digits]
    if frame.sums_gaps:
        set_time(frame, min(seconds, 10**9) * 10**9 + nanoseconds)
    else:
        frame.time = seconds * SECOND + nanoseconds // 1000
    return end + 1


@kernel
def _date(text: Bytes, at: int, year: int) -> tuple[int, int]:
    """Read the "-11-14 22:13:20" that follows a year. Return the seconds since 1970 or BAD, and the end."""
    month = seconds = 0
    for field in range(len(_DATE_MARKS)):
        if byte(text, at) != _DATE_MARKS[field]:
            return BAD, at
        value, end = decimal(text, at + 1)
        if end != at + 3 or value > _DATE_LIMITS[field] or (field < 2 and value == 0):
            return BAD, at
        if field == 0:
            month = (year - 1970) * 12 + value - 1
            if not 0 <= month < len(_MONTH_STARTS):
                return BAD, at
        elif field == 1:
            seconds = _MONTH_STARTS[month] + value - 1
        else:
            seconds = seconds * (24 if field == 2 else 60) + value
        at = end
    return seconds, at


@kernel
def _channel(text: Bytes, start: int, frame: Record) -> int:
    at, key = start, 0
    while byte(text, at) > SPACE:
        key = (key * 251 + byte(text, at)) & (2**55 - 1)
        at += 1
    frame.name_start, frame.name_end, frame.channel_key = start, at, key
    return at if 0 < at - start <= MAX_NAME_BYTES else BAD


@kernel
def _after_direction(text: Bytes, at: int) -> int:
    """Pass the columns that `candump -x` adds, such as "RX B -"."""
    if (byte(text, at) == _R or byte(text, at) == _T) and byte(text, at + 1) == _X:
        at += 2
        while byte(text, at) == SPACE and byte(text, at + 1) > SPACE and byte(text, at + 2) == SPACE:
            at += 2
        return after_blanks(text, at)
    return at


@inlined
def _identifier(text: Bytes, start: int, frame: Record) -> int:
    value, at = hexadecimal(text, start)
    if not 0 < at - start <= 8 or value >= 2 * ERROR_BIT:
        return BAD
    frame.can_id = value & ~ERROR_BIT
    frame.flags = ERROR if value & ERROR_BIT else width_flag(value, at - start)
    return at


@inlined
def _log_payload(text: Bytes, at: int, frame: Record) -> int:
    """Read what follows the "#": data, "R" and a length, or "#", a digit of CAN FD flags and data."""
    length = 0
    if byte(text, at) & UPPER_CASE == _R:
        frame.flags |= REMOTE
        at += 2 if hex_digit(text, at + 1) <= CLASSIC_BYTES else 1
    else:
        if byte(text, at) == _HASH:
            if hex_digit(text, at + 1) == NOT_HEX:
                return BAD
            frame.flags |= FD
            at += 2
        while True:
            if hex_digit(text, at) == NOT_HEX:  # people and scripts part the bytes with blanks, and cansend with dots
                resumed = at + 1 if byte(text, at) == _DOT else after_blanks(text, at)
                if hex_pair(text, resumed) == BAD:
                    break
                at = resumed
            high, low = hex_digit(text, at), hex_digit(text, at + 1)
            if low == NOT_HEX or length == FD_BYTES:
                return BAD
            frame.data[length] = high << 4 | low
            length += 1
            at += 2
    frame.length = length
    has_length_code = byte(text, at) == _UNDERSCORE and hex_digit(text, at + 1) != NOT_HEX
    return at + 2 if has_length_code else at


@inlined
def _screen_payload(text: Bytes, at: int, frame: Record) -> int:
    """Read a length and that many bytes. The length is [8], or [08] for CAN FD, or a raw length code such as {F}."""
    if byte(text, at) == _OPEN_SQUARE:
        length, end = decimal(text, at + 1)
        if not 0 < end - at - 1 <= 2 or byte(text, end) != _CLOSE_SQUARE or length > FD_BYTES:
            return BAD
        if end - at - 1 == 2:
            frame.flags |= FD
    elif byte(text, at) == _OPEN_CURLY and hex_digit(text, at + 1) != NOT_HEX and byte(text, at + 2) == _CLOSE_CURLY:
        length, end = min(hex_digit(text, at + 1), CLASSIC_BYTES), at + 2
    else:
        return BAD
    at = end + 1
    if has_word(text, after_blanks(text, at), _REMOTE_REQUEST):
        frame.flags |= REMOTE
        frame.length = 0
        return after_blanks(text, at) + len(_REMOTE_REQUEST)
    frame.length = length
    start = after_blanks(text, at)
    for index in range(length):  # the usual case: hex, one space apart
        place = start + 3 * index
        value = hex_pair(text, place) if start > at and (index == 0 or byte(text, place - 1) == SPACE) else BAD
        if value == BAD:
            return _screen_bytes(text, at, frame)
        frame.data[index] = value
    if length == 0 or byte(text, start + 3 * length - 1) > SPACE:
        return _screen_bytes(text, at, frame)
    return start + 3 * length - 1


@kernel
def _screen_bytes(text: Bytes, at: int, frame: Record) -> int:
    """Read bytes in hex or, after `-i`, in binary. `-S` writes them last to first, joined by backquotes."""
    length, swapped = frame.length, False
    for index in range(length):
        if index == 1:
            swapped = byte(text, at) == _BACKQUOTE
        start = after_blanks(text, at) if not swapped else at + (byte(text, at) == _BACKQUOTE)
        value = hex_pair(text, start)
        if start == at or value == BAD:
            return BAD
        at = start + 2
        if hex_digit(text, at) != NOT_HEX:
            value, at = 0, start
            while hex_digit(text, at) <= 1:
                value = value << 1 | hex_digit(text, at)
                at += 1
            if at != start + 8:
                return BAD
        frame.data[index] = value
    for index in range(length // 2 if swapped else 0):
        frame.data[index], frame.data[length - 1 - index] = frame.data[length - 1 - index], frame.data[index]
    return at


@kernel
def _suffix(text: Bytes, start: int) -> int:
    """Pass what may follow the data. Anything else, such as a second line run into this one, spoils the frame."""
    at = after_blanks(text, start)
    if at == start:
        return BAD
    if byte(text, at) == _QUOTE or byte(text, at) == _BACKQUOTE or byte(text, at) == _HASH:
        return line_end(text, at)
    if has_word(text, at, _ERRORFRAME):
        at += len(_ERRORFRAME)
    elif byte(text, at) & UPPER_CASE == _R or byte(text, at) & UPPER_CASE == _T:
        at += 1
    at = after_blanks(text, at)
    return at if byte(text, at) == LINE_FEED else BAD


@kernel
def _no_frame(text: Bytes, start: int) -> int:
    """Remarks are blank lines, comments, and the indented words with which `candump -e` explains an error frame."""
    at = after_blanks(text, start)
    first = byte(text, at)
    if first in (LINE_FEED, _HASH, _SEMICOLON) or (first == _SLASH and byte(text, at + 1) == _SLASH):
        return REMARK
    if has_word(text, at, _DROPCOUNT):
        return NOTE
    return REMARK if byte(text, start) == _TAB and _LOWER_A <= first <= _LOWER_Z else BAD
