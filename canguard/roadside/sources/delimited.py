"""CSV with any usual separator, and perhaps a title above the header."""

from __future__ import annotations

import csv
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from canguard.roadside.sources.accuracies import ROLES
from canguard.roadside.sources.columns import find_columns, missing_roles, require_columns
from canguard.roadside.sources.records import Cells, Shape
from canguard.roadside.sources.text import Lines, numbered_lines
from canguard.sources.damage import Damage

SEPARATORS = ",;\t| "
TITLE_LINES = 100
MAX_HEADER_LENGTH = 20_000
LINES_IN_A_CELL = 10


class Header(NamedTuple):
    line: int
    separator: str
    names: list[str]

    @property
    def is_complete(self) -> bool:
        return not missing_roles(find_columns(self.names))

    @property
    def is_about_vehicles(self) -> bool:
        """A table of CAN frames has a time and an id too."""
        return bool(find_columns(self.names).keys() & {"latitude", "longitude", "speed"}) and self.separator != " "


def find_header(head: bytes) -> Header:
    """The line that names most of the columns that are needed."""
    lines = list(itertools.islice(itertools.chain.from_iterable(numbered_lines(iter([head]))), TITLE_LINES))
    candidates = [
        Header(number, separator, [name.strip() for name in _split(line.lstrip("#"), separator) or ()])
        for number, line in lines
        for separator in SEPARATORS
        if len(line) < MAX_HEADER_LENGTH
    ]

    def merit(header: Header) -> tuple[int, bool]:
        return -len(missing_roles(find_columns(header.names))), len(header.names) > 1 and header.separator != " "

    header = max(candidates, key=merit, default=Header(0, ",", []))
    below = next((line for line in lines if line[0] > header.line), None)
    return _with_units(header, *below) if below else header


def _with_units(header: Header, number: int, line: str) -> Header:
    """Join the line under the header to it, if that is a row of units."""
    units = [cell.strip() for cell in _split(line, header.separator) or ()]
    if len(units) != len(header.names) or any(map(str.isdigit, line)):
        return header
    names = [f"{name} ({unit})" for name, unit in zip(header.names, units, strict=True)]
    known = {column.position for column in find_columns(names).values() if column.factor and units[column.position]}
    if not known:
        return header
    return Header(
        number, header.separator, [names[at] if at in known else name for at, name in enumerate(header.names)]
    )


def read(chunks: Iterator[bytes], header: Header, shape: Shape, damage: Damage) -> Iterator[Cells]:
    needed = max(column.position for role, column in require_columns(header.names).items() if role not in ROLES) + 1
    shape.header, shape.separator = header.names, header.separator
    width = len(header.names)
    for lines in _cut_outside_quotes(numbered_lines(chunks)):
        cells = Cells()
        for number, row in _rows([line for line in lines if line[0] > header.line], header):
            if row is None:
                damage.skip(f"line {number}", "a quotation mark is not closed")
            elif not "".join(row).strip() or (row[0].strip() == header.names[0] and row[1:2] == header.names[1:2]):
                continue  # an empty row, or the header of a file that was appended
            elif header.names[0] == "timestep_time" and not "".join(row[1:]):
                continue  # SUMO's step without vehicles
            elif len(row) >= needed and not "".join(row[width:]).strip():
                cells.add(number, row if len(row) == width else (row + [""] * width)[:width])
            elif not row[0].startswith("#"):
                damage.skip(f"line {number}", f"expected {width} cells, found {len(row)}")
        yield cells


def _cut_outside_quotes(blocks: Iterator[Lines]) -> Iterator[Lines]:
    carried: Lines = []
    for block in blocks:
        lines = carried + block
        odd = [index for index, (_, line) in enumerate(lines) if line.count('"') % 2]
        cut = odd[-1] if len(odd) % 2 and odd[-1] >= len(lines) - LINES_IN_A_CELL else len(lines)
        yield lines[:cut]
        carried = lines[cut:]
    yield carried


def _rows(lines: Lines, header: Header) -> Iterator[tuple[int, list[str] | None]]:
    """Line by line, so that a stray quotation mark costs one row and not the rest of the file."""
    taken = 0
    for index, (number, line) in enumerate(lines):
        if index < taken:
            continue
        row = _split(line, header.separator)
        if row is None:
            for end in range(index + 2, index + LINES_IN_A_CELL + 1):
                joined = _split("\n".join(text for _, text in lines[index:end]), header.separator)
                if joined and len(joined) == len(header.names):
                    row, taken = joined, end
                    break
        yield number, row


def _split(line: str, separator: str) -> list[str] | None:
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    try:
        strict = line.count('"') % 2 == 1  # otherwise a blank after a closing mark would be refused
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=strict))
    except csv.Error:
        return None
