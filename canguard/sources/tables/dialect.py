"""What the description of a tool's table can say."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from canguard.sources.tables.cells import as_integer
from canguard.sources.tables.header import DELIMITERS, Header
from canguard.sources.tables.marks import Marker, words
from canguard.sources.tables.rows import Rows, Table


class Content(NamedTuple):
    """What each row holds, beside its marks and its channel."""

    time: NDArray[np.int64]
    can_id: NDArray[np.int64]
    length: NDArray[Any]
    data: NDArray[np.uint8]


Assembler: TypeAlias = Callable[[Rows, NDArray[np.int64]], Content]
"""Given rows that each hold one field, and their times, puts each frame in the row that ends it."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Dialect:
    """All that is left out follows from the names of the columns and from the first rows."""

    name: str
    expected: str
    """Completes "no line is ..."."""

    # How it is known
    header: str | Callable[[Header], bool] = ""
    """Names that its header has, or a test."""
    row: str = ""
    """For a table without a header, a pattern for the start of a row whose cells are joined by commas."""
    row_delimiters: str = DELIMITERS
    title: str = ""
    """A pattern for a line that only this tool writes."""
    needs_title: bool = False
    """Its header could be anyone's."""

    # How it is written
    settings: str = ""
    """As `--format` takes them."""
    stated: Callable[[Table], str] = lambda table: ""
    """Settings that differ from file to file."""
    usual: str | Callable[[Table], str] = ""
    """Settings that hold unless the rows show otherwise."""
    types: Marker = field(default_factory=words)
    """For a column that names the type of each row."""
    markers: Mapping[str, Marker] = field(default_factory=dict)
    """By the name or number of a column, which may be missing."""
    remarks: str = ""
    """A pattern for the start of lines that are no frames."""
    modes: str = ""
    """A pattern for lines that say how the rows are written, and so must not change."""
    start: Callable[[str], int | None] = lambda line: None
    """The start of a recording, from the line that gives it."""
    only_start: Callable[[Table], int | None] = lambda table: None
    """The same, where it takes more than one line."""
    shows_time_of_day: Callable[[Table], bool] = lambda table: True
    """Otherwise hours, minutes and seconds count from the start."""
    calendar_digits: Callable[[Table], int] = lambda table: 0
    counts_ticks: bool = False
    """Its times never have a fraction."""

    # For what no description can say
    repairer: Callable[[Table], Callable[[Rows], None]] | None = None
    """Rewrites, marks or refuses rows before they are converted."""
    assembler: Callable[[Table], Assembler | None] | None = None


def joined(cells: list[str]) -> str:
    """A row as `Dialect.row` sees it."""
    return ",".join(cell.replace(",", ".") for cell in (*cells[:1], *map(as_integer, cells[1:])))
