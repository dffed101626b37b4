"""Puts the packets of classic, extended and FD transfers together again. It only listens."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Generic, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from canguard.core.frames import CLASSIC_BYTES, CONTAINED, ERROR, EXTENDED, REMOTE, Frame, FrameBatch
from canguard.j1939 import transport
from canguard.j1939.identifier import FIRST_BROADCAST_FORMAT, GLOBAL_ADDRESS, destination_of, pgn_of, source_of

MAX_TRANSFERS = 1024
"""Open at once. Beyond this, the one that has been quiet for longest is given up."""
MAX_BYTES = 16 << 20
"""In all open transfers together, and so also in one message."""
MAX_MISSING = 255
"""Packets. A receiver asks again for what it has missed before it goes on to the next window."""
TRANSPORT_GROUPS = (*transport.CONTROL_GROUPS, *transport.PACKET_GROUPS)

Carrier: TypeAlias = Literal["frame", "multi_pg", "broadcast", "connection", "extended", "isotp"]


class Message(NamedTuple):
    """A whole parameter group. Its times are those of its first and last frame, on the frames' clock."""

    start: int
    end: int
    channel: str
    pgn: int
    source: int
    destination: int
    data: bytes
    carrier: Carrier


class _Route(NamedTuple):
    channel: str
    protocol: int
    session: int
    sender: int
    receiver: int


@dataclass(slots=True)
class _Transfer:
    start: int
    pgn: int
    size: int
    packet_bytes: int
    carrier: Carrier
    last: int
    timeout: int
    data: bytearray = field(default_factory=bytearray)
    """Grows as packets come, so that an announcement alone costs nothing."""
    missing: set[int] = field(default_factory=set)
    offset: int = 0
    previous: int = 0
    window_end: int = 0

    def store(self, number: int, packet: bytes) -> None:
        held = len(self.data) // self.packet_bytes
        self.missing.update(range(held + 1, number))
        self.missing.discard(number)
        self.data += bytes(max(number - held, 0) * self.packet_bytes)
        start = (number - 1) * self.packet_bytes
        self.data[start : start + self.packet_bytes] = packet.ljust(self.packet_bytes, b"\xff")
        self.previous = number

    def can_take(self, number: int, packet: bytes) -> bool:
        left = self.size - (number - 1) * self.packet_bytes
        if number < 1 or left <= 0 or len(packet) < min(self.packet_bytes, left):
            return False
        skipped = max(number - 1 - len(self.data) // self.packet_bytes, 0)
        may_miss = 0 if self.carrier == "broadcast" else MAX_MISSING
        # Going back unasked is another transfer, whose announcement was missed.
        return number >= self.previous and len(self.missing) + skipped <= may_miss


class _Open(Protocol):
    last: int
    timeout: int
    data: bytearray


_T = TypeVar("_T", bound=_Open)


class OpenTransfers(Generic[_T]):
    """The transfers under way, by route, within `MAX_TRANSFERS` and `MAX_BYTES`."""

    def __init__(self) -> None:
        self.bytes = 0
        """Whoever adds to a transfer's data adds to this."""
        self._by_route: OrderedDict[Hashable, _T] = OrderedDict()

    def get(self, route: Hashable) -> _T | None:
        return self._by_route.get(route)

    def open(self, route: Hashable, transfer: _T) -> None:
        self.close(route)
        self._by_route[route] = transfer
        self.bytes += len(transfer.data)

    def live(self, route: Hashable, time: int) -> _T | None:
        """Return the route's transfer unless it has timed out, and note that it is still active."""
        transfer = self._by_route.get(route)
        if transfer is None or abs(time - transfer.last) > transfer.timeout:
            self.close(route)
            return None
        transfer.last = time
        self._by_route.move_to_end(route)
        return transfer

    def close(self, route: Hashable) -> None:
        if transfer := self._by_route.pop(route, None):
            self.bytes -= len(transfer.data)

    def make_room(self) -> None:
        while len(self._by_route) > MAX_TRANSFERS or self.bytes > MAX_BYTES:
            self.close(next(iter(self._by_route)))

    def clear(self) -> None:
        self._by_route.clear()
        self.bytes = 0


class Reassembler:
    """Takes batches in order, and yields each message as its last packet arrives.

    A transfer that times out, is aborted or lacks a packet yields nothing. Groups that fit in one frame are passed on
    if they are named in `single_frames`.
    """

    def __init__(self, single_frames: Collection[int] = ()) -> None:
        self._wanted = np.array([*TRANSPORT_GROUPS, *single_frames], np.uint32)
        self._transfers = OpenTransfers[_Transfer]()

    def feed(self, batch: FrameBatch) -> Iterator[tuple[int, Message]]:
        """Yield each message with the row of the batch that completed it. Other rows cost no Python."""
        if batch.lost:
            self._transfers.clear()
        addressed = batch.can_id >> 16 & 0xFF < FIRST_BROADCAST_FORMAT
        groups = batch.can_id >> 8 & np.where(addressed, np.uint32(0x3FF00), np.uint32(0x3FFFF))
        rows = np.flatnonzero(np.isin(groups, self._wanted) & (batch.flags & (EXTENDED | REMOTE | ERROR) == EXTENDED))
        for row, frame in zip(rows.tolist(), batch[rows], strict=True):
            if message := self._take(frame):
                yield row, message

    def _take(self, frame: Frame) -> Message | None:
        pgn, source, destination = pgn_of(frame.can_id), source_of(frame.can_id), destination_of(frame.can_id)
        if pgn not in TRANSPORT_GROUPS:
            carrier: Carrier = "multi_pg" if frame.flags & CONTAINED else "frame"
            return Message(frame.time, frame.time, frame.channel, pgn, source, destination, frame.data, carrier)
        protocol, payload = transport.protocol_of(pgn), int.from_bytes(frame.data[:CLASSIC_BYTES], "little")
        route = _Route(frame.channel, protocol, transport.session_number(payload, protocol), source, destination)
        if transport.is_packet(pgn):
            return self._packet(route, frame, payload) if len(frame.data) >= transport.header_bytes(protocol) else None
        if len(frame.data) >= transport.control_bytes(protocol):
            tail = int.from_bytes(frame.data[CLASSIC_BYTES:], "little")
            self._control(route, frame.time, payload, transport.carried_pgn(payload, tail, protocol))
        return None

    def _control(self, route: _Route, time: int, payload: int, pgn: int) -> None:
        reverse = route._replace(sender=route.receiver, receiver=route.sender)
        kind = transport.kind_of(payload, route.protocol)
        if transport.is_announcement(kind):
            self._open(route, time, payload, pgn)
        elif kind == transport.CLEAR_TO_SEND:
            self._clear(reverse, time, payload, pgn)
        elif kind == transport.END_OF_MESSAGE:
            self._transfers.close(reverse)
        elif kind == transport.ABORT:
            for either in (route, reverse):
                if (transfer := self._transfers.get(either)) and transfer.pgn == pgn:
                    self._transfers.close(either)
        elif kind == transport.PACKET_OFFSET and (transfer := self._transfers.live(route, time)):
            transfer.offset = transport.packet_number(payload, route.protocol)

    def _open(self, route: _Route, time: int, payload: int, pgn: int) -> None:
        self._transfers.close(route)
        size = transport.announced_bytes(payload, route.protocol)
        if not 0 < size <= min(MAX_BYTES, transport.largest_message(route.protocol, route.receiver == GLOBAL_ADDRESS)):
            return
        carrier: Carrier = "extended" if route.protocol == transport.EXTENDED else "connection"
        timeout = transport.ANSWER_TIMEOUT
        if (
            transport.kind_of(payload, route.protocol) == transport.BROADCAST_ANNOUNCE
            or route.receiver == GLOBAL_ADDRESS
        ):
            carrier, timeout = "broadcast", transport.PACKET_TIMEOUT
        packet_bytes = transport.packet_bytes(route.protocol)
        self._transfers.open(route, _Transfer(time, pgn, size, packet_bytes, carrier, time, timeout))
        self._transfers.make_room()

    def _clear(self, route: _Route, time: int, payload: int, pgn: int) -> None:
        if not (transfer := self._transfers.live(route, time)):
            return
        if transfer.pgn != pgn:
            self._transfers.close(route)
        elif count := transport.cleared_packets(payload, route.protocol):
            transfer.previous = transport.packet_number(payload, route.protocol) - 1
            transfer.window_end, transfer.timeout = transfer.previous + count, transport.ANSWER_TIMEOUT
        else:
            transfer.timeout = transport.HOLD_TIMEOUT

    def _packet(self, route: _Route, frame: Frame, payload: int) -> Message | None:
        if not (transfer := self._transfers.live(route, frame.time)):
            return None
        number = transfer.offset + transport.sequence_number(payload, route.protocol)
        packet = frame.data[transport.header_bytes(route.protocol) :][: transfer.packet_bytes]
        if not transfer.can_take(number, packet):
            self._transfers.close(route)
            return None
        self._transfers.bytes -= len(transfer.data)
        transfer.store(number, packet)
        self._transfers.bytes += len(transfer.data)
        is_last = number == transfer.window_end or len(transfer.data) >= transfer.size
        transfer.timeout = transport.ANSWER_TIMEOUT if is_last else transport.PACKET_TIMEOUT
        if transfer.missing or len(transfer.data) < transfer.size:
            self._transfers.make_room()
            return None
        self._transfers.close(route)
        data = bytes(transfer.data[: transfer.size])
        return Message(
            transfer.start,
            frame.time,
            route.channel,
            transfer.pgn,
            route.sender,
            route.receiver,
            data,
            transfer.carrier,
        )
