"""Hands back the memory that only the start of a watch needed."""

import contextlib
import ctypes
import gc
import mmap
import re
import sys
from pathlib import Path

_UNCHANGED_LLVM = re.compile(
    rb"^(\w+)-(\w+) r-.p .*libllvmlite.*\n(?:\w+: .*\n)*?Anonymous: +0 kB\n(?:\w+: .*\n)*?Swap: +0 kB", re.MULTILINE
)
"""A mapping in /proc/self/smaps that is read-only, and in which the loader has patched no page."""


def release_unused() -> None:
    """Free garbage, and unmap the pages of LLVM, which loads the kernels but has no part in running them.

    Linux maps such a page again from its file, should it be needed after all.
    """
    gc.collect()
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            libc = ctypes.CDLL(None)
            for start, end in _unchanged_llvm(Path("/proc/self/smaps").read_bytes()):
                libc.madvise(ctypes.c_void_p(start), ctypes.c_size_t(end - start), mmap.MADV_DONTNEED)
            libc.malloc_trim(0)


def _unchanged_llvm(smaps: bytes) -> list[tuple[int, int]]:
    return [(int(start, 16), int(end, 16)) for start, end in _UNCHANGED_LLVM.findall(smaps)]
