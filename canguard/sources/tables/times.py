"""The time column of a table, in microseconds.

Cells that differ only in their digits have one shape, such as `00:00:00.000`. Python works out what each digit of a
shape is worth, and a kernel adds them up.
"""

import contextlib
import re
from collections.abc import Iterable
from datetime import UTC, date, datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canguard.core.frames import MILLISECOND, SECOND
from canguard.sources.tables.cells import SCIENTIFIC, USE_THE_ORIGINAL, bare, quoted, unreadable
from canguard.sources.tables.digits import weigh_digits
from canguard.sources.tables.grid import DIGITS_ALIKE, Indices
from canguard.sources.tables.layout import Timing
from canguard.sources.tables.rows import NO_FRAME, CellError, Rows
from canguard.sources.tables.settings import UNIT, UNITS_NS

HOUR = 3600 * SECOND
DAY = 24 * HOUR
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d")
COUNT = re.compile(
    rf"(?P<sign>[-+\u2212]?)(?=[.,]?\d)(?P<whole>\d*)(?:[.,](?P<fraction>\d*))? ?(?P<unit>{UNIT}|[µμ]s)?", re.ASCII
)
CLOCK = re.compile(
    r"(?:(?P<date>(?P<first>\d{1,4})(?P<mark>[-/.])(?P<middle>\d\d?)(?P=mark)(?P<last>\d{1,4}))[-T_ ] ?)?"
    r"(?:(?P<hour>\d{1,4}):)?(?P<minute>\d\d?):(?P<second>\d\d?)(?:[.,:](?P<fraction>\d+))?"
    r" ?(?:(?P<half>[AP])M|Z|UTC|(?P<zone>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?",
    re.ASCII | re.IGNORECASE,
)

LATEST_US = 2**33 * SECOND
"""The year 2242. Up to there, a float of seconds holds every microsecond."""
_LONGEST_SHAPE = 48
_HEAVIEST_DIGIT_NS = 10**20
"""With heavier ones the sum could overflow."""
_MICROS, _NANOS, _DATE, _HOUR = range(4)
"""The sums that are taken of a cell's digits. The date is YYYYMMDD."""
_SECOND_NS = 10**9
_WRAPPING = "'\"=()[] "
_ZEROS = str.maketrans("123456789", "0" * 9)
_FIRST_DAY = date(1970, 1, 1)
_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d{1,3})?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"(-?[1-9]\d{0,2}([.,' \u2019\xa0\u202f])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d+)?", re.ASCII)


class _Shape(NamedTuple):
    weights: NDArray[np.int64]
    """For each sum and each place."""
    half: str = ""
    """A or P on a clock of 12 hours."""

    def weigh(self, total: int, places: Iterable[int], last_digit: int) -> None:
        for power, place in enumerate(reversed(list(places))):
            self.weights[total, place] = last_digit * 10**power

    def weigh_ns(self, whole: Iterable[int], fraction: Iterable[int], unit_ns: int, sign: int = 1) -> None:
        worth = {place: unit_ns * 10**power for power, place in enumerate(reversed(list(whole)))}
        worth |= {place: unit_ns // 10**power for power, place in enumerate(fraction, 1)}
        for place, nanoseconds in worth.items():
            self.weights[[_MICROS, _NANOS], place] = [sign * part for part in divmod(nanoseconds, 1000)]


def read_times(rows: Rows, column: int, timing: Timing) -> NDArray[np.int64]:
    """The times as they are written, and 0 where there is none. A date in part counts as 32 days to the month."""
    codes, cells = rows.distinct(column, DIGITS_ALIKE)
    shapes = [_shape(cell.translate(_ZEROS), timing) if len(cell) <= _LONGEST_SHAPE else None for cell in cells]
    time = _by_shape(rows, column, codes, shapes) if any(shapes) else np.zeros(len(rows), np.int64)
    if not all(shapes):
        others = np.flatnonzero(np.array([not shape for shape in shapes])[codes] & ~rows.marked(NO_FRAME))
        for row, cell in zip(others.tolist(), rows.column(column, others), strict=True):
            try:
                time[row] = _unusual_time(cell, timing)
            except CellError as error:
                rows.faults.setdefault(row, str(error))
    absurd = np.abs(time) > LATEST_US
    rows.refuse(
        absurd, lambda row: f"the time {quoted(rows.cell(row, column))} is centuries away, or lost its decimal point"
    )
    time[absurd] = 0
    return time


def _by_shape(rows: Rows, column: int, codes: Indices, shapes: list[_Shape | None]) -> NDArray[np.int64]:
    weights = np.zeros((4, len(shapes), _LONGEST_SHAPE), np.int64)
    for code, shape in enumerate(shapes):
        if shape:
            weights[:, code] = shape.weights

    def total(kind: int) -> NDArray[np.int64]:
        weigh_digits(rows.grid, column, codes, weights[kind], sums := np.empty(len(rows), np.int64))
        return sums

    time = total(_MICROS)
    if weights[_NANOS].any():
        time += (total(_NANOS) + 500) // 1000
    if weights[_HOUR].any():
        time += (
            total(_HOUR) % 12 + np.array([12 * bool(shape and shape.half == "P") for shape in shapes])[codes]
        ) * HOUR
    if weights[_DATE].any():
        dates, which = np.unique(total(_DATE), return_inverse=True)
        days = [_days(number) for number in dates.tolist()]
        wrong = np.array([day is None for day in days])[which] & weights[_DATE].any(axis=1)[codes]
        rows.refuse(wrong, lambda row: f"the date of {quoted(rows.cell(row, column))} does not exist")
        time += np.array([day or 0 for day in days])[which] * DAY
    return time


def _days(number: int) -> int | None:
    year, month, day = number // 10_000, number // 100 % 100, number % 100
    try:
        whole = date(year or 2000, month if year or month else 1, day)
    except ValueError:
        return None
    return (whole - _FIRST_DAY).days if year else month * 32 + day


@lru_cache(256)
def _shape(cell: str, timing: Timing) -> _Shape | None:
    start, end = len(cell) - len(cell.lstrip(_WRAPPING)), len(cell.rstrip(_WRAPPING))
    shape = _Shape(np.zeros((4, _LONGEST_SHAPE), np.int64))
    if len(cell.encode()) > _LONGEST_SHAPE or not cell[: cell.rfind("0") + 1].isascii():
        return None  # places count bytes
    if timing.calendar_digits:
        return _calendar_shape(shape, cell, timing.calendar_digits)
    if parts := CLOCK.fullmatch(cell, start, end):
        return _clock_shape(shape, parts, timing.day_first)
    if not (parts := COUNT.fullmatch(cell, start, end)) or (parts["fraction"] and timing.whole_ticks):
        return None
    unit_ns = UNITS_NS.get(parts["unit"], 1000) if parts["unit"] else timing.tick_ns
    if unit_ns * 10 ** len(parts["whole"]) > 10 * _HEAVIEST_DIGIT_NS:
        return None
    sign = -1 if parts["sign"] == "-" or (timing.brackets_negate and "(" in cell) else 1
    shape.weigh_ns(range(*parts.span("whole")), range(*parts.span("fraction")), unit_ns, sign)
    return shape


def _clock_shape(shape: _Shape, parts: re.Match[str], day_first: bool) -> _Shape | None:
    def places(name: str) -> range:
        return range(*parts.span(name))

    if parts["date"]:
        sizes = len(parts["first"]), len(parts["last"])
        if max(sizes) != 4 or min(sizes) > 2 or not parts["hour"]:
            return None
        worth = (10_000, 100, 1) if sizes[0] == 4 else (1, 100, 10_000) if day_first else (100, 1, 10_000)
        for name, last_digit in zip(("first", "middle", "last"), worth, strict=True):
            shape.weigh(_DATE, places(name), last_digit)
    elif not parts["hour"] and not parts["fraction"]:
        return None  # hours and minutes, or minutes and seconds
    shape.weigh(*((_HOUR, places("hour"), 1) if parts["half"] else (_MICROS, places("hour"), HOUR)))
    shape.weigh(_MICROS, places("minute"), 60 * SECOND)
    shape.weigh_ns(places("second"), places("fraction"), _SECOND_NS)
    ahead = 1 if parts["zone"] == "+" else -1
    shape.weigh(_MICROS, places("zone_hour"), -ahead * HOUR)
    shape.weigh(_MICROS, places("zone_minute"), -ahead * 60 * SECOND)
    return shape._replace(half=(parts["half"] or "").upper())


def _calendar_shape(shape: _Shape, cell: str, digits: int) -> _Shape | None:
    places = [place for place, character in enumerate(cell) if character == "0"]
    lost_zeros = cell.isdigit() and len(places) < digits
    if len(places) != digits and not lost_zeros:
        return None
    shape.weigh(_MICROS, places[-5:], MILLISECOND)
    shape.weigh(_MICROS, places[-7:-5], 60 * SECOND)
    shape.weigh(_MICROS, places[-9:-7], HOUR)
    shape.weigh(_DATE, places[:-9], 1)
    return shape


def _unusual_time(cell: str, timing: Timing) -> int:
    """Exponents, thousands separators, a typeset minus sign, and what is no time at all."""
    text, tick_us = bare(cell).replace("\u2212", "-"), timing.tick_ns / 1000
    if timing.calendar_digits:
        raise unreadable("time", cell)
    if (parts := COUNT.fullmatch(text)) and parts["unit"]:
        ticks = float(text[: parts.start("unit")].replace(",", "."))
        tick_us = UNITS_NS.get(parts["unit"], 1000) / 1000
    else:
        ticks = parse_ticks(text, tick_us)
    return ticks_to_us(ticks, tick_us)


def ticks_to_us(ticks: float, tick_us: float) -> int:
    """Whole ticks are scaled apart from the fraction, which keeps its digits. An absurd time is beyond `LATEST_US`."""
    if abs(ticks) * tick_us > LATEST_US:
        return LATEST_US + 1
    return round(int(ticks) * tick_us) + round((ticks - int(ticks)) * tick_us)


def parse_ticks(cell: str, tick_us: float) -> float:
    text = _ungrouped(bare(cell), tick_us)
    if ISO_DATE.match(text):
        with contextlib.suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(text)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * (SECOND / tick_us)
    if not _NUMBER.fullmatch(text):
        raise unreadable("time", cell)
    ticks = float(text.replace(",", "."))
    if ticks and (shown := SCIENTIFIC.fullmatch(text)):
        last_digit = min(int(shown[2]) - len(shown[1] or ""), 20)
        if 10.0**last_digit * tick_us > MILLISECOND:
            raise CellError(f"a spreadsheet rounded the time to {quoted(text)}. {USE_THE_ORIGINAL}")
    if tick_us <= 1 and not ticks.is_integer():
        raise CellError(f"the time {quoted(text)} has a fraction, but its column counts microseconds or less")
    return ticks


def _ungrouped(text: str, tick_us: float) -> str:
    """Take out thousands separators, where they cannot be what is left of a decimal point."""
    if not (grouped := _GROUPED.fullmatch(text)):
        return text
    whole, mark, fraction = grouped.groups("")
    if mark in ".," and not fraction:
        several = whole.count(mark) > 1
        if tick_us > 1 and not several:
            return text
        if tick_us > 1:
            raise CellError(f"a spreadsheet lost the decimal point of the time {quoted(text)}. {USE_THE_ORIGINAL}")
        if not several:
            raise CellError(f"the time {quoted(text)} may have decimals or a thousands separator. {USE_THE_ORIGINAL}")
    return whole.replace(mark, "") + fraction
