"""Kernels for the cells that differ in every row: times and data. They leave what is unusual to Python."""

import string

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import inlined, kernel
from canguard.sources.fields import BAD, NOT_HEX, UPPER_CASE, Bytes, byte, hex_digit
from canguard.sources.tables.grid import Grid, Indices, cell_at

_ZERO, _X, _PADDING = b"0X="
_SEPARATES = np.array([code in b" ,;:[]" for code in range(256)])
_BASE64 = np.array(
    [f"{string.ascii_uppercase}{string.ascii_lowercase}{string.digits}+/".find(chr(c)) for c in range(256)]
)


@kernel
def weigh_digits(grid: Grid, column: int, shapes: Indices, weights: NDArray[np.int64], sums: NDArray[np.int64]) -> None:
    """Sum the digits of each cell, each by the weight that its place has in a cell of that shape."""
    for row in range(len(sums)):
        start, end = cell_at(grid, row, column)
        total, shape = 0, shapes[row]
        for place in range(min(end - start, weights.shape[1])):
            total += (byte(grid.text, start + place) - _ZERO) * weights[shape, np.uint64(place)]
        sums[row] = total


@kernel
def spread_bytes(
    grid: Grid,
    first: int,
    stop: int,
    tail: int,
    base: int,
    data: Bytes,
    held: NDArray[np.int64],
    odd: NDArray[np.bool_],
) -> None:
    """Read a byte from each cell, up to the first that holds none. A row is odd if more than empty cells follow."""
    text = grid.text
    for row in range(len(held)):
        count = 0
        for column in range(first, min(stop, grid.widths[row] - tail)):
            start, end = cell_at(grid, row, column)
            if start == end:
                continue
            value = _one_byte(text, start, end, base)
            if value == BAD or count != column - first:
                odd[row] = True
                break
            if count < data.shape[1]:
                data[row, np.uint64(count)] = value
            count += 1
        held[row] = count


@kernel
def packed_bytes(
    grid: Grid, column: int, base: int, data: Bytes, held: NDArray[np.int64], odd: NDArray[np.bool_]
) -> None:
    """Read cells such as `0A 1B`, `0x0A1B` and `[10, 27]`."""
    text = grid.text
    for row in range(len(held)):
        start, end = cell_at(grid, row, column)
        at, count = start, 0
        while at < end and not odd[row]:
            stop = at
            while stop < end and not _SEPARATES[byte(text, stop)]:
                stop += 1
            is_alone, size = stop - at == end - start, stop - at
            if base == 16 and (size > 2 or is_alone):
                at += 2 * _has_prefix(text, at, stop)
                size = 2 if is_alone or stop - at > 1 else 1
            while at < stop:
                value = _one_byte(text, at, at + size, base) if at + size <= stop else BAD
                odd[row] |= value == BAD
                if count < data.shape[1]:
                    data[row, np.uint64(count)] = value & 0xFF
                count += 1
                at += size
            at = stop + 1
        held[row] = count


@kernel
def base64_bytes(grid: Grid, column: int, data: Bytes, held: NDArray[np.int64], odd: NDArray[np.bool_]) -> None:
    text = grid.text
    for row in range(len(held)):
        start, end = cell_at(grid, row, column)
        if (end - start) % 4 or end == start:
            odd[row] = end > start
            continue
        padding = (byte(text, end - 1) == _PADDING) * (1 + (byte(text, end - 2) == _PADDING))
        count, place, faults = (end - start) // 4 * 3 - padding, 0, 0
        for at in range(start, end, 4):
            group = 0
            for offset in range(4):
                group = group << 6 | (_BASE64[byte(text, at + offset)] if at + offset < end - padding else 0)
            faults |= group
            for offset in range(3):
                if place < min(count, data.shape[1]):
                    data[row, np.uint64(place)] = group >> 16 - 8 * offset & 0xFF
                place += 1
        held[row], odd[row] = count, faults < 0


@inlined
def _has_prefix(text: Bytes, start: int, end: int) -> bool:
    return end - start >= 2 and byte(text, start) == _ZERO and byte(text, start + 1) & UPPER_CASE == _X


@inlined
def _one_byte(text: Bytes, start: int, end: int, base: int) -> int:
    if end - start == 2 and base == 16:
        high, low = hex_digit(text, start), hex_digit(text, start + 1)
        return high << 4 | low if high | low != NOT_HEX else BAD
    if _has_prefix(text, start, end):
        start, base = start + 2, 16
    if not 0 < end - start <= 3:
        return BAD
    value = 0
    for at in range(start, end):
        if hex_digit(text, at) >= base:
            return BAD
        value = value * base + hex_digit(text, at)
    return value if value <= 0xFF else BAD
