"""From a dialect, the user's settings and a table's header to its layout."""

import contextlib
import re

from canguard.core.frames import ERROR, EXTENDED, FD, REMOTE
from canguard.sources.damage import Damage, UnreadableLogError
from canguard.sources.tables import cells, marks, names
from canguard.sources.tables.dialect import Dialect
from canguard.sources.tables.evidence import Evidence, shown
from canguard.sources.tables.header import BLANKS, MAX_COLUMNS, names_of
from canguard.sources.tables.identifiers import FIRST_BROADCAST_FORMAT, USUAL_PRIORITY
from canguard.sources.tables.layout import Group, Layout, Notation
from canguard.sources.tables.marks import Marker
from canguard.sources.tables.rows import CellError, Table
from canguard.sources.tables.settings import EXAMPLE, J1939_PARTS, Settings, parse_settings

COLUMN_NUMBERS = re.compile(r"(-?\d{1,3})(?:(-)(\d{1,3})?)?", re.ASCII)
"""`3`, `-1` for the last, or for data `3-10` and `3-`."""

_FLAGS = {
    "extended": marks.flag(EXTENDED, marks.STANDARD),
    "remote": marks.flag(REMOTE),
    "error": marks.flag(ERROR),
    "fd": marks.flag(FD),
}
_MAY_BE_EMPTY = ("comment", "ascii")
_LISTED_COLUMNS = 8
_WHAT = {"id": "a CAN identifier", "data": "the data bytes", "time": "the time", "source": "the source address"}


def layout_of(table: Table, dialect: Dialect, own: Settings, damage: Damage) -> Layout:
    """The user's `own` settings come first, then what the file states, then what its tool always does."""
    settings = parse_settings(dialect.settings) | parse_settings(dialect.stated(table)) | own
    usual = dialect.usual(table) if callable(dialect.usual) else dialect.usual
    evidence = Evidence(table, dialect, settings, parse_settings(usual))
    layout = _Columns(table, dialect, settings, evidence).layout()
    damage.warnings += evidence.warnings
    return layout


class _Columns:
    def __init__(self, table: Table, dialect: Dialect, settings: Settings, evidence: Evidence) -> None:
        self._table, self._header, self._dialect = table, table.header, dialect
        self._settings, self._evidence = settings, evidence
        self._first_after_data = MAX_COLUMNS
        self._tail = 0

    def layout(self) -> Layout:
        evidence, is_j1939 = self._evidence, self._has_parts_of_identifier()
        self._required("pgn" if is_j1939 else "id")
        data = self._data()
        time, channel, markers = self._required("time"), self._optional("channel"), self._markers()
        timing = evidence.timing(time, channel)
        column = self._required("pgn" if is_j1939 else "id")
        found = (
            evidence.pgn_notation(column) if is_j1939 else evidence.id_notation(column, self._standard(column, markers))
        )
        id_notation = evidence.resolve(found, "id-base", column)
        single = [time, column, channel, self._optional("length"), self._optional("dlc")]
        tail = max(self._tail, -min(each or 0 for each in single)) if len(data) > 1 else 0
        return Layout(
            time=time,
            timing=timing,
            can_id=self._group(id_notation) if is_j1939 else column,
            id_notation=id_notation,
            data=data,
            data_notation=evidence.resolve(evidence.data_notation(data, tail), "data-base", data.start),
            tail=tail,
            length=self._optional("length"),
            dlc=self._optional("dlc"),
            channel=channel,
            markers=markers,
        )

    def _has_parts_of_identifier(self) -> bool:
        """Beside a PGN, a column "ID" of short numbers only counts the rows."""
        if "id" in self._settings or any(part in self._settings for part in J1939_PARTS):
            return "id" not in self._settings
        if not self._found("pgn") or not (identifiers := self._found("id")):
            return bool(self._found("pgn"))
        texts = self._evidence.texts(identifiers[0])
        return bool(self._found("source")) and all(text.isdigit() and len(text) < 7 for text in texts)

    def _group(self, notation: Notation) -> Group:
        pgn, source = self._required("pgn"), self._required("source")
        priority, destination = self._optional("priority"), self._optional("destination")
        addressed = []
        for text in set(self._evidence.texts(pgn)):
            with contextlib.suppress(CellError):
                if (number := cells.number("PGN", text, notation.base)) >> 8 & 0xFF < FIRST_BROADCAST_FORMAT:
                    addressed.append(number)
        holds_destination = any(number & 0xFF for number in addressed)
        if priority is None:
            self._evidence.note(f"no column holds the priority, so every identifier is given {USUAL_PRIORITY}")
        if destination is None and not holds_destination:
            self._evidence.note("no column holds the destination, so every frame is taken as sent to all")
        addresses = [column for column in (source, destination) if column is not None]
        return Group(
            pgn, source, priority, destination, self._evidence.address_notation(addresses, notation), holds_destination
        )

    def _data(self) -> range:
        header, given = self._header, self._settings.get("data", "")
        if (numbers := COLUMN_NUMBERS.fullmatch(given)) and numbers[2]:
            if not (columns := range(int(numbers[1]) - 1, int(numbers[3] or MAX_COLUMNS))) or columns.start < 0:
                raise UnreadableLogError(
                    f"data={given} names no columns. Give the first and the last, as in {EXAMPLE}."
                )
            return columns
        spread = names.byte_columns(header)
        if not spread or (given and self._required("data") != spread.start):
            column = self._required("data")
            if column < 0 or not self._runs_on(column):
                return range(column, column + 1)
            spread = range(column, column + 1)
        after = [name for name in header.names[spread.stop :] if name and name not in _MAY_BE_EMPTY]
        if header.delimiter == BLANKS:  # a missing byte leaves no cell, so what follows is counted from the end
            self._first_after_data, self._tail = spread.stop, len(after)
        elif any(header.names[spread.stop :]):
            return spread
        return range(spread.start, MAX_COLUMNS)  # the bytes of CAN FD run on past the last name

    def _runs_on(self, column: int) -> bool:
        """Whether one name stands over a cell for each byte."""
        if not self._header.names or (self._header.delimiter != BLANKS and any(self._header.names[column + 1 :])):
            return False
        rows = [row[column:] for row in self._table.sample if len(row) > column and row[column]]
        short = [row for row in rows if len(row[0].removeprefix("0x")) <= 3]
        return 2 * len(short) >= len(rows) and (self._header.delimiter == BLANKS or any(any(row[1:]) for row in short))

    def _markers(self) -> tuple[tuple[int, Marker], ...]:
        found = dict.fromkeys(names.matches(self._header, names.TYPES), self._dialect.types)
        if "type" in self._settings:
            found[self._required("type")] = self._dialect.types
        found |= {column: marker for part, marker in _FLAGS.items() if (column := self._optional(part)) is not None}
        for name, marker in self._dialect.markers.items():
            if (column := self._named(name)) is not None:
                found[column] = marker
        return tuple((self._from_end(column), marker) for column, marker in found.items())

    def _standard(self, column: int, markers: tuple[tuple[int, Marker], ...]) -> list[str]:
        if "id-base" in self._settings:
            return []
        rows = self._table.sample_rows()
        for each, marker in markers:
            rows.mark(rows.numbers(each, marker))
        return rows.column(column, rows.marked(marks.STANDARD).nonzero()[0])

    def _found(self, part: str) -> list[int]:
        if part not in self._settings:
            return names.columns_of(self._header, part)
        if (column := self._named(given := self._settings[part])) is None:
            raise UnreadableLogError(
                f'{self._place}there is no column "{shown(given)}" for {part}= ({self._listed([])}).'
            )
        return [column]

    def _named(self, name: str) -> int | None:
        if (numbers := COLUMN_NUMBERS.fullmatch(name)) and not numbers[2]:
            return int(name) - (int(name) > 0)
        return self._header.cells.index(name) if name in self._header.cells else self._header.column(*names_of([name]))

    def _optional(self, part: str) -> int | None:
        return self._from_end(columns[0]) if (columns := self._found(part)) else None

    def _from_end(self, column: int) -> int:
        after = column - self._first_after_data
        return after - self._tail if 0 <= after < self._tail else column

    def _required(self, part: str) -> int:
        if len(columns := self._found(part)) == 1:
            return self._from_end(columns[0])
        what = _WHAT.get(part, f"the {part}")
        if columns:
            cause = (
                f"several columns may hold {what} ({self._listed(columns)}). Choose one with {part}=NAME in --format"
            )
        else:
            cause = f"no column holds {what} ({self._listed([])}). Raw frames are needed. If it has them, name their "
            cause += f"columns, as in {EXAMPLE}"
        raise UnreadableLogError(f"{self._place}{cause}.")

    @property
    def _place(self) -> str:
        return f"line {self._header.line + (not self._header.cells)}: "

    def _listed(self, columns: list[int]) -> str:
        found = [self._header.cells[column] for column in columns] or list(filter(None, self._header.cells))
        listed = ", ".join(map(shown, found[:_LISTED_COLUMNS])) + ", ..." * (len(found) > _LISTED_COLUMNS)
        return f"found: {listed}" if found else "there is no header"
