"""Writes the function through which C calls a kernel: the inverse of `calling.take_apart`."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic

from canguard.core.native.calling import ARRAY, RECORD, TUPLE, Kind, Result, Signature, word_kinds
from canguard.core.native.kernels import Kernel

_SOURCE = """
def entry(result_address, {words}):
    try:
        value = kernel({arguments})
        {store}
    except Exception:
        return False
    return True
"""


def entry_function(kernel: Kernel, signature: Signature) -> Callable[..., bool]:
    names: dict[str, Any] = {"kernel": kernel, "array_at": _array_at, "__name__": __name__}
    parameters = [f"word{index}" for index in range(len(word_kinds(signature)))]
    words = iter(parameters)

    def named(constant: object) -> str:
        name = f"constant{len(names)}"
        names[name] = constant
        return name

    def array(address: str, dtype: np.dtype[Any], dimensions: int, sizes: str, is_contiguous: bool = True) -> str:
        array_type = types.Array(from_dtype(dtype), dimensions, "C" if is_contiguous else "A")
        return f"array_at({named(array_type)}, {address}, {sizes})"

    def record(address: str, dtype: np.dtype[Any]) -> str:
        return f"{array(address, dtype, 1, '(1,)')}[0]"

    def next_words(count: int) -> str:
        return f"({''.join(f'{word}, ' for word in itertools.islice(words, count))})"

    def expression(kind: Kind) -> str:
        if kind[0] == ARRAY:
            _, dtype, dimensions, is_contiguous = kind
            address = next(words)
            return array(address, dtype, dimensions, next_words(dimensions * (2 - is_contiguous)), is_contiguous)
        if kind[0] == RECORD:
            return record(next(words), kind[1])
        if kind[0] == TUPLE:
            items = "".join(f"{expression(item)}, " for item in kind[2])
            return f"({items})" if kind[1] is tuple else f"{named(kind[1])}({items})"
        return f"{named(kind[1])}({next(words)})" if issubclass(kind[1], np.number) else next(words)

    arguments = ", ".join(map(expression, signature))
    result = Result(kernel.function)
    stores = [
        f"{record('result_address', result.layout)}.{field} = value{f'[{index}]' * result.is_tuple}"
        for index, field in enumerate(result.layout.names or ())
    ]
    exec(_SOURCE.format(words=", ".join(parameters), arguments=arguments, store="; ".join(stores)), names)
    return names["entry"]  # type: ignore[no-any-return]


@intrinsic
def _array_at(_: Any, named_type: Any, address: Any, sizes: Any) -> Any:
    """`numba.carray` without Numba's runtime. `sizes` is the shape, then the strides if there are gaps."""
    array_type = named_type.instance_type

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        array = cgutils.create_struct_proxy(array_type)(context, builder)
        words = cgutils.unpack_tuple(builder, values[2])
        shape, strides = words[: array_type.ndim], words[array_type.ndim :]
        array.itemsize = context.get_constant(types.intp, context.get_abi_sizeof(array.data.type.pointee))
        if not strides:
            strides = [*itertools.accumulate(reversed(shape[1:]), builder.mul, initial=array.itemsize)][::-1]
        array.data, array.nitems = builder.bitcast(values[1], array.data.type), functools.reduce(builder.mul, shape)
        array.shape, array.strides = cgutils.pack_array(builder, shape), cgutils.pack_array(builder, strides)
        return array._getvalue()

    return array_type(named_type, address, sizes), generate
