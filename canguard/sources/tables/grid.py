"""Kernels that find the cells of a block of lines, and the distinct ones in a column. The text ends in a line feed."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import inlined, kernel
from canguard.sources.fields import LINE_FEED, SPACE, Bytes, after_blanks, byte, hex_digit, word_end
from canguard.sources.lines import MAX_LINE_BYTES

Indices: TypeAlias = NDArray[np.uint32]

_QUOTE = ord('"')
_MAY_OPEN = np.array([code in b' "' for code in range(256)])
_BLANK = np.array([code in b" \t\r" for code in range(256)])
WIDEST_ROW = MAX_LINE_BYTES + 1
"""In cells. A line that has more is too long anyway."""
_FEW = 16
"""Among so few distinct cells, the next is most likely the same as the last."""
AS_WRITTEN = np.arange(256, dtype=np.uint8)
DIGITS_ALIKE = np.frombuffer(bytes.maketrans(b"123456789", b"0" * 9), np.uint8).copy()


class Grid(NamedTuple):
    """The cells of all rows lie end to end. Cell 0 is empty, and stands for those that a row lacks."""

    text: Bytes
    starts: Indices
    ends: Indices
    first: Indices
    """The first cell of each row."""
    widths: Indices
    """0 for a row that holds nothing."""


@inlined
def cell_at(grid: Grid, row: int, column: int) -> tuple[int, int]:
    """Where a cell starts and ends. A negative column counts from the end of its row."""
    width = np.int64(grid.widths[np.uint64(row)])
    place = column + width if column < 0 else column
    cell = np.uint64(grid.first[np.uint64(row)] + place if 0 <= place < width else 0)
    return np.int64(grid.starts[cell]), np.int64(grid.ends[cell])  # type: ignore[return-value]


@kernel
def split_delimited(grid: Grid, line_ends: Indices, delimiter: int) -> tuple[int, int]:
    """Fill the grid, and return the counts of rows and cells. A stray quote ends with its line."""
    text, at, row, cell = grid.text, 0, 0, 1
    while at < len(text) and row < len(line_ends) and cell + WIDEST_ROW < len(grid.starts):
        first, filled, code = cell, 0, 0
        while code != LINE_FEED:
            start, code = at, byte(text, at)
            if _MAY_OPEN[code]:
                start, at = _opened(text, at)
                code = byte(text, at)
            end, is_quoted = at, code == _QUOTE
            while code != delimiter and code != LINE_FEED:
                at += 1
                code = byte(text, at)
            if not is_quoted:
                end = at
            while end > start and _BLANK[byte(text, end - 1)]:
                end -= 1
            grid.starts[np.uint64(cell)], grid.ends[np.uint64(cell)] = start, end
            filled |= end - start
            cell += cell - first < WIDEST_ROW
            at += 1
        grid.first[row], grid.widths[row], line_ends[row] = first, cell - first if filled else 0, at
        row += 1
    return row, cell


@inlined
def _opened(text: Bytes, at: int) -> tuple[int, int]:
    """Return where the content of a cell starts, and its closing quote if it has one, else that start again."""
    while byte(text, at) == SPACE:
        at += 1
    if byte(text, at) != _QUOTE:
        return at, at
    start = at = after_blanks(text, at + 1)
    while byte(text, at) != LINE_FEED and (byte(text, at) != _QUOTE or byte(text, at + 1) == _QUOTE):
        at += 2 if byte(text, at) == _QUOTE else 1
    return start, at


@kernel
def split_words(grid: Grid, line_ends: Indices, flags_column: int) -> tuple[int, int]:
    """Split at blanks. The cell of flags takes all the words up to the next number, which may be none."""
    text, at, row, cell = grid.text, 0, 0, 1
    while at < len(text) and row < len(line_ends) and cell + WIDEST_ROW < len(grid.starts):
        first = cell
        at = after_blanks(text, at)
        while byte(text, at) != LINE_FEED:
            start = end = at
            if cell - first != flags_column:
                end = word_end(text, at + 1)
                at = after_blanks(text, end)
            else:
                while byte(text, at) != LINE_FEED and hex_digit(text, at) > 9:
                    end = word_end(text, at + 1)
                    at = after_blanks(text, end)
            grid.starts[np.uint64(cell)], grid.ends[np.uint64(cell)] = start, end
            cell += cell - first < WIDEST_ROW
        at += 1
        grid.first[row], grid.widths[row], line_ends[row] = first, cell - first, at
        row += 1
    return row, cell


@kernel
def number_cells(grid: Grid, column: int, seen_as: Bytes, codes: Indices, examples: Indices, slots: Indices) -> int:
    """Give equal cells of a column one code, note the first row with each, and return how many there are.

    `slots` is a zeroed hash table, whose size is a power of two above the count of rows.
    """
    text, count, code, last_start, last_end = grid.text, 0, 0, 0, -1
    for row in range(len(codes)):
        start, end = cell_at(grid, row, column)
        if count > _FEW or not _are_alike(text, start, end, last_start, last_end, seen_as):
            digest = 0
            for at in range(start, end):
                digest = (digest * 33 + seen_as[byte(text, at)]) & 0xFFFFFFFF
            slot = np.uint64((digest * 0x61C88647 >> 20) & (len(slots) - 1))
            while True:
                if slots[slot] == 0:
                    examples[count] = row
                    count += 1
                    slots[slot] = count
                code = slots[slot] - 1
                last_start, last_end = cell_at(grid, examples[code], column)
                if _are_alike(text, start, end, last_start, last_end, seen_as):
                    break
                slot = np.uint64((np.int64(slot) + 1) & (len(slots) - 1))
        codes[row] = code
    return count


@inlined
def _are_alike(text: Bytes, start: int, end: int, other_start: int, other_end: int, seen_as: Bytes) -> bool:
    if end - start != other_end - other_start:
        return False
    while start < end and seen_as[byte(text, start)] == seen_as[byte(text, other_start)]:
        start, other_start = start + 1, other_start + 1
    return start == end
