"""The compiled parser of TRC records. Versions differ in their columns, which have PEAK's letters.

1.0  N,O,I,l,D            1)      1841      0300  2  F0 7D
1.1  N,O,T,I,l,D          1)    1059.9  Rx  0300  2  F0 7D
2.1  N,O,T,B,I,d,R,L,D    1   1059.900 DT 1 0300 Rx -  2  F0 7D
"""

import numpy as np

from canguard.core.compiled import Record, Records, inlined, kernel, layout
from canguard.core.frames import (
    BUS_OFF,
    CLASSIC_BYTES,
    ERROR,
    FD,
    FD_BYTES,
    FD_LENGTHS,
    ID_MASK,
    NO_ACKNOWLEDGEMENT,
    REMOTE,
)
from canguard.sources.cursor import ACKNOWLEDGE_SLOT, GO_ON, NOTE, REMARK, Columns, set_time, take_line, width_flag
from canguard.sources.fields import (
    BAD,
    LINE_FEED,
    SPACE,
    UPPER_CASE,
    Bytes,
    after_blanks,
    byte,
    decimal,
    fixed_point,
    has_word,
    hex_digit,
    hex_pair,
    hexadecimal,
    line_end,
    next_word,
    word,
    word_end,
)

MAX_COLUMNS = 32
TRACE = layout(
    columns=(np.uint8, MAX_COLUMNS),  # those before the data
    column_count=np.int64,
    messages=np.int64,
    xl_frames=np.int64,
    is_usual=np.bool_,  # the columns are N, O, T, perhaps B, I, some that are passed over, and the length
    has_bus=np.bool_,
    passed_over=np.int64,
)

_UNKNOWN, _DATA, _FD_DATA, _REQUEST, _ERROR, _STATUS, _XL, _OTHER = range(8)
_TYPES = {
    _DATA: b"DT RX TX",
    _FD_DATA: b"FD FB FE BI",
    _REQUEST: b"RR",
    _ERROR: b"ER",  # also "Error"
    _STATUS: b"ST WA",  # "Warng"
    _XL: b"XL",
    _OTHER: b"EC EV OF PE EN",
}
_KINDS = np.zeros((256, 256), np.uint8)
"""By the first two letters of a record's type."""
for _number, _names in _TYPES.items():
    for _first, _second in _names.split():
        _KINDS[_first, _second] = _number

_OFFSET, _TYPE, _BUS, _IDENTIFIER, _LENGTH, _LENGTH_CODE, _NUMBER, _DIRECTION = b"OTBIlLNd"
_SEMICOLON, _DOLLAR, _HASH = b";$#"
_RTR, _ERROR_WORD, _START_TIME = word(b"RTR"), word(b"ERROR"), word(b"Start time")
_STATUS_ID, _NO_ID = 0xFFFFFFFF, -1
_BUS_OFF_BIT, _OVERRUN_BITS = 0x10, 0x42
"""In the last byte of a status. Both the controller and the driver's queue can overrun."""
_MAX_GUESSES = 1000
"""Unreadable lines after which Python is no longer asked what the columns may be."""


@kernel
def parse_lines(text: Bytes, cursors: Records, traces: Records, columns: Columns) -> int:
    cursor, stop = cursors[0], GO_ON
    while stop == GO_ON and cursor.position < len(text) and cursor.rows < len(columns.time):
        stop = take_line(text, cursor, _line(text, cursor, traces[0]), columns)
    return stop


@inlined
def _line(text: Bytes, frame: Record, trace: Record) -> int:
    at = after_blanks(text, frame.position)
    if byte(text, at) == _SEMICOLON:
        is_header = byte(text, at + 1) == _DOLLAR or has_word(text, after_blanks(text, at + 1), _START_TIME)
        return NOTE if is_header else REMARK
    if byte(text, at) == LINE_FEED or byte(text, at) == _HASH:
        return REMARK
    if trace.column_count == 0:
        return NOTE if frame.skipped < _MAX_GUESSES else BAD
    end = _usual_record(text, at, frame, trace) if trace.is_usual else BAD
    return end if end != BAD else _record(text, at, frame, trace)


@inlined
def _usual_record(text: Bytes, at: int, frame: Record, trace: Record) -> int:
    """A short cut for a classic data frame, a third faster than a loop over columns. `_record` reads all else."""
    if hex_digit(text, at) > 9:
        return BAD
    stamp_ns, at = fixed_point(text, next_word(text, at), 6)
    if at == BAD or byte(text, at) != SPACE:
        return BAD
    at, frame.channel_key = after_blanks(text, at + 1), 1
    if byte(text, at) == LINE_FEED or _kind(text, at) != _DATA or byte(text, at + 2) != SPACE:
        return BAD
    at = after_blanks(text, at + 3)
    if trace.has_bus:
        if hex_digit(text, at) > 9 or byte(text, at + 1) != SPACE:
            return BAD
        at, frame.channel_key = after_blanks(text, at + 2), hex_digit(text, at)
    can_id, end = hexadecimal(text, at)
    if not 0 < end - at <= 8 or byte(text, end) != SPACE or can_id > ID_MASK:
        return BAD
    frame.can_id, frame.flags, at = can_id, width_flag(can_id, end - at), after_blanks(text, end + 1)
    for _ in range(trace.passed_over):
        at = next_word(text, at)
    set_time(frame, stamp_ns)
    return _usual_data(text, at, frame)


@inlined
def _usual_data(text: Bytes, at: int, frame: Record) -> int:
    length = hex_digit(text, at)
    if not 0 < length <= CLASSIC_BYTES or byte(text, at + 1) != SPACE:
        return BAD
    at = after_blanks(text, at + 2) - 1
    for index in range(length):
        value = hex_pair(text, at + 1) if byte(text, at) == SPACE else BAD
        if value == BAD:
            return BAD
        frame.data[index], at = value, at + 3
    frame.length, at = length, after_blanks(text, at)
    return at if byte(text, at) == LINE_FEED else BAD


@inlined
def _kind(text: Bytes, at: int) -> int:
    return int(_KINDS[byte(text, at) & UPPER_CASE, byte(text, at + 1) & UPPER_CASE])


@inlined
def _record(text: Bytes, at: int, frame: Record, trace: Record) -> int:
    kind, stated, is_code = _DATA, 0, False
    frame.channel_key, frame.can_id, frame.flags = 1, _NO_ID, 0
    for index in range(trace.column_count):
        column = trace.columns[index]
        if byte(text, at) == LINE_FEED:
            return BAD
        if column == _TYPE:
            kind, end = _kind(text, at), word_end(text, at)
            if kind == _UNKNOWN or kind >= _XL:
                trace.xl_frames += kind == _XL
                return BAD if kind == _UNKNOWN else REMARK
        elif kind >= _ERROR and column != _OFFSET and column != _BUS:
            end = word_end(text, at)
            if column != _DIRECTION and end == at + 2:  # version 2.0 leaves these columns blank
                continue
            if column == _IDENTIFIER and end > at + 2:
                frame.can_id = hexadecimal(text, at)[0]
        elif column in (_LENGTH, _LENGTH_CODE):
            (stated, end), is_code = decimal(text, at), column == _LENGTH_CODE
            end = end if end - at <= 4 else BAD
        else:
            end = _frame_column(text, at, frame, column)
        if end <= at or byte(text, end) > SPACE:
            return BAD
        at = after_blanks(text, end)
    if is_code and kind == _FD_DATA and stated < len(FD_LENGTHS):
        stated = FD_LENGTHS[stated]
    return _data(text, at, frame, trace, kind, stated)


@inlined
def _frame_column(text: Bytes, at: int, frame: Record, column: int) -> int:
    """Read the time offset, the bus or the identifier into the frame, or pass over a column. Return its end."""
    if column == _OFFSET:
        stamp_ns, end = fixed_point(text, at, 6)
        set_time(frame, stamp_ns)
        return end
    if column == _BUS:
        frame.channel_key, end = decimal(text, at)
        return end if end - at <= 3 else BAD
    if column == _IDENTIFIER:
        frame.can_id, end = hexadecimal(text, at)
        frame.flags = width_flag(frame.can_id, end - at)
        return end if end - at <= 8 else BAD
    return word_end(text, at) if column != _NUMBER or hex_digit(text, at) <= 9 else BAD


@inlined
def _data(text: Bytes, at: int, frame: Record, trace: Record, kind: int, stated: int) -> int:
    """Read the last column, and hold it against the stated length."""
    if has_word(text, at, _RTR):
        kind, at = _REQUEST, next_word(text, at)
    elif has_word(text, at, _ERROR_WORD):
        kind, at = _ERROR, next_word(text, at)
    elif frame.can_id == _STATUS_ID:
        kind = _STATUS
    count = 0
    while hex_pair(text, at) != BAD and byte(text, at + 2) <= SPACE:
        frame.data[min(count, FD_BYTES - 1)] = hex_pair(text, at)
        count += 1
        at = after_blanks(text, at + 2)
    frame.length = count
    if kind >= _ERROR:
        return _report(text, at, frame, kind == _STATUS)
    if (byte(text, at) != LINE_FEED and count <= FD_BYTES) or frame.can_id > ID_MASK:
        return BAD
    if kind == _REQUEST:
        frame.flags |= REMOTE
        frame.length = 0
        return at
    if kind == _FD_DATA:
        frame.flags |= FD
        return at if count == stated and count <= FD_BYTES else BAD
    if count > CLASSIC_BYTES and (count == stated or FD_BYTES < count < stated):
        trace.messages += 1  # PCAN-Explorer has put a J1939 transfer together
        return REMARK
    return at if count == min(stated, CLASSIC_BYTES) and stated < len(FD_LENGTHS) else BAD


@kernel
def _report(text: Bytes, at: int, frame: Record, is_status: bool) -> int:
    """Read a status, or an error's type, direction and place. Version 1 gives the type as the identifier."""
    if frame.length < 4:
        return BAD
    if is_status:
        if not frame.data[3] & _BUS_OFF_BIT:
            frame.lost = frame.data[3] & _OVERRUN_BITS != 0
            return REMARK
        frame.can_id = BUS_OFF
    else:
        direction = int(frame.can_id == _NO_ID)
        if (frame.data[0] if direction else frame.can_id) == 0:  # only the error counters have changed
            return REMARK
        no_ack = frame.data[direction] == 0 and frame.data[direction + 1] == ACKNOWLEDGE_SLOT
        frame.can_id = NO_ACKNOWLEDGEMENT if no_ack else 0
    frame.flags, frame.length = ERROR, 0
    return line_end(text, at)
