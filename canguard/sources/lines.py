"""Chunks of any text log, recut into blocks of whole lines in UTF-8."""

import codecs
import itertools
import re
from collections.abc import Iterator

from canguard.sources.chunks import peek

MAX_LINE_BYTES = 4096
"""A parser must refuse longer lines: they reach it with their middle missing."""
PADDING = b"\0\n"
"""The block that stands for a run of NUL bytes. No parser can read it, so each reports the place."""

_BARE_RETURN = re.compile(rb"\r(?=[^\r])")
_NULS = re.compile(rb"\0+")
_MAX_PADDINGS = 1000
"""A file with more runs of NULs is hardly text, and must not be cut into millions of blocks."""
_SNIFFED_BYTES = 8
_UTF_16 = {
    "utf-16": re.compile(rb"\xff\xfe|\xfe\xff"),
    "utf-16-le": re.compile(rb"(?:[\t\n\r -\xff]\0){4}"),
    "utf-16-be": re.compile(rb"(?:\0[\t\n\r -\xff]){4}"),
}


def line_blocks(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield blocks that end in a line feed. A line that has none, at the end or before PADDING, comes alone."""
    unfinished = b""
    for piece in _split_at_padding(_with_line_feeds(as_utf8(chunks))):
        if piece is None:
            yield from filter(None, (unfinished, PADDING))
            unfinished = b""
            continue
        if end := piece.rfind(b"\n") + 1:
            yield unfinished + memoryview(piece)[:end] if unfinished or end < len(piece) else piece
            unfinished = b""
        unfinished = (unfinished + piece[end:])[: MAX_LINE_BYTES + 1]
    if unfinished:
        yield unfinished


def as_utf8(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Convert UTF-16, with a byte-order mark or without, and drop the mark. Other bytes pass as they are."""
    head, chunks = peek(chunks, _SNIFFED_BYTES)
    for encoding, start in _UTF_16.items():
        if start.match(head):
            return (text.encode() for text in codecs.iterdecode(chunks, encoding, errors="replace"))
    if head.startswith(codecs.BOM_UTF8):
        return _without_mark(chunks)
    return chunks


def decode_line(line: bytes) -> str:
    """UTF-8 if it is that, and otherwise what Windows writes."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def _split_at_padding(chunks: Iterator[bytes]) -> Iterator[bytes | None]:
    """Yield the text, with None for each run of NULs."""
    paddings, in_padding = 0, False
    for chunk in chunks:
        rest = chunk.lstrip(b"\0") if in_padding else chunk
        in_padding, start = chunk.endswith(b"\0"), 0
        if b"\0" not in rest:
            yield rest
            continue
        for run in itertools.islice(_NULS.finditer(rest), _MAX_PADDINGS - paddings):
            yield from (rest[start : run.start()], None)
            paddings, start = paddings + 1, run.end()
        yield _NULS.sub(PADDING, rest[start:])


def _without_mark(chunks: Iterator[bytes]) -> Iterator[bytes]:
    yield next(chunks).removeprefix(codecs.BOM_UTF8)
    yield from chunks


def _with_line_feeds(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Repair a text whose lines end in a bare carriage return, as some serial terminals save them."""
    pending = b""  # what a return at the end of a chunk is, only the next chunk tells
    for chunk in filter(None, chunks):
        yield chunk if b"\n" in chunk else _BARE_RETURN.sub(b"\n", pending + chunk)
        pending = b"\r" if chunk.endswith(b"\r") else b""
