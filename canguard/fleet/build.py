"""Tells one canguard from another by the code and data that decide a verdict. The version number does not."""

from __future__ import annotations

import functools
import hashlib
from importlib import metadata
from pathlib import Path

from canguard.j1939.catalogue import built_in_dbc

PACKAGE = Path(__file__).parents[1]
JUDGING_NO_LOG = {"accepting", "cli", "lab", "live", "outputs", "roadside"}
"""A change to these packages is no reason to scan a fleet again."""


@functools.cache
def this_build() -> str:
    """Such as 0.1.0+3f2a9c1b7d40. It is the same for a checkout and its wheel, on any system."""
    return f"{metadata.version('canguard')}+{digest_of(PACKAGE, built_in_dbc())}"


def digest_of(package: Path, dbc: Path) -> str:
    modules = sorted(path.relative_to(package).parts for path in package.rglob("[!.]*.py"))
    digest = hashlib.sha256()
    for path in [dbc, *(package.joinpath(*parts) for parts in modules if parts[0] not in JUDGING_NO_LOG)]:
        digest.update(hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).digest())
    return digest.hexdigest()[:12]
