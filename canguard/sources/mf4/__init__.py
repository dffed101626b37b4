"""ASAM MDF 4 files with CAN bus logging, read through asammdf."""

import importlib.util
import tempfile
from collections.abc import Iterator
from typing import BinaryIO

from canguard.core.frames import FrameBatch
from canguard.sources.chunks import peek
from canguard.sources.damage import Damage, UnreadableLogError

MAX_FILE_BYTES = 16 << 30
"""The parts of an MF4 point at each other, so it is read from a temporary copy, which must not fill the disk."""


def recognises(head: bytes) -> bool:
    return head.startswith((b"MDF     ", b"UnFinMF ")) and head[8:9].isdigit()


def read(chunks: Iterator[bytes], damage: Damage) -> Iterator[FrameBatch]:
    head, chunks = peek(chunks, 16)
    if not recognises(head):
        raise UnreadableLogError("it is not an MF4 file, which begins with MDF or UnFinMF. Leave out --format.")
    if head[8:9] != b"4":
        raise UnreadableLogError("it is not MDF version 4, the one with bus logging. Export raw frames as MF4 or BLF.")
    if importlib.util.find_spec("asammdf") is None:
        raise UnreadableLogError('MF4 needs the package asammdf. Run `pip install ".[mf4]"` in the folder of canguard.')
    from canguard.sources.mf4.groups import read_frames
    from canguard.sources.mf4.repair import repair

    with tempfile.TemporaryFile() as copy:
        _spool(chunks, copy)
        repair(copy, damage)
        yield from read_frames(copy, damage)


def _spool(chunks: Iterator[bytes], copy: BinaryIO) -> None:
    for chunk in chunks:
        if copy.tell() + len(chunk) > MAX_FILE_BYTES:
            raise UnreadableLogError(f"an MF4 may have at most {MAX_FILE_BYTES >> 30} GiB. Split it by time.")
        try:
            copy.write(chunk)
            copy.flush()
        except OSError as error:
            raise UnreadableLogError(
                f"no temporary copy can be made: {error.strerror}. Set TMPDIR to a folder with room for it."
            ) from error
