"""How Python's values reach a C function: as numbers and addresses. `entry` puts them together again."""

from __future__ import annotations

import typing
from collections.abc import Callable, Iterable
from ctypes import c_bool, c_double, c_int64, c_uint64, c_void_p
from typing import Any, TypeAlias

import numpy as np

Kind: TypeAlias = tuple[Any, ...]
"""The type of one argument. It is made on every call, and so is a plain tuple:

    (NUMBER, type)    (ARRAY, dtype, dimensions, is contiguous)    (RECORD, dtype)    (TUPLE, type, signature)
"""
Signature: TypeAlias = tuple[Kind, ...]
NUMBER, ARRAY, RECORD, TUPLE = "number", "array", "record", "tuple"

C_TYPES: dict[str, Any] = {"b": c_bool, "i": c_int64, "u": c_uint64, "f": c_double, "p": c_void_p}
"""By NumPy's letter for a kind of number, and "p" for an address."""


def take_apart(arguments: Iterable[Any], words: list[Any]) -> Signature:
    """Add the arguments' numbers and addresses to `words`, and return their types."""
    kinds: list[Kind] = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            is_contiguous = value.flags.c_contiguous
            kinds.append((ARRAY, value.dtype, value.ndim, is_contiguous))
            words.append(value.ctypes.data)
            words += value.shape if is_contiguous else value.shape + value.strides
        elif isinstance(value, tuple):
            kinds.append((TUPLE, type(value), take_apart(value, words)))
        elif isinstance(value, np.void):
            kinds.append((RECORD, value.dtype))
            words.append(np.frombuffer(value.data, np.uint8).ctypes.data)
        else:
            kinds.append((NUMBER, type(value)))
            words.append(value)
    return tuple(kinds)


def word_kinds(signature: Signature) -> str:
    """The keys into `C_TYPES` of the words that `take_apart` gives."""
    letters = ""
    for tag, *details in signature:
        if tag == ARRAY:
            _, dimensions, is_contiguous = details
            letters += "p" + "i" * dimensions * (1 if is_contiguous else 2)
        elif tag == TUPLE:
            letters += word_kinds(details[1])
        elif tag == RECORD:
            letters += "p"
        elif (letter := np.dtype(details[0]).kind) in "biuf":
            letters += letter
        else:
            raise TypeError(f"a kernel takes numbers, arrays, records and tuples of them, but no {details[0].__name__}")
    return letters


class Result:
    """A kernel's result, which it leaves in a record. Its annotation says what that holds."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._type = typing.get_type_hints(function)["return"]
        self.is_tuple = issubclass(typing.get_origin(self._type) or self._type, tuple)
        if self.is_tuple:
            parts = typing.get_args(self._type) or tuple(typing.get_type_hints(self._type).values())
        else:
            parts = () if self._type is type(None) else (self._type,)
        formats = [part if part in (bool, float) else int for part in parts]
        self.layout = np.dtype([(f"part{index}", kind) for index, kind in enumerate(formats)], align=True)

    def read(self, parts: Any) -> Any:
        return getattr(self._type, "_make", tuple)(parts) if self.is_tuple else self._type(*parts)
