"""The compiled parser of ASC lines.

1.250000 1  CF00400x  Rx   d 2 F0 7D  Length = 273910 BitCount = 141 ID = 217056256x
1.250000  CF00400x  Rx   d 2 F0 7D
1.250000 CANFD   1 Rx  CF00400x  EEC1  1 0 2  2 F0 7D  130000  130  3000 0 0 0 0 0
1.250000 1  ErrorFrame ECC: 10100010
1.250000 CAN 1 Status:chip status busoff
"""

import numpy as np

from canguard.core.compiled import Record, Records, inlined, kernel, layout
from canguard.core.frames import (
    BUS_OFF,
    CLASSIC_BYTES,
    ERROR,
    EXTENDED,
    FD,
    FD_BYTES,
    ID_MASK,
    NO_ACKNOWLEDGEMENT,
    REMOTE,
)
from canguard.sources.cursor import (
    ACKNOWLEDGE_SLOT,
    GO_ON,
    LARGEST_STANDARD_ID,
    NOTE,
    REMARK,
    Columns,
    set_time,
    take_line,
)
from canguard.sources.fields import (
    BAD,
    LINE_FEED,
    SPACE,
    UPPER_CASE,
    Bytes,
    after_blanks,
    after_next,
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

HEADER = layout(is_decimal=np.bool_, has_channels=np.bool_)
ONLY_CHANNEL = 1
"""Of a log with no channel column. Vector counts from 1."""

_MINUS, _SLASH, _HASH, _SEMICOLON, _ONE, _D, _R, _T, _X, _LOWER_X = b"-/#;1DRTXx"
_CAN, _CANFD, _ERRORFRAME, _TXRQ = word(b"CAN "), word(b"CANFD"), word(b"ErrorFrame"), word(b"TxRq")
_DATE, _BASE, _BEGIN, _END, _START = word(b"date"), word(b"base"), word(b"Begin"), word(b"End"), word(b"Start ")
_INTERNAL_EVENTS, _ID, _BUSOFF, _OVERRUN = word(b"internal events"), word(b" ID = "), word(b"busoff"), word(b"overrun")
_NOT_ACKNOWLEDGED, _CODE_EXT, _ECC = word(b"Not Acknowledge"), word(b"CodeExt = 0x"), word(b"ECC: ")
_NOT_ACKNOWLEDGED_CODE = 7
_REMOTE_BIT, _FD_BIT = 0x10, 0x1000
"""In the flags of a CANFD line, which may hold any kind of frame."""


@kernel
def parse_lines(text: Bytes, cursors: Records, headers: Records, columns: Columns) -> int:
    cursor, stop = cursors[0], GO_ON
    while stop == GO_ON and cursor.position < len(text) and cursor.rows < len(columns.time):
        stop = take_line(text, cursor, _line(text, cursor, headers[0]), columns)
    return stop


@inlined
def _line(text: Bytes, frame: Record, header: Record) -> int:
    start = after_blanks(text, frame.position)
    is_negative = byte(text, start) == _MINUS
    stamp_ns, at = fixed_point(text, start + is_negative, 9)
    if at == BAD:
        return _untimed_line(text, start)
    start = after_blanks(text, at)
    if start == at or byte(text, start) == LINE_FEED:
        return BAD
    set_time(frame, -stamp_ns if is_negative else stamp_ns)
    is_status, is_fd_line = has_word(text, start, _CAN), has_word(text, start, _CANFD)
    channel = next_word(text, start) if is_status or is_fd_line else start
    frame.channel_key, at = decimal(text, channel)
    is_number = at > channel and byte(text, at) <= SPACE
    has_channel = is_number and (is_fd_line or not _is_direction(text, after_blanks(text, at)))
    if not has_channel:
        if byte(text, channel) == LINE_FEED:
            return BAD
        if not is_number and not _begins_frame(text, channel, is_fd_line):  # another bus, or an event
            return NOTE if has_word(text, channel, _START) else REMARK
        if header.has_channels:  # the line has lost a field, and its channel may pass for an identifier
            return BAD
        frame.channel_key, at = ONLY_CHANNEL, channel
    if at - channel > 3 or frame.time < 0:
        return BAD
    at, frame.length = after_blanks(text, at), 0
    if is_status:
        return _status(text, at, frame)
    is_decimal = header.is_decimal
    end = _fd_event(text, at, frame, is_decimal) if is_fd_line else _classic_event(text, at, frame, is_decimal)
    if has_channel and end >= 0:
        header.has_channels = True
    return end


@kernel
def _begins_frame(text: Bytes, at: int, is_fd_line: bool) -> bool:
    """Whether a CAN frame stands where the channel should. Other buses have Rx and Tx too, but no d or r after them."""
    if is_fd_line:
        return _is_direction(text, at)
    end = hexadecimal(text, at)[1]
    if has_word(text, at, _ERRORFRAME) or (end > at and byte(text, end) == _LOWER_X and byte(text, end + 1) <= SPACE):
        return True
    direction = next_word(text, at)
    if not _is_direction(text, direction):
        return False
    kind = next_word(text, direction)
    return byte(text, kind) & UPPER_CASE in (_D, _R) and byte(text, kind + 1) <= SPACE


@kernel
def _untimed_line(text: Bytes, at: int) -> int:
    if has_word(text, at, _DATE) or has_word(text, at, _BASE) or has_word(text, at, _BEGIN):
        return NOTE
    if byte(text, at) in (LINE_FEED, _SLASH, _HASH, _SEMICOLON) or has_word(text, at, _END):
        return REMARK
    return BAD if after_next(text, at, _INTERNAL_EVENTS) == BAD else REMARK


@inlined
def _classic_event(text: Bytes, name: int, frame: Record, is_decimal: bool) -> int:
    if has_word(text, name, _ERRORFRAME):
        return _error_frame(text, name, frame)
    is_number = _identifier(text, name, frame, is_decimal)
    at = next_word(text, name)
    if not _is_direction(text, at):  # statistics, or a reassembled J1939 message
        is_event = has_word(text, at, _TXRQ) or (byte(text, name) != LINE_FEED and not is_number)
        return REMARK if is_event else BAD
    at = after_blanks(text, at + 2)
    kind, at = byte(text, at) & UPPER_CASE, next_word(text, at)
    if kind == _R:
        frame.flags |= REMOTE
    elif kind == _D:
        code, end = hexadecimal(text, at)
        if not 0 < end - at <= 2 or code > 0x15:  # a decimal 15 at most
            return BAD
        frame.length = min(code, CLASSIC_BYTES)
        at = _payload(text, end, frame, is_decimal)
        if at == BAD or hex_digit(text, at) <= 9 or (hex_pair(text, at) != BAD and byte(text, at + 2) <= SPACE):
            return BAD
    else:
        return BAD
    # A short name, such as EC1, can look like a number.
    if not is_number or (hex_digit(text, name) > 9 and not frame.flags & EXTENDED):
        number, remote = after_next(text, at - 1, _ID), frame.flags & REMOTE
        if number != BAD:
            is_number = _identifier(text, number, frame, number > 0)
            frame.flags |= remote
    return line_end(text, at) if is_number else BAD


@kernel
def _fd_event(text: Bytes, at: int, frame: Record, is_decimal: bool) -> int:
    if not _is_direction(text, at):
        return REMARK if byte(text, word_end(text, at)) != LINE_FEED else BAD
    at = after_blanks(text, at + 2)
    if has_word(text, at, _ERRORFRAME):
        return _error_frame(text, at, frame)
    if not _identifier(text, at, frame, is_decimal):
        return BAD
    at = next_word(text, at)
    if hex_digit(text, at) > 1 or byte(text, at + 1) > SPACE:  # a name, before the bit rate switch
        at = next_word(text, at)
    switches_rate = byte(text, at) == _ONE
    at = next_word(text, next_word(text, next_word(text, at)))
    frame.length, end = decimal(text, at)
    if not 0 < end - at <= 2 or frame.length > FD_BYTES:
        return BAD
    at = _payload(text, end, frame, is_decimal)
    if at == BAD:
        return BAD
    at = next_word(text, next_word(text, at))
    flags, end = hexadecimal(text, at)
    if end == at or flags & _FD_BIT or switches_rate or frame.length > CLASSIC_BYTES:
        frame.flags |= FD
    elif flags & _REMOTE_BIT:
        frame.flags |= REMOTE
        frame.length = 0
    return line_end(text, end)


@kernel
def _is_direction(text: Bytes, at: int) -> bool:
    """Rx or Tx. TxRq is only the wish to send: the frame has its own line once it was on the bus."""
    first = byte(text, at) & UPPER_CASE
    return first in (_R, _T) and byte(text, at + 1) & UPPER_CASE == _X and byte(text, at + 2) <= SPACE


@inlined
def _identifier(text: Bytes, start: int, frame: Record, is_decimal: bool) -> bool:
    """Read an identifier, and say whether it is one. EEC1 is a name: so large a number would end in x."""
    frame.can_id, end = decimal(text, start) if is_decimal else hexadecimal(text, start)
    is_marked, is_large = byte(text, end) & UPPER_CASE == _X, frame.can_id > LARGEST_STANDARD_ID
    frame.flags = EXTENDED if is_marked or is_large else 0
    if not 0 < end - start <= 10 or byte(text, end + is_marked) > SPACE or frame.can_id > ID_MASK:
        return False
    return is_marked or not is_large or hex_digit(text, start) <= 9 or end - start >= 7


@inlined
def _payload(text: Bytes, at: int, frame: Record, is_decimal: bool) -> int:
    """Read the bytes, and the blanks after them."""
    for index in range(frame.length):
        start = after_blanks(text, at)
        if start == at:
            return BAD
        if is_decimal:
            value, at = decimal(text, start)
            if not 0 < at - start <= 3 or value > 255:
                return BAD
        else:
            value, at = hex_pair(text, start), start + 2
            if value == BAD:
                return BAD
        frame.data[index] = value
    return after_blanks(text, at) if byte(text, at) <= SPACE else BAD


@kernel
def _error_frame(text: Bytes, at: int, frame: Record) -> int:
    """Keep one detail, which each kind of interface words in its own way: whether nobody acknowledged."""
    no_ack = after_next(text, at, _NOT_ACKNOWLEDGED) != BAD
    extended_code, code = after_next(text, at, _CODE_EXT), after_next(text, at, _ECC)
    if extended_code != BAD:
        no_ack = hexadecimal(text, extended_code)[0] >> 6 & 0x3F == _NOT_ACKNOWLEDGED_CODE
    elif code != BAD:
        place = 0
        while hex_digit(text, code) <= 1:
            place = (place << 1 | hex_digit(text, code)) & 0x1F
            code += 1
        no_ack = place == ACKNOWLEDGE_SLOT
    frame.flags, frame.can_id = ERROR, NO_ACKNOWLEDGEMENT if no_ack else 0
    return line_end(text, at)


@kernel
def _status(text: Bytes, at: int, frame: Record) -> int:
    if after_next(text, at, _BUSOFF) != BAD:
        frame.flags, frame.can_id = ERROR, BUS_OFF
        return line_end(text, at)
    frame.lost = after_next(text, at, _OVERRUN) != BAD
    return REMARK
