"""Numbered lines of text, in whatever encoding."""

from collections.abc import Iterator

from canguard.sources.lines import as_utf8, decode_line, line_blocks

MAX_RECORD_BYTES = 1 << 20

Lines = list[tuple[int, str]]


def numbered_lines(chunks: Iterator[bytes]) -> Iterator[Lines]:
    """Yield the lines as they arrive, without the empty ones."""
    count = 0
    for block in line_blocks(_cut_at_line_ends(as_utf8(chunks))):
        lines = [decode_line(line).lstrip("\ufeff") for line in block.replace(b"\r\r\n", b"\n").splitlines()]
        yield [(number, line) for number, line in enumerate(lines, count + 1) if line.strip()]
        count += len(lines)


def _cut_at_line_ends(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """A decoded BSM is longer than the lines that `line_blocks` carries from one chunk to the next."""
    rest = b""
    for chunk in chunks:
        rest += chunk
        if end := len(rest) if len(rest) > MAX_RECORD_BYTES and b"\n" not in rest else rest.rfind(b"\n") + 1:
            yield rest[:end]
            rest = rest[end:]
    yield rest
