"""How the columns are written, where only their first rows can tell. What they leave open is refused, not guessed."""

import itertools
import re
from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from canguard.core.frames import SECOND
from canguard.sources.damage import UnreadableLogError, printable
from canguard.sources.tables import names
from canguard.sources.tables.cells import USE_THE_ORIGINAL, as_integer, bare, plain
from canguard.sources.tables.clock import COUNTER_PERIOD
from canguard.sources.tables.dialect import Dialect
from canguard.sources.tables.identifiers import LARGEST_PGN
from canguard.sources.tables.layout import Notation, Timing
from canguard.sources.tables.payloads import byte_texts
from canguard.sources.tables.rows import NO_FRAME, Table
from canguard.sources.tables.settings import UNIT, UNITS_NS, Settings, span_ns
from canguard.sources.tables.times import CLOCK, COUNT, DAY, HOUR, read_times

_LONGEST_USUAL_GAP_S = 0.1
"""Frames follow each other faster than this, while in milliseconds even a full bus has larger gaps."""
_DATED_S = (9e8, 4.2e9)
"""From 1998 to 2103."""
_CALENDAR_PERIODS = {3: SECOND, 5: 60 * SECOND, 7: HOUR, 9: DAY}
_BRACKETED = re.compile(r"\((\d+[.,]?\d*)\)", re.ASCII)
_SURELY_HEX = re.compile(r"0x[0-9a-f]*|(?=\d*[a-f])[0-9a-f]+[hx]?", re.IGNORECASE)
_NAMED_UNIT = re.compile(
    rf".*?(?:time|stamps?|epoch|utc|offset|abs|rel|delta|diff|gap|elapsed|zeit)({UNIT})|(?:ts?|dt)?({UNIT})"
)


class Evidence:
    def __init__(self, table: Table, dialect: Dialect, settings: Settings, usual: Settings) -> None:
        self._table, self._dialect, self._settings, self._usual = table, dialect, settings, usual
        self.warnings: list[str] = []
        """What was concluded, though it could be otherwise."""

    def texts(self, column: int) -> list[str]:
        rows = (row for row in self._table.sample if -len(row) <= column < len(row))
        return [text for row in rows if (text := bare(row[column]))]

    def note(self, text: str) -> None:
        self.warnings.append(f"line {self._table.header.line + 1} onwards: {text}")

    def timing(self, column: int, channel: int | None) -> Timing:
        texts, digits = self.texts(column), self._dialect.calendar_digits(self._table)
        if digits:
            return Timing(calendar_digits=digits, period_us=_CALENDAR_PERIODS.get(digits, 0))
        clocks = [parts for text in texts if (parts := CLOCK.fullmatch(text))]
        clocks = clocks if 2 * len(clocks) > len(texts) else []  # the preamble of a second log may show one
        counts = [parts for text in texts if (parts := COUNT.fullmatch(text))]
        timing = Timing(day_first=self._is_day_first(column, clocks), brackets_negate=_brackets_negate(texts))
        has_own_unit = 2 * (len(clocks) + sum(bool(parts["unit"]) for parts in counts)) > len(texts)
        tick_ns = self._stated_tick_ns(column) or (timing.tick_ns if has_own_unit else 0)
        trial = replace(timing, tick_ns=tick_ns or _widest_tick_ns(counts))
        ticks = self._times(column, channel, trial) * 1000 / trial.tick_ns
        timing = replace(timing, are_gaps=self._are_gaps(column, ticks))
        timing = replace(timing, tick_ns=tick_ns or self._shown_tick_ns(column, ticks, timing.are_gaps))
        shows_fraction = any(parts["fraction"] and not _may_be_grouped(parts) for parts in counts)
        whole_ticks = timing.tick_ns <= 1000 and (self._dialect.counts_ticks or not (shows_fraction or has_own_unit))
        if timing.tick_ns == UNITS_NS["s"]:
            self._warn_of_whole_seconds(texts)
        return replace(timing, whole_ticks=whole_ticks, period_us=self._period_us(timing, clocks))

    def id_notation(self, column: int, standard: list[str]) -> Notation | None:
        """`standard` has the identifiers that are marked as having 11 bits."""
        too_large = sum(text.isdecimal() and len(text) < 5 and 800 <= int(text) <= 0x7FF for text in standard)
        return self._notation("id-base", column, self.texts(column), decimal_digits=9, for_decimal=too_large)

    def pgn_notation(self, column: int) -> Notation | None:
        texts = list(map(as_integer, self.texts(column)))
        too_large = sum(text.isdecimal() and len(text) < 9 and int(text, 16) > LARGEST_PGN for text in texts)
        return self._notation("id-base", column, texts, decimal_digits=9, for_decimal=too_large)

    def address_notation(self, columns: list[int], of_pgn: Notation) -> Notation:
        texts = [plain(text) for column in columns for text in self.texts(column)]
        if found := self._notation("address-base", columns[0], texts, decimal_digits=3):
            return found
        if any(text.isdigit() and len(text) > 1 for text in texts):
            other = "hex" if of_pgn is Notation.DECIMAL else "dec"
            self.note(f"addresses are read in the base of the PGN. If they are not, {_option(f'address-base={other}')}")
        return of_pgn

    def data_notation(self, columns: range, tail: int) -> Notation | None:
        if "data-base" in self._settings:
            return Notation(self._settings["data-base"])
        rows = (row[columns.start : min(columns.stop, len(row) - tail)] for row in self._table.sample)
        cells = [byte_texts(text) for row in rows for text in row if bare(text)]
        is_one_word = 2 * sum(len(texts) > 1 for texts in cells) <= len(cells)
        is_hex = self._usual.get("data-base") == "hex" or any(len(texts) == 1 and len(texts[0]) > 3 for texts in cells)
        if len(columns) == 1 and is_one_word and is_hex:
            return Notation.HEX
        return self._notation("data-base", columns.start, list(itertools.chain(*cells)), decimal_digits=3)

    def resolve(self, found: Notation | None, key: str, column: int) -> Notation:
        if found or key in self._usual:
            return found or Notation(self._usual[key])
        if not any(text.isdigit() for cell in self.texts(column) for text in byte_texts(cell)):
            return Notation.HEX
        raise self._unclear(column, "the number base", key, "hex", "dec")

    def _notation(
        self, key: str, column: int, texts: list[str], decimal_digits: int, for_decimal: int = 0
    ) -> Notation | None:
        """`decimal_digits` is more than the column could need in hex."""
        name = self._name(column)
        if key in self._settings:
            return Notation(self._settings[key])
        if "hex" in name or name.endswith("dec"):
            return Notation.HEX if "hex" in name else Notation.DECIMAL
        numbers = [text for text in (text.removesuffix("x") for text in texts) if text.isdigit()]
        long = sum(len(text) >= decimal_digits for text in numbers)
        padded = sum(1 < len(text) < decimal_digits and text[0] == "0" for text in numbers)
        for_hex = padded + sum(1 for text in texts if _SURELY_HEX.fullmatch(text))
        if for_hex == (for_decimal := for_decimal + long):
            return None
        return Notation.HEX if for_hex > for_decimal else Notation.DECIMAL

    def _name(self, column: int) -> str:
        header = self._table.header
        return header.names[column] if -len(header.names) <= column < len(header.names) else ""

    def _times(self, column: int, channel: int | None, timing: Timing) -> NDArray[np.float64]:
        """Those of the busiest channel, since each may have a clock of its own."""
        rows = self._table.sample_rows()
        time, good = read_times(rows, column, timing), ~rows.marked(NO_FRAME)
        good[list(rows.faults)] = False
        if channel is not None and good.any():
            codes = rows.distinct(channel)[0]
            good &= codes == Counter(codes[good].tolist()).most_common(1)[0][0]
        return time[good].astype(np.float64)

    def _are_gaps(self, column: int, ticks: NDArray[np.float64]) -> bool:
        """Gaps often fall, and by much. A clock falls when it wraps, and by little when frames are out of order."""
        if "times" in self._settings or re.fullmatch(names.GAP_TIME, self._name(column)):
            return self._settings.get("times", "gaps") == "gaps"
        if len(ticks) < 4 or ticks.min() < 0:
            return False
        before, after = ticks[1:-1], ticks[2:]
        steep_falls = np.count_nonzero(after < 0.9 * before)
        is_steady = len(after) > 8 and ticks[0] == 0 < ticks[1:].min() and ticks.max() < 1.25 * ticks[1:].min()
        if is_steady or (steep_falls > 1 and steep_falls * 8 > np.count_nonzero(after != before)):
            self.note(f"the times do not rise, and are read as gaps between frames. If not, {_option('times=clock')}")
            return True
        return False

    def _stated_tick_ns(self, column: int) -> int:
        if "unit" in self._settings or not (parts := _NAMED_UNIT.fullmatch(self._name(column))):
            return span_ns(self._settings.get("unit", ""))
        is_plural = self._table.header.cells[column].lower().replace(" ", "") in ("ts", "timestamps")
        return 0 if is_plural else UNITS_NS[parts[1] or parts[2]]

    def _shown_tick_ns(self, column: int, ticks: NDArray[np.float64], are_gaps: bool) -> int:
        if not len(ticks):
            return UNITS_NS["s"]
        has_fraction = bool((ticks % 1).any())
        gaps = ticks if are_gaps else np.abs(np.diff(ticks))
        is_busy = len(gaps) > 0 and np.median(gaps) < _LONGEST_USUAL_GAP_S
        for unit in ("s", "ms", "us", "ns"):
            is_dated = _DATED_S[0] < np.median(ticks) * UNITS_NS[unit] / UNITS_NS["s"] < _DATED_S[1]
            if is_dated and (unit != "s" or has_fraction or is_busy):
                return UNITS_NS[unit]
        if "unit" in self._usual or (has_fraction and is_busy):
            return span_ns(self._usual.get("unit", "s"))
        raise self._unclear(column, "the unit", "unit", "s", "ms", "us")

    def _period_us(self, timing: Timing, clocks: list[re.Match[str]]) -> int:
        if "wrap" in self._settings:
            return span_ns(self._settings["wrap"]) // 1000
        if clocks:
            runs_on = clocks[0]["date"] or not self._dialect.shows_time_of_day(self._table)
            return 0 if runs_on else DAY if clocks[0]["hour"] else HOUR
        return COUNTER_PERIOD if timing.tick_ns == UNITS_NS["us"] else 0

    def _is_day_first(self, column: int, clocks: list[re.Match[str]]) -> bool:
        dates = [parts for parts in clocks if parts["date"] and len(parts["last"]) == 4]
        if "dates" in self._settings or not dates:
            return self._settings.get("dates") != "mdy"
        if any(int(parts["middle"]) > 12 for parts in dates):
            return False
        if any(int(parts["first"]) > 12 or parts["mark"] == "." for parts in dates):
            return True
        raise self._unclear(column, "the order of day and month", "dates", "dmy", "mdy")

    def _warn_of_whole_seconds(self, texts: list[str]) -> None:
        numbers = [time for time in texts if time[:1].isdigit()]
        whole = all(time.isdigit() or ((parts := CLOCK.fullmatch(time)) and not parts["fraction"]) for time in numbers)
        if whole and len(set(numbers)) < len(numbers):
            self.note(
                "the times are whole seconds, as a spreadsheet rounds them, so the timing of frames is lost. "
                f"{USE_THE_ORIGINAL}"
            )

    def _unclear(self, column: int, what: str, key: str, *choices: str) -> UnreadableLogError:
        header = self._table.header
        has_name = bool(self._name(column))
        name = f'"{shown(header.cells[column])}"' if has_name else str(column + (column >= 0))
        options = _option(*(f"{key}={choice}" for choice in choices))
        return UnreadableLogError(
            f"line {header.line + (not has_name)}: {what} of column {name} is unclear. To settle it, {options}."
        )


def _option(*settings: str) -> str:
    return f"give {' or '.join(settings)} in --format"


def shown(name: str) -> str:
    return printable(name[:40].encode())


def _brackets_negate(texts: list[str]) -> bool:
    """candump puts every time in brackets, and accountants the negative ones, which come first and shrink."""
    found = [float(parts[1].replace(",", ".")) for text in texts if (parts := _BRACKETED.fullmatch(text))]
    return len(found) > 1 and found[0] > found[-1] and found == sorted(found, reverse=True)


def _may_be_grouped(count: re.Match[str]) -> bool:
    return len(count["fraction"]) == 3 and 0 < len(count["whole"].lstrip("0")) <= 3


def _widest_tick_ns(counts: list[re.Match[str]]) -> int:
    """A unit in which numbers of unknown unit neither overflow nor lose their fractions."""
    digits = sorted(len(parts["whole"]) for parts in counts)[len(counts) // 2] if counts else 0
    return UNITS_NS["s" if digits < 10 else "ms" if digits < 13 else "us" if digits < 16 else "ns"]
