"""Reading and writing the small text files that users keep."""

import codecs
import contextlib
import os
import secrets
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TextIO

from canguard.core.errors import CanguardError


def cache_folder() -> Path:
    """Where the user keeps what can be made again. Raises `RuntimeError` if there is no home folder."""
    chosen = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA", "")
    if not (root := Path(chosen)).is_absolute():
        root = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return root / "canguard"


def read_bytes(path: Path, limit: int, kind: str) -> bytes:
    """Read a file of at most `limit` bytes. `kind` names it in errors."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise CanguardError(f"{path}: cannot read the {kind}: {error.strerror}") from error
    if len(content) > limit:
        raise CanguardError(f"{path}: larger than {limit >> 20} MiB, which is the limit for a {kind}")
    return content


def read_text(path: Path, limit: int, kind: str) -> str:
    """Like `read_bytes`, for text, however an editor encoded it."""
    content = read_bytes(path, limit, kind)
    wide = wide_encoding(content)
    for encoding in [wide] if wide else ["utf-8-sig", "cp1252"]:
        try:
            return content.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError:
            continue
    raise CanguardError(f"{path}: not a {kind}: it is not text. Save it as UTF-8")


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if the text begins as one of them."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return None


def write_atomically(path: Path, text: str) -> None:
    """Replace a file so that a crash or a full disk leaves the old one whole."""
    try:
        with replacing(path) as file:
            file.write(text)
    except OSError as error:
        raise CanguardError(f"{path}: cannot write: {error.strerror}") from error


def is_stream(path: Path) -> bool:
    """Whether this is a device, a pipe or an open descriptor, which can be written to but must not be replaced."""
    is_descriptor = path.as_posix().startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/"))
    return path.exists() and (is_descriptor or not path.is_file())


@contextlib.contextmanager
def replacing(path: Path, before: Callable[[Path], None] | None = None, *, synced: bool = True) -> Iterator[TextIO]:
    """Give a draft, which takes the file's place if the block ends well. `before` is called just ahead of that.

    Unless it is `synced`, a power cut may tear the file.
    """
    if is_stream(path):
        with path.open("a", encoding="utf-8") as file:  # "w" would empty the file behind `>> drive.log`
            yield file
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            _inherit_access(file.fileno(), path)
            yield file
            if synced:
                file.flush()
                os.fsync(file.fileno())
        if before:
            before(path)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _inherit_access(draft: int, path: Path) -> None:
    """A private file must stay private, and a service that could read it must still be able to."""
    # There may be no old file, and not every system or disk has modes and owners.
    with contextlib.suppress(OSError, AttributeError):
        old = path.stat()
        os.fchmod(draft, old.st_mode & 0o777)
        os.fchown(draft, -1, old.st_gid)  # apart, as only root may give a file away
        os.fchown(draft, old.st_uid, -1)
