"""Says on standard error why the user is waiting."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Generator, Iterator

from canguard.core.frames import FrameBatch
from canguard.core.native import cache, progress
from canguard.outputs.text import printable
from canguard.sources import LogReader

PATIENCE_S = 1.0
REFRESH_S = 0.1
BAR_CELLS = 30
CLEAR_LINE = "\r\x1b[K"


def with_progress(log: LogReader) -> Generator[FrameBatch]:
    """Yield a log's batches. In a terminal, show a bar once reading has taken a while."""
    if not sys.stderr.isatty():
        yield from log.ahead()
        return
    frames, next_refresh = 0, None
    try:
        for batch in log.ahead():
            frames += len(batch)
            yield batch
            next_refresh = next_refresh or time.monotonic() + PATIENCE_S
            if time.monotonic() >= next_refresh:
                next_refresh = time.monotonic() + REFRESH_S
                # The cursor goes back to the margin, so that a line of results can clear the bar.
                print(f"{CLEAR_LINE}{_bar(log, frames)}\r", end="", file=sys.stderr, flush=True)
    finally:
        clear_progress()


def clear_progress() -> None:
    if sys.stderr.isatty():
        print(CLEAR_LINE, end="", file=sys.stderr, flush=True)


def _bar(log: LogReader, frames: int) -> str:
    text = f"{frames:,} frames of {printable(log.name)[-20:]}"
    return text if log.progress is None else _share(log.progress, text)


def _share(done: float, text: str) -> str:
    return f"{'━' * int(done * BAR_CELLS):·<{BAR_CELLS}} {done:4.0%}  {text}"


_announced = threading.Lock()


@contextlib.contextmanager
def announcing_compilation() -> Iterator[None]:
    """If kernels have to be compiled, say so once, and in a terminal show how far that has come."""

    def show(done: float | None) -> None:
        if _announced.acquire(blocking=False):
            remedy = "set NUMBA_CACHE_DIR to a writable folder to keep it"
            later = "later runs will start at once" if cache.writable_folder() else remedy
            print(f"compiling for this machine; {later}", file=sys.stderr, flush=True)
        if done is not None and sys.stderr.isatty():
            print(f"{CLEAR_LINE}{_share(done, 'compiling')}\r", end="", file=sys.stderr, flush=True)

    try:
        with progress.listening(show):
            yield
    finally:
        if _announced.locked():
            clear_progress()
