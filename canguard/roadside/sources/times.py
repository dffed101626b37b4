"""The time column, however it is spelled, in microseconds."""

from __future__ import annotations

import contextlib
import re
import statistics
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime

from canguard.core.frames import SECOND
from canguard.sources.damage import UnreadableLogError
from canguard.sources.tables.cells import quoted, unreadable
from canguard.sources.tables.rows import CellError
from canguard.sources.tables.times import DAY, LATEST_US, parse_ticks, ticks_to_us

EPOCH_TICKS_US = ((1e17, 1e-3), (1e14, 1.0), (1e11, 1e3))
"""A number above the first is too large for any coarser unit than the second."""
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

_MOMENT = re.compile(
    r"(?P<date>.*?)[T_,\s]*(?<!\d)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?:Z|UTC|GMT)?\s*(?:(?P<sign>[-+])(?P<zone>\d\d?):?(?P<zone_minute>\d\d)?)?",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\b")
_COMPACT = re.compile(r"20\d\d[01]\d[0-3]\dT[0-2]\d[0-5]\d[0-5]\d")
_LONGEST = 64


class Clock:
    """Reads the times of one file. The first rows settle the unit, and whether day or month comes first."""

    def __init__(self, sample: Sequence[str], tick_us: float | None) -> None:
        self._tick_us = tick_us or _tick_by_size(sample)
        self._day_first = _day_comes_first(sample)
        self._time_of_day: int | None = None

    def read(self, cell: str) -> int:
        if len(cell) > _LONGEST:
            raise unreadable("time", cell)
        cell = unicodedata.normalize("NFKC", cell)
        if ":" in cell or _COMPACT.match(cell):
            try:
                return self._moment(cell)
            except (ValueError, OverflowError):
                raise unreadable("time", cell) from None
        ticks = parse_ticks(cell, self._tick_us)
        if (time := ticks_to_us(ticks, self._tick_us)) > LATEST_US:
            raise CellError(f"the time {quoted(cell)} is centuries away")
        return time

    def _moment(self, cell: str) -> int:
        with contextlib.suppress(ValueError):
            return _microseconds(datetime.fromisoformat(cell))
        if not (parts := _MOMENT.fullmatch(cell)):
            raise ValueError(cell)
        hour, minute = int(parts["hour"]), int(parts["minute"])
        if parts["half"]:
            hour = hour % 12 + 12 * (parts["half"].lower() == "p")
        if hour > 23 or minute > 59:
            raise ValueError(cell)
        zone = int(f"{parts['sign'] or '+'}1") * (int(parts["zone"] or 0) * 60 + int(parts["zone_minute"] or 0))
        time = round(((hour * 60 + minute - zone) * 60 + float((parts["second"] or "0").replace(",", "."))) * SECOND)
        if parts["date"]:
            return _microseconds(self._date(parts["date"])) + time
        if self._time_of_day is not None:  # no date tells that midnight has passed
            time += round((self._time_of_day - time) / DAY) * DAY
        self._time_of_day = time
        return time

    def _date(self, text: str) -> datetime:
        numbers = [int(number) for number in re.findall(r"\d+", text)]
        named = [MONTHS.index(word[:3]) + 1 for word in re.findall("[a-z]+", text.lower()) if word[:3] in MONTHS]
        if named:
            (day, year), month = numbers[::-1] if numbers and numbers[0] > 31 else numbers, named[0]
        elif not _YEAR_LAST.fullmatch(text):
            year, month, day = numbers
        elif self._day_first:
            day, month, year = numbers
        else:
            month, day, year = numbers
        return datetime(year + 2000 * (year < 100), month, day)


def _microseconds(moment: datetime) -> int:
    return round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * SECOND)


def _tick_by_size(sample: Sequence[str]) -> float:
    sizes = []
    for cell in sample[:101]:
        for tick_us in (SECOND, 1):  # separators of thousands are only read as such in a fine unit
            with contextlib.suppress(CellError):
                sizes.append(0 if ":" in cell else parse_ticks(cell, tick_us))
                break
    size = statistics.median_low(sizes or [0])
    return next((tick_us for least, tick_us in EPOCH_TICKS_US if size > least), SECOND)


def _day_comes_first(sample: Sequence[str]) -> bool:
    dates = [date for cell in sample if ":" in cell and (date := _YEAR_LAST.match(cell))]
    for_day = sum(date[2] == "." or int(date[1]) > 12 for date in dates)
    for_month = sum(int(date[3]) > 12 for date in dates)
    if for_day == for_month and (unclear := next((date for date in dates if int(date[1]) != int(date[3])), None)):
        raise UnreadableLogError(
            f"the date {quoted(unclear[0])} may have the day or the month first. Write dates as year-month-day."
        )
    return for_day >= for_month
