"""python-can's virtual bus, which joins senders and receivers within one process."""

import queue
import threading

import can
from can.interfaces.virtual import VirtualBus, channels_lock

from canguard.sources.live.receiver import ReceiveBuffer, Receiver

INBOX_FRAMES = 65_536


class Inbox(queue.Queue[can.Message]):
    """Takes the place of the bus's own queue, which either grows without limit or blocks the sender."""

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.Lock()
        self._messages: list[can.Message] = []
        self._dropped = 0

    def put(self, item: can.Message, block: bool = True, timeout: float | None = None) -> None:
        with self._lock:
            if len(self._messages) < INBOX_FRAMES:
                self._messages.append(item)
            else:
                self._dropped += 1

    def take(self) -> tuple[list[can.Message], int]:
        """Give the waiting messages, and how many were dropped after them."""
        with self._lock:
            taken = self._messages, self._dropped
            self._messages, self._dropped = [], 0
        return taken


class VirtualReceiver(Receiver):
    has_own_clock = False

    def __init__(self, name: str, bitrate: int | None) -> None:
        self.bitrate = bitrate
        self._inbox = Inbox()
        with channels_lock:
            self._bus = bus = VirtualBus(name)
            bus.channel[bus.channel.index(bus.queue)] = self._inbox
            bus.queue = self._inbox

    def drain(self, buffer: ReceiveBuffer) -> bool:
        messages, dropped = self._inbox.take()
        for message in messages:
            buffer.add_message(message, "virtual")
        if dropped:
            buffer.lose(dropped)
        return True

    def close(self) -> None:
        self._bus.shutdown()
