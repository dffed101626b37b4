"""Machine code on disk: a file for each kernel, signature and processor. Whatever goes wrong here costs only time."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import io
import os
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite

from canguard.core.files import cache_folder
from canguard.core.native import processor
from canguard.core.native.calling import Signature
from canguard.core.native.compilers import compile_kernel
from canguard.core.native.processor import MachineCode

_PACKAGE = Path(__file__).parents[2]
_OWN_IMPORT = re.compile(rb"\nfrom canguard((?:\.\w+)*) import (\([^)]*\)|.*)")
_DIGEST_BYTES = hashlib.sha256().digest_size


def machine_code(function: Callable[..., Any], signature: Signature) -> MachineCode:
    """Find it, or have it compiled. Of many processes that need it at once, one compiles and the others wait."""
    name, sources = _file_name(function, signature), _fingerprint(Path(function.__code__.co_filename))
    if code := _find(name, sources):
        return code
    with _locked(name) as path:
        if not (code := _find(name, sources)):
            code = compile_kernel(function, signature)
            if path:
                _store(path, sources, code)
    return code


def folders() -> list[Path]:
    """All are read, and the first that can be written is written."""
    found = [_PACKAGE / "__pycache__" / "kernels"]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        roots, found = [Path(chosen)], []
    else:
        try:
            roots = [cache_folder()]
        except RuntimeError:  # no home folder
            roots = []
    install = hashlib.sha256(os.fsencode(_PACKAGE)).hexdigest()[:16]  # so that two do not replace each other's files
    return found + [root / "kernels" / install for root in roots]


def writable_folder() -> Path | None:
    for folder in folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _file_name(function: Callable[..., Any], signature: Signature) -> str:
    key = io.BytesIO()
    pickler = pickle.Pickler(key, protocol=5)
    pickler.fast = True  # equal values then give equal bytes
    pickler.dump((signature, processor.description(), llvmlite.__version__, os.environ.get("NUMBA_BOUNDSCHECK")))
    return f"{function.__module__}.{function.__name__}.{hashlib.sha256(key.getvalue()).hexdigest()[:16]}"


def _find(name: str, sources: bytes) -> MachineCode | None:
    """The digest at a file's start fails both if the source has changed and if a power cut has damaged the file."""
    for folder in folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            digest, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
            if digest == hashlib.sha256(sources + body).digest():
                imports, _, object_file = body.partition(b"\n")
                return MachineCode(object_file, imports.decode().split())
    return None


def _store(path: Path, sources: bytes, code: MachineCode) -> None:
    body = " ".join(code.imports).encode() + b"\n" + code.object_file
    with contextlib.suppress(OSError):
        path.write_bytes(hashlib.sha256(sources + body).digest() + body)


@contextlib.contextmanager
def _locked(name: str) -> Iterator[Path | None]:
    """Give the file to write, if any can be. The system takes the lock back from a process that dies."""
    folder = writable_folder()
    with contextlib.ExitStack() as held:
        if folder and sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                fcntl.flock(held.enter_context((folder / name).open("ab")), fcntl.LOCK_EX)
        yield folder / name if folder else None


@functools.cache
def _fingerprint(module: Path) -> bytes:
    """Hash a module together with all that it imports from this package, and with the compiler."""
    reached, waiting = set(), [str(module), str(Path(__file__).with_name("build.py"))]
    while waiting:
        if (path := waiting.pop()) not in reached:
            reached.add(path)
            waiting += _source(path)[1]
    return hashlib.sha256(b"".join(sorted(_source(path)[0] for path in reached))).digest()


@functools.cache
def _source(path: str) -> tuple[bytes, list[str]]:
    """Return a module's digest, and the files that it may import. Not all of those exist."""
    try:
        with open(path, "rb") as file:  # noqa: PTH123 - pathlib would double the time that this adds to every start
            text = file.read()
    except OSError:
        return b"", []
    candidates = []
    for dotted, names in _OWN_IMPORT.findall(text):
        origin = f"{_PACKAGE}{dotted.decode().replace('.', os.sep)}"
        is_package = os.path.isdir(origin)  # noqa: PTH112
        modules = ["__init__", *re.findall(r"\w+", names.decode())]
        candidates += [f"{origin}{os.sep}{name}.py" for name in modules] if is_package else [f"{origin}.py"]
    return hashlib.sha256(text).digest(), candidates
