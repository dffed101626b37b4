"""Compiled helpers that read the fields of a line of text.

The text ends in a line feed and no scan passes one, so none needs a bounds check. A function that reads a field takes
its position and returns the position after it, or BAD.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import inlined, kernel

Bytes: TypeAlias = NDArray[np.uint8]

BAD = -1
NOT_HEX = 255
UPPER_CASE = ~0x20
"""A mask that turns a letter into its capital."""
LINE_FEED, SPACE = b"\n "
LARGEST_FIXED_POINT = 4 * 10**18
"""Two such values still add up within 64 bits."""
POWERS_OF_TEN = 10 ** np.arange(19)

_DOT, _COMMA = b".,"
_HEX = np.array([int(chr(code), 16) if code in b"0123456789abcdefABCDEF" else NOT_HEX for code in range(256)], np.uint8)
_BLANK = np.array([code in b" \t\r" for code in range(256)])


def word(letters: bytes) -> Bytes:
    """Prepare a constant for `has_word` and `after_next`, which ignore case. A "*" would match the line feed."""
    return np.frombuffer(bytes(letter & UPPER_CASE for letter in letters), np.uint8)


@kernel
def byte(text: Bytes, at: int) -> int:
    # An unsigned index spares the test for a negative one.
    return np.int64(text[np.uint64(at)])  # type: ignore[return-value]


@kernel
def hex_digit(text: Bytes, at: int) -> int:
    return np.int64(_HEX[byte(text, at)])  # type: ignore[return-value]


@inlined
def hex_pair(text: Bytes, at: int) -> int:
    """Return the value of two hex digits, or BAD."""
    high = hex_digit(text, at)
    if high == NOT_HEX or hex_digit(text, at + 1) == NOT_HEX:
        return BAD
    return high << 4 | hex_digit(text, at + 1)


@kernel
def decimal(text: Bytes, at: int) -> tuple[int, int]:
    """Return a number and its end. The caller limits the digits, since the value wraps round."""
    value = 0
    while hex_digit(text, at) <= 9:
        value = value * 10 + hex_digit(text, at)
        at += 1
    return value, at


@kernel
def hexadecimal(text: Bytes, at: int) -> tuple[int, int]:
    value = 0
    while hex_digit(text, at) != NOT_HEX:
        value = value << 4 | hex_digit(text, at)
        at += 1
    return value, at


@inlined
def fixed_point(text: Bytes, start: int, places: int) -> tuple[int, int]:
    """Return a number with a decimal point or comma, in units of its `places`th decimal, and its end or BAD."""
    whole, at = decimal(text, start)
    if not 0 < at - start <= 18 or whole >= LARGEST_FIXED_POINT // POWERS_OF_TEN[places]:
        return 0, BAD
    if byte(text, at) == _DOT or byte(text, at) == _COMMA:
        at += 1
        while hex_digit(text, at) <= 9:
            if places:
                whole = whole * 10 + hex_digit(text, at)
                places -= 1
            at += 1
    return whole * POWERS_OF_TEN[places], at


@kernel
def has_word(text: Bytes, at: int, letters: Bytes) -> bool:
    matched = 0
    while matched < len(letters) and byte(text, at + matched) & UPPER_CASE == letters[matched]:
        matched += 1
    return matched == len(letters)


@kernel
def after_next(text: Bytes, at: int, letters: Bytes) -> int:
    """Find a word in the rest of the line."""
    while byte(text, at) != LINE_FEED:
        if has_word(text, at, letters):
            return at + len(letters)
        at += 1
    return BAD


@kernel
def after_blanks(text: Bytes, at: int) -> int:
    while _BLANK[byte(text, at)]:
        at += 1
    return at


@kernel
def word_end(text: Bytes, at: int) -> int:
    while byte(text, at) > SPACE:
        at += 1
    return at


@kernel
def next_word(text: Bytes, at: int) -> int:
    return after_blanks(text, word_end(text, at))


@kernel
def line_end(text: Bytes, at: int) -> int:
    while byte(text, at) != LINE_FEED:
        at += 1
    return at
