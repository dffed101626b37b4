"""The line that names a table's columns, whatever delimiter, quoting and code page it was saved with."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass

from canguard.sources.lines import MAX_LINE_BYTES, decode_line

MAX_LINES_ABOVE_HEADER = 500
"""Vehicle Spy lists about 100 networks there."""
MAX_COLUMNS = 256
"""The names of any further ones are ignored."""
BLANKS = " "
"""As a delimiter, any run of spaces and tabs."""
DELIMITERS = f",;\t|{BLANKS}"

_NOT_IN_NAMES = re.compile(r"[\W_]+")
_WORD = re.compile(r"<[^<>]+>|[^\s*]+(?: [(\[]\w+[)\]])?")
"""A name between blanks: `Time`, `Time (ms)`, or BUSMASTER's `<CAN ID>`."""
_STARTS_WITH_NUMBER = re.compile(r"[\s\"',;|(+-]*\d")


@dataclass(frozen=True, slots=True)
class Header:
    line: int
    """In a table without a header, the line before its first row."""
    delimiter: str
    cells: list[str]
    """Empty in a table without a header."""
    names: list[str]
    """The cells in lower case, without spaces and punctuation."""

    def column(self, *names: str) -> int | None:
        """The column with the first of these names that occurs."""
        return next((self.names.index(name) for name in names if name in self.names), None)

    def has(self, names: str) -> bool:
        return all(name in self.names for name in names.split())


def head_lines(head: bytes) -> list[str]:
    """The lines at the start of a file in which its header may be. The last may be only part of a line."""
    lines = head.replace(b"\r", b"\n") if b"\n" not in head else head
    return [decoded(line) for line in lines.split(b"\n", MAX_LINES_ABOVE_HEADER + 1)[: MAX_LINES_ABOVE_HEADER + 1]]


def as_headers(number: int, line: str, delimiters: str = DELIMITERS) -> Iterator[Header]:
    """The ways to take a line for a header."""
    if len(line) > MAX_LINE_BYTES or _STARTS_WITH_NUMBER.match(line):
        return
    for delimiter in delimiters:
        cells = _WORD.findall(line) if delimiter == BLANKS else split(line, delimiter)
        if len(cells) > 1:
            yield Header(number, delimiter, cells[:MAX_COLUMNS], names_of(cells[:MAX_COLUMNS]))


def names_of(cells: list[str]) -> list[str]:
    return [_NOT_IN_NAMES.sub("", cell.replace("µ", "u").replace("μ", "u")).lower() for cell in cells]


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == BLANKS:
        return line.split()
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def decoded(text: bytes) -> str:
    """Each line or cell has its own chance to be UTF-8. One that is too long stays too long."""
    if len(text) > MAX_LINE_BYTES:
        return text[: MAX_LINE_BYTES + 1].decode("latin-1")
    return decode_line(text).removeprefix("\ufeff")
