"""One channel's reader thread: it drains the interface into a bounded queue, and reopens it when it fails."""

import contextlib
import threading
from collections import deque
from typing import NamedTuple

from canguard.core.errors import CanguardError
from canguard.sources.error_frames import UNCOUNTED
from canguard.sources.live.adapters import describe, open_receiver
from canguard.sources.live.receiver import ReceiveBuffer
from canguard.sources.live.timeline import Moment, read_clocks

DRAIN_INTERVAL_S = 0.015
"""Waking costs more than reading. 15 ms are 115 frames of 8 bytes at 1 Mbit/s."""
QUEUE_FRAMES = 131_072
"""17 s of a saturated 1 Mbit/s bus, in about 10 MB."""
FIRST_RETRY_S, LAST_RETRY_S = 0.1, 5.0


class LinkChange(NamedTuple):
    channel: str
    up: bool
    reason: str


class Burst(NamedTuple):
    """Frames that were read in one go, with no loss among them."""

    channel: int
    opening: int
    """Counts how often the channel has been reopened."""
    lost: int
    """Just before these frames."""
    rows: bytes
    since: int
    """The steady time up to which the channel had been drained before."""
    arrival: Moment


class Channel:
    def __init__(self, index: int, name: str, interface: str, bitrate: int | None, changes: deque[LinkChange]) -> None:
        self.name = name
        self._index, self._interface, self._bitrate, self._changes = index, interface, bitrate, changes
        self.receiver = open_receiver(name, interface, bitrate)
        self.open_error: str | None = None
        """Why the last attempt to reopen failed."""
        self._opening = 0
        self._stopping = threading.Event()
        self._lock = threading.Lock()
        self._bursts: list[Burst] = []
        self._queued = self._lost = 0
        self._drained_until: int | None = read_clocks().steady
        self._retry_s = FIRST_RETRY_S
        self._thread = threading.Thread(target=self._run, name=f"canguard {name}", daemon=True)
        self._thread.start()

    def collect(self) -> tuple[list[Burst], int]:
        """Give what has been read, and the steady time before which nothing more will come."""
        now = read_clocks()
        with self._lock:
            drained_until = now.steady if self._drained_until is None else self._drained_until
            if self._lost:
                self._append(b"", drained_until, now)
            bursts, self._bursts, self._queued = self._bursts, [], 0
        return bursts, drained_until

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(timeout=5)  # a driver that hangs must not hold up the exit

    def _run(self) -> None:
        while True:
            try:
                self._listen()
                return
            except Exception as error:
                self._changes.append(LinkChange(self.name, False, describe(error)))
            finally:
                with contextlib.suppress(Exception):  # an unplugged adapter may fail to close, too
                    self.receiver.close()
                self._drained_until = None
            if not self._reopen():
                return

    def _listen(self) -> None:
        emptied = True
        while not self._stopping.wait(DRAIN_INTERVAL_S if emptied else 0):
            emptied = self._drain()
        self._drain()

    def _drain(self) -> bool:
        buffer, began, emptied = ReceiveBuffer(), read_clocks().steady, False
        try:
            emptied = self.receiver.drain(buffer)
        finally:
            self._store(buffer, began if emptied else None)
        return emptied

    def _store(self, buffer: ReceiveBuffer, drained_until: int | None) -> None:
        now = read_clocks()
        with self._lock:
            for lost, rows in buffer.runs:
                self._lost += lost
                kept = rows[: QUEUE_FRAMES - self._queued]
                if kept:
                    self._append(b"".join(kept), self._drained_until or now.steady, now)
                    self._retry_s = FIRST_RETRY_S
                self._queued += len(kept)
                self._lost += len(rows) - len(kept)
            self._drained_until = drained_until or self._drained_until

    def _append(self, rows: bytes, since: int, arrival: Moment) -> None:
        self._bursts.append(Burst(self._index, self._opening, self._lost, rows, since, arrival))
        self._lost = 0

    def _reopen(self) -> bool:
        while not self._stopping.wait(self._retry_s):
            self._retry_s = min(2 * self._retry_s, LAST_RETRY_S)
            try:
                self.receiver = open_receiver(self.name, self._interface, self._bitrate)
            except CanguardError as error:
                self.open_error = str(error)
                continue
            with self._lock:
                self.open_error = None
                self._opening += 1
                self._lost += UNCOUNTED
                self._drained_until = read_clocks().steady
            self._changes.append(LinkChange(self.name, True, "; ".join(("reopened", *self.receiver.warnings))))
            return True
        return False
