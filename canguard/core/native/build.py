"""The compiler's process: reads requests from standard input, and answers each with an object file or a traceback.

Numba makes LLVM IR of a kernel and all that it calls. That is optimised once, as a whole.
"""

from __future__ import annotations

import functools
import gc
import importlib
import os
import pickle
import sys
import traceback
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.extending import register_jitable, typeof_impl

from canguard.core.native import processor
from canguard.core.native.calling import Signature, word_kinds
from canguard.core.native.entry import entry_function
from canguard.core.native.kernels import Kernel, shared_functions
from canguard.core.native.numba_patch import translator, translator_options

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
"""Division by zero raises nothing, and nothing is allocated, so that the code needs no part of Numba to run."""
_WORD_TYPES = {"b": numba.boolean, "i": numba.int64, "u": numba.uint64, "f": numba.float64, "p": numba.types.voidptr}


def build(module: str, name: str, signature: Signature) -> processor.MachineCode:
    kernel = getattr(importlib.import_module(module), name)
    while shared_functions:
        register_jitable(**_OPTIONS, **translator_options(), no_cfunc_wrapper=True)(shared_functions.pop())
    c_signature = numba.intc(*(_WORD_TYPES[letter] for letter in "p" + word_kinds(signature)))
    entry = numba.cfunc(c_signature, **_OPTIONS, **translator_options())(entry_function(kernel, signature))
    return _object_file(llvm.parse_assembly(entry.inspect_llvm()), entry.native_name)


@typeof_impl.register(Kernel)
def _type_of_kernel(kernel: Kernel, _: object) -> Any:
    return numba.typeof(_translator(kernel))


@functools.cache
def _translator(kernel: Kernel) -> Any:
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return translator(kernel.function, _OPTIONS | wrappers | {"forceinline": kernel.is_inlined})


def _object_file(module: Any, entry: str) -> processor.MachineCode:
    # Once nothing else can call a function, LLVM may merge it into its caller, or pass it fewer arguments.
    for value in (*module.functions, *module.global_variables):
        if value.name == entry:
            value.name = processor.ENTRY
        elif not value.is_declaration:
            value.linkage = "internal"
    machine = processor.target_machine()
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    passes.getModulePassManager().run(module, passes)
    declared = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
    imports = [name for name in declared if not name.startswith("llvm.")]
    return processor.MachineCode(machine.emit_object(module), imports)


def serve() -> None:
    gc.set_threshold(500_000)  # compiling makes many objects that last
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    try:
        while True:
            request = pickle.load(sys.stdin.buffer)
            try:
                answer: object = tuple(build(*pickle.loads(request)))
            except Exception:
                answer = traceback.format_exc()
            pickle.dump(answer, answers)
            answers.flush()
    except (EOFError, BrokenPipeError):  # the process that asked has ended
        os._exit(0)


if __name__ == "__main__":
    serve()
