"""The processor that code is made for, and loading that code into this process."""

from __future__ import annotations

import functools
import os
import sys
import threading
from typing import Any, NamedTuple

import llvmlite.binding as llvm

ENTRY = "canguard_kernel"
"""The one function that an object file exports."""

_loading = threading.Lock()
_engines: list[Any] = []
"""Each owns the memory of one kernel."""


class MachineCode(NamedTuple):
    object_file: bytes
    imports: list[str]
    """The C functions that it calls, such as `log`."""


@functools.cache
def description() -> tuple[str, str, str]:
    """The platform, the processor and its features. NUMBA_CPU_NAME=generic gives code that runs on any of its kind."""
    if chosen := os.environ.get("NUMBA_CPU_NAME"):
        return llvm.get_process_triple(), chosen, os.environ.get("NUMBA_CPU_FEATURES", "")
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot ask every system
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def target_machine() -> Any:
    """The settings are those with which Numba loads its own code."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, name, features = description()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default"
    return target.create_target_machine(name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


def load(code: MachineCode) -> int:
    """Return the address of the kernel."""
    with _loading:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
        if sys.platform != "linux" or not all(map(llvm.address_of_symbol, code.imports)):
            _provide_numbas_helpers()
        engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
        engine.finalize_object()
        _engines.append(engine)
        return int(engine.get_function_address(ENTRY))


@functools.cache
def _provide_numbas_helpers() -> None:
    """Numba gives LLVM the C functions that a system may lack, as soon as it is handed any function."""
    import numba

    numba.njit(lambda: None)
