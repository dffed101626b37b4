"""A function that is compiled when it is first called with arguments of new types."""

from __future__ import annotations

import ctypes
import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from canguard.core.native import cache, processor
from canguard.core.native.calling import C_TYPES, Result, Signature, take_apart, word_kinds


class Kernel:
    def __init__(self, function: Callable[..., Any], is_inlined: bool) -> None:
        functools.update_wrapper(self, function)
        self.function, self.is_inlined = function, is_inlined
        self._entries: dict[Signature, Callable[..., int]] = {}
        self._loading = threading.Lock()

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if named:
            arguments = inspect.signature(self.function).bind(*arguments, **named).args
        words: list[Any] = []
        signature = take_apart(arguments, words)
        entry = self._entries.get(signature) or self._load(signature)
        result = np.empty(1, self._result.layout) if self._result.layout.itemsize else None
        if not entry(None if result is None else result.ctypes.data, *words):
            raise RuntimeError(f"the kernel {self.function.__module__}.{self.function.__name__} raised an exception")
        return None if result is None else self._result.read(result.item())

    @functools.cached_property
    def _result(self) -> Result:
        return Result(self.function)

    def _load(self, signature: Signature) -> Callable[..., int]:
        prototype = ctypes.CFUNCTYPE(ctypes.c_int, *(C_TYPES[letter] for letter in "p" + word_kinds(signature)))
        with self._loading:
            if signature not in self._entries:
                # ctypes lets go of the interpreter's lock for the call.
                self._entries[signature] = prototype(processor.load(cache.machine_code(self.function, signature)))
        return self._entries[signature]


shared_functions: list[Callable[..., Any]] = []
"""Those that kernels may call, though Python calls them as they are."""
