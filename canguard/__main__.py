"""The start of the `canguard` process: settings that the library must not make for its users."""

import contextlib
import ctypes
import gc
import os
import sys

# glibc's names for two settings of its allocator
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


def main() -> None:
    if [word for word in sys.argv[1:] if word != "--debug"][:1] == ["watch"]:
        favour_memory()
    else:
        _favour_speed()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # no matrix here is large, and its threads spin as they start
    from canguard import cli

    try:
        cli.main()
    finally:
        gc.freeze()  # spares the exit a search for garbage


def favour_memory() -> None:
    """A watch has small batches, and runs for months on a small computer."""
    gc.set_threshold(20_000)
    # The checks' tables are large and mostly untouched. Only in a mapping of their own does that take no memory.
    _tune_allocator(mapped_from=64 << 10, kept_free=1 << 20)


def _favour_speed() -> None:
    gc.set_threshold(500_000)  # imports make many objects that last, and little garbage
    sys.setswitchinterval(0.0005)  # a thread needs the interpreter only to start its next kernel, and should not wait
    # Each batch needs a few megabytes, which glibc would hand back to the kernel and fault in again.
    _tune_allocator(mapped_from=8 << 20, kept_free=64 << 20)


def _tune_allocator(mapped_from: int, kept_free: int) -> None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(M_MMAP_THRESHOLD, mapped_from)
            mallopt(M_TRIM_THRESHOLD, kept_free)


if __name__ == "__main__":
    main()
