"""Reading candump's text: what the compiled grammar leaves to Python."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from canguard.core.frames import CLASSIC_BYTES, FD, FD_BYTES, REMOTE, FrameBatch
from canguard.sources.candump import grammar
from canguard.sources.cursor import Columns
from canguard.sources.damage import Damage
from canguard.sources.error_frames import classified
from canguard.sources.fields import Bytes
from canguard.sources.line_parser import LINE_START, LineOutcome, LineParser, opening
from canguard.sources.lines import line_blocks

_SNIFFED_LINES = 32
_COLOUR = re.compile(rb"\x1b\[[0-9;]{0,16}m")
_AFTER_STAMP = rb"[ \t]*+[^\s(,;]{1,64}+[ \t]++(?:[RT]X . .[ \t]++)?[0-9A-F]{1,8}+(?:[ \t]*+#|[ \t]++[\[{]\w\w?[\]}])"
_TIMED_FRAME = re.compile(LINE_START + rb"\(\d[-\d :.,]{2,32}+\)" + _AFTER_STAMP, re.IGNORECASE)
_UNTIMED_FRAME = re.compile(_AFTER_STAMP, re.IGNORECASE)
_SHORT_STAMP = re.compile(rb"^[ \t]*+\((\d{3})[.,](\d{1,9})\)", re.MULTILINE)
"""`-td` and `-tz` pad the seconds to three digits."""
_OTHER_STAMP = re.compile(rb"^[ \t]*+\((?!\d{3}[.,])\d", re.MULTILINE)
_DROP_COUNT = re.compile(rb"\s*DROPCOUNT: dropped (\d{1,10}) ", re.IGNORECASE)
_ENDS_IN_DATA = re.compile(rb"\A[^#]*+##?[0-9A-Fa-f. \t]*+\Z")
_ENDS_IN_BITS = re.compile(rb"[01]{8}[ `][01]{2}\Z")


def recognises(head: bytes) -> bool:
    return bool(_TIMED_FRAME.search(_without_colour(head)))


def read(chunks: Iterator[bytes], damage: Damage) -> Iterator[FrameBatch]:
    return _read(chunks, damage, _OTHER_STAMP.search)


def read_live(chunks: Iterator[bytes], damage: Damage) -> Iterator[FrameBatch]:
    """Like `read`, but holds back only a few lines to tell what their timestamps mean."""
    return _read(chunks, damage, lambda text: _OTHER_STAMP.search(text) or text.count(b"\n") >= _SNIFFED_LINES)


def _read(chunks: Iterator[bytes], damage: Damage, suffices: Callable[[bytes], object]) -> Iterator[FrameBatch]:
    start, blocks = opening(map(_without_colour, line_blocks(chunks)), suffices=suffices)
    parser = _Parser(damage)
    parser.cursor.sums_gaps = _holds_gaps(start)
    yield from classified(parser.read(blocks))


class _Parser(LineParser):
    record_name = "a candump frame"
    record_trace = re.compile(rb"^\s*\(\d|[0-9A-Fa-f]#|\[\d\d?\]")

    def parse_lines(self, text: Bytes, columns: Columns) -> int:
        return grammar.parse_lines(text, self.cursors, columns)

    def interpret(self, line: bytes) -> LineOutcome:
        if not (dropped := _DROP_COUNT.match(line)):
            return LineOutcome.UNREADABLE
        self.cursor.lost = int(dropped[1])
        return LineOutcome.TAKEN

    def diagnose(self, line: bytes) -> str:
        if _UNTIMED_FRAME.match(line):
            self.fault = "its frames have no timestamps. Record with `candump -l` or `candump -ta`."
        return super().diagnose(line)

    def looks_cut(self, line: bytes, frame: FrameBatch, before_padding: bool) -> bool:
        """The `-l` layout gives no length, so a frame with room for more data is judged by its identifier's past."""
        length, flags = frame.length[0], frame.flags[0]
        if not _ENDS_IN_DATA.search(line):
            return bool(_ENDS_IN_BITS.search(line))
        if flags & REMOTE or length == (FD_BYTES if flags & FD else CLASSIC_BYTES):
            return False
        earlier = FrameBatch.join(self.recent)
        lengths = earlier.length[(earlier.can_id == frame.can_id[0]) & (earlier.flags == flags)]
        if before_padding:
            return bool(len(lengths) == 0 or length < lengths.max())
        if not len(lengths):  # a new identifier is held against all the others
            lengths = earlier.length
        return self.damage.cut_short or (len(lengths) > 0 and length not in lengths and length < lengths.max())


def _without_colour(text: bytes) -> bytes:
    return _COLOUR.sub(b"", text) if b"\x1b" in text else text


def _holds_gaps(start: bytes) -> bool:
    """Tell `-td` from `-tz`, which looks the same. Gaps often fall, and by much; frames out of order, by little."""
    if _OTHER_STAMP.search(start):
        return False
    stamps = np.array([float(b".".join(parts)) for parts in _SHORT_STAMP.findall(start)])
    before, after = stamps[1:-1], stamps[2:]
    if len(after) > 1 and stamps[0] == 0 and (after == before).all():
        return bool(after[0] > 0)
    steep_falls = np.count_nonzero(after < 0.9 * before)
    if steep_falls * 8 > np.count_nonzero(after != before):
        return True
    # The gaps of one steady message differ only by jitter, and so end where they began.
    return bool((after < before).sum() * 4 > len(after) and stamps[0] == 0 and stamps[-1] < 2 * stamps[1])
