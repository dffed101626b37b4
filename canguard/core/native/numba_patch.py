"""The one place that overrides Numba's internals. A release that it was not tested with is used as it is.

Numba would assemble every function at every level of calls, and again for each constant that it is called with. Only
its IR is wanted here, and this saves a fifth of the time that compiling takes.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba

IS_TESTED_RELEASE = (0, 62) <= numba.version_info.short <= (0, 68)


def translator(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Like `numba.njit`, for a function that is only ever compiled into others."""
    if IS_TESTED_RELEASE:
        return _Dispatcher(function, targetoptions=options | {"nopython": True}, **translator_options())
    return numba.njit(**options)(function)


def translator_options() -> dict[str, Any]:
    return {"pipeline_class": _Compiler} if IS_TESTED_RELEASE else {}


if IS_TESTED_RELEASE:
    from numba.core import codegen, compiler, registry, types

    class _Library(codegen.JITCodeLibrary):
        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._final_module.data_layout

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

        @property
        def codegen(self) -> Any:
            return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    class _Compiler(compiler.Compiler):
        def __init__(self, typing: Any, target: Any, library: Any, *others: Any, **named: Any) -> None:
            super().__init__(typing, target, _Library(target.codegen(), "part"), *others, **named)

    class _Dispatcher(registry.CPUDispatcher):
        def get_call_template(self, args: Any, kws: Any) -> Any:
            return super().get_call_template(tuple(map(types.unliteral, args)), kws)
