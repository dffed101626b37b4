"""On a first run, has all the checks compiled side by side, where the frames would ask for one after another."""

import contextlib
import threading
from collections import deque
from collections.abc import Iterator

from canguard.bus.record import BLANK
from canguard.core.native import progress
from canguard.core.native.compilers import most_compilers
from canguard.detectors.base import Check
from canguard.engine.channel import Bus
from canguard.engine.options import Options


@contextlib.contextmanager
def compiling_ahead(options: Options) -> Iterator[None]:
    """Does nothing until some kernel turns out not to be in the cache."""
    started = threading.Lock()
    waiting: deque[Check] = deque()

    def start(_: float | None) -> None:
        if started.acquire(blocking=False):
            waiting.extend(Bus("", 0, options).checks)
            for _ in range(most_compilers()):
                threading.Thread(target=_compile, args=(waiting, len(options.checks)), daemon=True).start()

    try:
        with progress.listening(start):
            yield
    finally:
        waiting.clear()


def _compile(waiting: deque[Check], total: int) -> None:
    # It ends when none is left. A fault will also strike the real run, which reports it.
    with contextlib.suppress(Exception):
        while True:
            check = waiting.popleft()
            progress.report(1 - (len(waiting) + 1) / total)
            check.inspect(BLANK.copy())
