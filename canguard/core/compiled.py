"""Decorators that turn functions into kernels, and records for their state."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from canguard.core.native.kernels import Kernel, shared_functions

Records: TypeAlias = NDArray[Any]
"""A structured array: the state that a kernel keeps between batches."""
Record: TypeAlias = Any
"""One row of `Records`. Kernels read and write its fields as attributes."""

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function with Numba on first use, and keep the machine code on disk.

    It allocates nothing. Python gives it numbers, arrays, records and tuples, and gets back the number or the tuple
    of numbers that its annotation names.
    """
    return cast(Function, Kernel(function, is_inlined=False))


def inlined(function: Function) -> Function:
    """Like `kernel`, but always merged into a kernel that calls it: for what runs on every frame."""
    return cast(Function, Kernel(function, is_inlined=True))


def shared(function: Function) -> Function:
    """Let kernels call a function that stays plain Python for all other callers."""
    shared_functions.append(function)
    return function


def records(count: int, layout: np.dtype[Any]) -> Records:
    """Return zeroed state for a kernel. The fields of a row read as attributes in Python too."""
    return np.zeros(count, _with_attributes(layout))


@functools.cache
def _with_attributes(layout: np.dtype[Any]) -> np.dtype[Any]:
    """Always the same object, since each call of a kernel compares the types of its arguments."""
    return np.dtype((np.record, layout))


def layout(**fields: Any) -> np.dtype[Any]:
    """Describe a record. A value is a NumPy type, or (type, count) for an array."""
    return np.dtype(list(fields.items()), align=True)
