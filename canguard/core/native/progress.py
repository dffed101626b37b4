"""Lets others know that kernels are being compiled: to tell the user, or to have more compiled meanwhile."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeAlias

Listener: TypeAlias = Callable[[float | None], None]
"""Is called from any thread, with the share of the work that is done if that is known."""

_listeners: list[Listener] = []


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def report(done: float | None = None) -> None:
    for listener in list(_listeners):
        listener(done)
