"""Reading ASC text: headers, and the clock that they set."""

import itertools
import re
from collections.abc import Iterator

from canguard.core.compiled import records
from canguard.core.frames import CLASSIC_BYTES, FrameBatch
from canguard.sources.asc import grammar
from canguard.sources.cursor import Columns
from canguard.sources.damage import Damage
from canguard.sources.fields import Bytes
from canguard.sources.header_dates import header_date
from canguard.sources.line_parser import LINE_START, LineOutcome, LineParser, opening
from canguard.sources.lines import line_blocks

_TIME = rb"-?\d{1,10}[.,]\d{1,12}[ \t]++"
_CHANNEL = rb"(?:\d{1,3}[ \t]++)?"
_FRAME_START = rb"(?:%b(?:[\w:]{1,128}+[ \t]++[RT]x[ \t]++[dr]\s|ErrorFrame)|CANFD[ \t]++%b[RT]x\s)" % (
    _CHANNEL,
    _CHANNEL,
)
_SIGN = re.compile(LINE_START + rb"(?:base[ \t]++(?:hex|dec)[ \t]++timestamps|" + _TIME + _FRAME_START + rb")", re.I)
_FRAME_STAMP = re.compile(LINE_START + rb"(" + _TIME + rb")" + _FRAME_START, re.I)
_HEADER = re.compile(rb"\s*(date\b|base\s+(?:hex|dec)\b|begin\b\s*(?:triggerblock)?|[-\d.,]+\s)(.*)", re.I)
_NAMED_FRAME = re.compile(rb"\s*" + _TIME + _CHANNEL + rb"(?![0-9A-F]+x\s)[A-Z_][\w:]*\s+[RT]x\s+[dr]\b[^=]*\Z", re.I)
_ENDS_IN_NAMES_NUMBER = re.compile(rb"\s*\S+\s+" + _CHANNEL + rb"[A-Z_].* ID = \d+\Z", re.I)
_RISES_OF_A_CLOCK = 12
"""Gaps between frames do not rise so many times without one fall."""
_LAST_NEEDED_FD_FIELD = 12
"""Where the field after the flags stands in a CANFD line with no name and no data."""


def recognises(head: bytes) -> bool:
    return bool(_SIGN.search(head))


def read(chunks: Iterator[bytes], damage: Damage) -> Iterator[FrameBatch]:
    start, blocks = opening(line_blocks(chunks))
    parser = _Parser(damage, stamps_only_rise=_only_rise(start))
    if not recognises(start):
        parser.fault = "it is not a Vector ASC log. Leave out --format, or name another."
    yield from parser.read(blocks)


class _Parser(LineParser):
    record_name = "an ASC event"
    record_trace = re.compile(rb"^\s*\d+[.,]\d+\s|\s[RT]x\s|(?:\s[0-9A-F]{2}){3}")

    def __init__(self, damage: Damage, stamps_only_rise: bool) -> None:
        super().__init__(damage)
        self._headers = records(1, grammar.HEADER)
        self._stamps_only_rise = stamps_only_rise
        self._trigger_time: int | None = None

    def parse_lines(self, text: Bytes, columns: Columns) -> int:
        return grammar.parse_lines(text, self.cursors, self._headers, columns)

    def interpret(self, line: bytes) -> LineOutcome:
        if not (header := _HEADER.match(line)):
            return LineOutcome.UNREADABLE
        keyword, rest = header[1].lower(), header[2].strip()
        if keyword == b"date":
            self.cursor.origin, self.cursor.elapsed_ns = header_date(rest) or 0, 0
            self._trigger_time = None
        elif keyword.startswith(b"base"):
            self._headers[0].is_decimal, self._headers[0].has_channels = keyword.endswith(b"dec"), False
            self.cursor.sums_gaps = b"relative" in rest.lower() and not self._stamps_only_rise
        elif keyword.startswith(b"begin"):
            self._trigger_time = header_date(rest)
        elif self._trigger_time is not None and not keyword.strip(b"0., \t"):
            # "Start of measurement". Only a block that begins with it dates the zero: others date their trigger.
            self.cursor.origin, self._trigger_time = self._trigger_time, None
        return LineOutcome.TAKEN

    def diagnose(self, line: bytes) -> str:
        if not _NAMED_FRAME.match(line):
            return super().diagnose(line)
        self.fault = "its frames have names in place of identifiers. Export it again with symbolic names turned off."
        return "a name in place of an identifier"

    def looks_cut(self, line: bytes, frame: FrameBatch, before_padding: bool) -> bool:
        """Lengths are stated, so only a number of no fixed width can be cut unseen."""
        words, length = line.upper().split(), int(frame.length[0])
        if words[1] == b"CANFD" and length <= CLASSIC_BYTES and b"ERRORFRAME" not in words:
            if not words[2].isdigit():
                words.insert(2, b"%d" % grammar.ONLY_CHANNEL)
            is_named = words[5] not in (b"0", b"1")
            # Not the frame's length: flags of 1000 that are cut to 10 make it a remote frame, with no data.
            stated = b"".join(words[8 + is_named : 9 + is_named])
            return not stated.isdigit() or len(words) <= _LAST_NEEDED_FD_FIELD + int(stated) + is_named
        if _ENDS_IN_NAMES_NUMBER.match(line):
            return True
        if not self._headers[0].is_decimal or not length or b"=" in line or not line[-1:].isdigit():
            return False
        is_aligned = len(line) - len(line.rstrip(b"0123456789").rstrip()) > len(b"255")
        return words[-1].isdigit() and int(words[-1]) * 10 <= 255 and not is_aligned


def _only_rise(start: bytes) -> bool:
    """Many tools write "timestamps relative" above times that count from the start, which must not be added up."""
    stamps = [float(stamp.replace(b",", b".")) for stamp in _FRAME_STAMP.findall(start)]
    steps = [later - earlier for earlier, later in itertools.pairwise(stamps) if later != earlier]
    return len(steps) >= _RISES_OF_A_CLOCK and min(steps) > 0
