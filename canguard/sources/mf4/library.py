"""Calling asammdf, which prints, logs, raises errors of every kind, and fails when a half-opened file is collected.

Other threads print and warn while a log is read, so the streams, warning filters and hooks of the process are not
touched. asammdf is quiet only within `guarded`: a program that also uses it sees no difference.
"""

import builtins
import contextlib
import logging
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, BinaryIO, TypeVar

import numpy as np
from asammdf.blocks import mdf_v4, v4_blocks

from canguard.sources.damage import UnreadableLogError, printable
from canguard.sources.mf4.repair import damaged

_Result = TypeVar("_Result")

_is_quiet = ContextVar("is_quiet", default=False)


def _print_unless_quiet(*values: object, **options: Any) -> None:
    if not _is_quiet.get():
        builtins.print(*values, **options)


# They print tracebacks, and their speed whenever a group has been open for 10 s, which would land among our results.
mdf_v4.print = v4_blocks.print = _print_unless_quiet
logging.getLogger("asammdf").addFilter(lambda _: not _is_quiet.get())


class Mdf(mdf_v4.MDF4):  # type: ignore[misc]
    def __init__(self, file: BinaryIO) -> None:
        super().__init__(file, process_bus_logging=False, original_name=None, __internal__=True)

    def __del__(self) -> None:
        with contextlib.suppress(AttributeError):  # it deletes the parts of the file, also those that it never read
            self.close()


def guarded(work: Callable[[], _Result]) -> _Result:
    """Do work that calls asammdf in silence. Any failure is an `UnreadableLogError`."""
    token = _is_quiet.set(True)
    try:
        with np.errstate(all="ignore"):
            return work()
    except (UnreadableLogError, ImportError):
        raise
    except Exception as error:
        raise damaged(printable(f"{type(error).__name__}, {error}"[:100].encode(errors="replace"))) from error
    finally:
        _is_quiet.reset(token)
