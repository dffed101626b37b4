"""Local folders and object stores, seen alike."""

from __future__ import annotations

import contextlib
import os
import re
import stat
from pathlib import Path
from typing import NamedTuple

from canguard.sources.remote import is_url, open_url, store_of

_NUMBER = re.compile(r"0*([0-9]+)")


class Entry(NamedTuple):
    name: str
    """As the user would write it."""
    location: str
    """Means the same in any working directory."""
    is_folder: bool = False
    stamp: str | None = None
    """Changes when the file does. None if it is missing, or a pipe or device."""

    @property
    def parent(self) -> str:
        return self.name.rpartition("/")[0] if is_url(self.name) else str(Path(self.name).parent)

    @property
    def is_gone(self) -> bool:
        """Said only of local files: a store that does not answer looks like one that lacks the file."""
        return self.stamp is None and not is_url(self.location) and not os.path.lexists(self.location)

    def read(self, most: int) -> bytes:
        with open_url(self.location) if is_url(self.location) else Path(self.location).open("rb") as file:
            return file.read(most)


def entry_at(name: str) -> Entry:
    if is_url(name):
        store, path = store_of(name)
        with contextlib.suppress(OSError):
            return Entry(name, name, True) if store.isdir(path) else Entry(name, name, stamp=store.ukey(path))
        return Entry(name, name)
    try:
        return _local_entry(name, os.path.realpath(name), Path(name).stat())
    except FileNotFoundError:
        return Entry(name, os.path.realpath(name))
    except OSError:
        return Entry(name, str(Path(name).absolute()))


def entry_in(folder: Entry, base_name: str) -> Entry:
    """Like `entry_at`, but follows no link again that the folder's location has followed."""
    if is_url(folder.name):
        return entry_at(f"{folder.name.removesuffix('/')}/{base_name}")
    name, location = (f"{each.removesuffix(os.sep)}{os.sep}{base_name}" for each in (folder.name, folder.location))
    with contextlib.suppress(OSError):
        if not stat.S_ISLNK((status := os.lstat(location)).st_mode) and not getattr(status, "st_reparse_tag", 0):
            return _local_entry(name, location, status)
    return entry_at(name)


def _local_entry(name: str, location: str, status: os.stat_result) -> Entry:
    if stat.S_ISDIR(status.st_mode):
        return Entry(name, location, True)
    if stat.S_ISREG(status.st_mode):
        return Entry(name, location, stamp=f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}")
    return Entry(name, str(Path(name).absolute()))  # what a link to a pipe resolves to cannot be opened


def names_in(folder: Entry) -> list[str]:
    """The base names in a folder, in natural order, without what is hidden."""
    if is_url(folder.name):
        store, path = store_of(folder.name)
        inside = (each.rstrip("/") for each in store.ls(path, detail=False))
        names = [each.rpartition("/")[2] for each in inside if each != path.rstrip("/")]
    else:
        names = os.listdir(folder.location)  # noqa: PTH208 - a Path for each of 100,000 names costs memory
    return sorted((name for name in names if not name.startswith(".")), key=natural_order)


def natural_order(name: str) -> str:
    """Sorts 2.log before 10.log. The key is one string, which is small: a number's length goes ahead of its digits."""
    return _NUMBER.sub(lambda number: f"\0{chr(len(number[1]))}{number[1]}", name.casefold()) + f"\0\0{name}"
