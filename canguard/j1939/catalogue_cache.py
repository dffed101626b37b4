"""Converted DBCs, kept as JSON in the user's cache folder. Whatever goes wrong here costs only time."""

from __future__ import annotations

import contextlib
import hashlib
import importlib.util
import json
import os
from collections.abc import Callable
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

from canguard.core.errors import CanguardError
from canguard.core.files import cache_folder, write_atomically
from canguard.j1939.parameters import Conversion, Definition, Group, Parameter

MAX_FILES = 32
MAX_BYTES = 128 << 20

_CONVERTER = (
    "annex",
    "catalogue",
    "catalogue_cache",
    "conventions",
    "dbc",
    "dbc_signals",
    "dbc_text",
    "identifier",
    "parameters",
)
"""The modules that decide what an entry holds. Their source is the version of its format."""
_ABSENT_MEANS = vars(Parameter(spn=None, name="", start=0, length=0, highest_valid=0))
_PARAMETER_FIELDS = [field.name for field in fields(Parameter)]
_CHECKED_FROM = len('["') + 2 * hashlib.sha256().digest_size + len('",')
"""An entry is a list of two: the checksum of all that follows it, and the conversion."""


def cached(inputs: list[str], convert: Callable[[], Conversion]) -> Conversion:
    """Return what `convert` made of these texts before, or call it and keep the result."""
    try:
        name = _digest(" ".join([_converter_version(), *map(_digest, inputs)]))
        path = cache_folder() / "catalogues" / f"{name}.json"
    except (OSError, RuntimeError):  # no source files, or no home folder
        return convert()
    with contextlib.suppress(OSError, ValueError):
        return _load(path)
    conversion = convert()
    with contextlib.suppress(OSError, CanguardError):
        _store(path, conversion)
    return conversion


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


@cache
def _converter_version() -> str:
    sources = [Path(__file__).with_name(f"{module}.py").read_text(encoding="utf-8") for module in _CONVERTER]
    cantools = importlib.util.find_spec("cantools")  # when it was installed is much quicker to learn than its version
    installed = Path(cantools.origin).stat().st_mtime if cantools and cantools.origin else None
    return _digest(f"{''.join(sources)}{installed}")


def _load(path: Path) -> Conversion:
    if not path.is_file() or path.stat().st_size > MAX_BYTES:
        raise ValueError("no entry")
    text = path.read_text(encoding="ascii")
    if not text.startswith(f'["{_digest(text[_CHECKED_FROM:])}",'):
        raise ValueError("damaged entry")
    with contextlib.suppress(OSError):
        os.utime(path)  # the entries that were used longest ago go first
    stored, warnings = json.loads(text)[1]
    definitions = [
        Definition(can_id, extended, Group(**group | {"parameters": tuple(map(_parameter, group["parameters"]))}))
        for can_id, extended, group in stored
    ]
    return Conversion(definitions, warnings)


def _parameter(stored: dict[str, Any]) -> Parameter:
    values = _ABSENT_MEANS | stored
    values["labels"] = {int(raw): label for raw, label in values["labels"].items()}
    if values["multiplexer"]:
        values["multiplexer"] = _parameter(values["multiplexer"])
        values["multiplexer_ranges"] = tuple(map(tuple, values["multiplexer_ranges"]))
    return Parameter(**values)


def _stored(item: Group | Parameter) -> dict[str, Any]:
    if isinstance(item, Group):
        return vars(item)
    # By repr, because a scale of 1.0 gives other text than one of 1.
    return {key: vars(item)[key] for key in _PARAMETER_FIELDS if repr(vars(item)[key]) != repr(_ABSENT_MEANS[key])}


def _store(path: Path, conversion: Conversion) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)  # a DBC may be licensed or secret
    pieces, size = [], 0
    for piece in json.JSONEncoder(default=_stored, separators=(",", ":")).iterencode(conversion):
        pieces.append(piece)
        if (size := size + len(piece)) > MAX_BYTES // 2:
            return
    checked = "".join(pieces) + "]"
    write_atomically(path, f'["{_digest(checked)}",{checked}')
    _prune(path.parent)


def _prune(folder: Path) -> None:
    entries = [(path.stat(), path) for path in folder.iterdir()]
    size = 0
    for count, (status, path) in enumerate(sorted(entries, key=lambda entry: -entry[0].st_mtime_ns), 1):
        size += status.st_size
        if count > MAX_FILES or size > MAX_BYTES:
            path.unlink(missing_ok=True)
