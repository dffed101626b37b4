"""The bytes of a file or pipe, unpacked, in chunks of bounded size."""

import contextlib
import io
import itertools
import os
import select
import time
from collections.abc import Callable, Iterator

from canguard.sources.archives import MAGIC_BYTES, unpacked
from canguard.sources.damage import Damage

CHUNK_BYTES = 3 << 20
"""About 60,000 lines of candump."""
_LAST_BYTES = 256
GATHER_S = 0.02
"""How long to collect from a pipe. One read gives at most 64 KiB, which would make needlessly small batches."""


def read_chunks(
    file: io.BufferedIOBase, damage: Damage, tap: Callable[[bytes], object] | None = None
) -> Iterator[bytes]:
    """`tap` is given the bytes as they are read, still packed."""
    head, chunks = peek(_as_they_arrive(file, tap), MAGIC_BYTES)
    yield from unpacked(head, chunks, damage, CHUNK_BYTES)


def peek(chunks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """Return at least the first `size` bytes, if there are so many, and all the chunks again."""
    head = b""
    while len(head) < size and (chunk := next(chunks, None)) is not None:
        head += chunk
    return head, itertools.chain([head], chunks)


def _as_they_arrive(file: io.BufferedIOBase, tap: Callable[[bytes], object] | None) -> Iterator[bytes]:
    while piece := file.read1(wanted := _to_line_end(file)):
        pieces, size, deadline = [piece], len(piece), time.monotonic() + GATHER_S
        while size < wanted and _ready_by(file, deadline) and (piece := file.read1(wanted - size)):
            pieces.append(piece)
            size += len(piece)
        chunk = b"".join(pieces)
        if tap:
            tap(chunk)
        yield chunk


def _to_line_end(file: io.BufferedIOBase) -> int:
    """The size of the next chunk. One that ends with a line of text need not be copied to join that line up."""
    with contextlib.suppress(OSError, ValueError, AttributeError):  # a pipe, a stream in memory, or Windows
        if type(file) is io.BufferedReader:
            start = max(CHUNK_BYTES - _LAST_BYTES, 0)
            if end := os.pread(file.fileno(), CHUNK_BYTES - start, file.tell() + start).rfind(b"\n") + 1:
                return start + end
    return CHUNK_BYTES


def _ready_by(file: io.BufferedIOBase, deadline: float) -> bool:
    wait = deadline - time.monotonic()
    try:
        return wait > 0 and bool(select.select([file], [], [], wait)[0])
    except (OSError, ValueError):  # Windows, or a stream in memory
        return False
