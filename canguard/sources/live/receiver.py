"""What every kind of interface has in common: it is drained in bursts, and cannot send."""

from __future__ import annotations

import struct
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from canguard.core.frames import ERROR, EXTENDED, FD, FD_BYTES, ID_MASK, REMOTE, SECOND
from canguard.sources import error_frames

if TYPE_CHECKING:
    import can

ROW = np.dtype([("time", "<i8"), ("can_id", "<u4"), ("flags", "u1"), ("length", "u1"), ("data", "u1", FD_BYTES)])
pack_row = struct.Struct(f"<qIBB{FD_BYTES}s").pack
LONGEST_DRAIN = 2048
"""Frames. Under a flood, what has been read must still be handed on."""


class ReceiveBuffer:
    """What one drain brought: runs of packed rows, each with the number of frames lost just before it."""

    def __init__(self) -> None:
        self.runs: list[tuple[int, list[bytes]]] = [(0, [])]

    def add(self, row: bytes) -> None:
        self.runs[-1][1].append(row)

    def lose(self, frames: int) -> None:
        self.runs.append((frames, []))

    def add_error(self, time: int, meaning: error_frames.Meaning, data: bytes = b"") -> None:
        if meaning.lost:
            self.lose(meaning.lost)
        if meaning.error_class is not None:
            self.add(pack_row(time, meaning.error_class, ERROR, min(len(data), FD_BYTES), data))

    def add_message(self, message: can.Message, interface: str) -> None:
        time = round(message.timestamp * SECOND)
        if message.is_error_frame:
            self.add_error(time, error_frames.of_message(message, interface), bytes(message.data))
            return
        flags = EXTENDED * message.is_extended_id | REMOTE * message.is_remote_frame | FD * message.is_fd
        data = b"" if flags & REMOTE else message.data
        self.add(pack_row(time, message.arbitration_id & ID_MASK, flags, min(len(data), FD_BYTES), data))


class Receiver(ABC):
    """One open channel. Opening and draining raise if it is, or has become, unusable."""

    bitrate: int | None = None
    warnings: tuple[str, ...] = ()
    has_own_clock = True
    """Its timestamps count from some moment of its own, such as the adapter's start."""

    @abstractmethod
    def drain(self, buffer: ReceiveBuffer) -> bool:
        """Move waiting frames to the buffer, and say whether that was all of them."""

    @abstractmethod
    def close(self) -> None: ...
