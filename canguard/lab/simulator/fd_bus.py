"""Moves classic J1939 traffic to J1939-22: Multi-PG frames and FD transport, at 500 kbit/s and 2 Mbit/s."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import kernel
from canguard.core.frames import ERROR, EXTENDED, FD, FD_BYTES, FD_LENGTHS, MILLISECOND, REMOTE, Frame, FrameBatch
from canguard.j1939 import pgns, transport
from canguard.j1939.identifier import GLOBAL_ADDRESS, destination_of, make_id, pgn_of, source_of
from canguard.j1939.multi_pg import HEADER_BYTES, LARGEST_GROUP, PLAIN
from canguard.j1939.reassembly import TRANSPORT_GROUPS, Message, Reassembler
from canguard.lab.simulator.arbitration import transmit

BITRATE = 500_000
PATIENCE = 2 * MILLISECOND
"""How long a group waits for others to share its frame."""
PACKET_GAP = 12 * MILLISECOND
"""The standard asks for 10 to 200 ms between the packets of a broadcast."""
PACKETS_PER_CTS = 4
PADDING_HEADER, PADDING_BYTE = 3, 0xAA
"""Padding is up to three zeros, and then this byte."""


def repack(traffic: FrameBatch) -> FrameBatch:
    """Takes one channel, in time order. Transfers that never complete are left out."""
    parts = [traffic[~np.isin(_pgns(traffic), TRANSPORT_GROUPS)]]
    messages = [message for _, message in Reassembler().feed(traffic)]
    parts.append(FrameBatch.from_frames(frame for message in messages for frame in _resend(message)))
    frames = FrameBatch.join(parts).in_time_order()
    frames.flags[frames.flags & (ERROR | REMOTE) == 0] |= FD
    alone = np.isin(_pgns(frames), (-1, pgns.ADDRESS_CLAIM, *TRANSPORT_GROUPS))
    return transmit(FrameBatch.join([frames[alone], _contain(frames[~alone])]), BITRATE)


def _pgns(frames: FrameBatch) -> NDArray[np.int64]:
    """-1 for what is no J1939 data frame."""
    identifiers, rows = np.unique(frames.can_id, return_inverse=True)
    groups = np.array([pgn_of(can_id) for can_id in identifiers.tolist()], np.int64)[rows]
    return np.where(frames.flags & (EXTENDED | ERROR | REMOTE) == EXTENDED, groups, -1)


def _resend(message: Message) -> Iterator[Frame]:
    if len(message.data) <= LARGEST_GROUP:
        script = [(make_id(message.pgn, message.source, message.destination), message.data)]
    else:
        script = list(_transfer(message))
    for index, (can_id, data) in enumerate(script):
        yield Frame(message.start + index * PACKET_GAP, can_id, data, EXTENDED, message.channel)


def _transfer(message: Message) -> Iterator[tuple[int, bytes]]:
    """One session is enough: each transfer is over sooner than the classic one that it replaces."""
    size, packets = len(message.data), transport.packets_for(len(message.data), transport.FD)
    to_all = message.destination == GLOBAL_ADDRESS
    reply = message._replace(source=message.destination, destination=message.source)
    yield _control(message, transport.BROADCAST_ANNOUNCE if to_all else transport.REQUEST_TO_SEND, size, packets, 0xFF)
    for done in range(packets):
        if not to_all and done % PACKETS_PER_CTS == 0:
            yield _control(reply, transport.CLEAR_TO_SEND, 0xFFFFFF, done + 1, min(PACKETS_PER_CTS, packets - done))
        piece = message.data[done * transport.FD_PACKET_BYTES : (done + 1) * transport.FD_PACKET_BYTES]
        data = b"\0" + (done + 1).to_bytes(3, "little") + piece
        length = int(FD_LENGTHS[np.searchsorted(FD_LENGTHS, len(data))])
        yield make_id(pgns.FD_TRANSPORT_DATA, message.source, message.destination, 7), data.ljust(length, b"\xff")
    yield _control(message, transport.ALL_SENT, size, packets, 0)
    if not to_all:
        yield _control(reply, transport.END_OF_MESSAGE, size, packets, 0xFF)


def _control(message: Message, kind: int, size: int, packet: int, count: int) -> tuple[int, bytes]:
    fields = transport.FD_KINDS.index(kind) | size << 8 | packet << 32 | count << 56 | message.pgn << 72
    return make_id(pgns.FD_TRANSPORT_CONTROL, message.source, message.destination, 7), fields.to_bytes(12, "little")


def _contain(groups: FrameBatch) -> FrameBatch:
    """Put groups with the same source and destination into Multi-PG frames, each sent when its last group is ready."""
    time, can_id = np.zeros(len(groups), np.int64), np.zeros(len(groups), np.uint32)
    filled, data = np.zeros(len(groups), np.int64), np.zeros((len(groups), FD_BYTES), np.uint8)
    latest, closes = np.full(1 << 16, -1), np.zeros(1 << 16, np.int64)  # by destination and source
    count = _fill(groups.time, groups.can_id, groups.length, groups.data, latest, closes, time, can_id, filled, data)
    filled, data = filled[:count, None].astype(np.uint8), data[:count]
    length, columns = FD_LENGTHS[np.searchsorted(FD_LENGTHS, filled)].astype(np.uint8), np.arange(FD_BYTES)
    data[(columns >= filled + PADDING_HEADER) & (columns < length)] = PADDING_BYTE
    channel, flags = np.zeros(count, np.uint8), np.full(count, EXTENDED | FD, np.uint8)
    return FrameBatch(time[:count], channel, can_id[:count], flags, length.ravel(), data, groups.channels)


@kernel
def _fill(
    ready: NDArray[np.int64],
    group_id: NDArray[np.uint32],
    length: NDArray[np.uint8],
    content: NDArray[np.uint8],
    latest: NDArray[np.int64],
    closes: NDArray[np.int64],
    time: NDArray[np.int64],
    can_id: NDArray[np.uint32],
    filled: NDArray[np.int64],
    data: NDArray[np.uint8],
) -> int:
    """Write the containers to the last four arrays, and return how many there are."""
    count = 0
    for row in range(len(ready)):
        identifier, size = int(group_id[row]), int(length[row])
        route = destination_of(identifier) << 8 | source_of(identifier)
        container_id = identifier >> 26 << 26 | pgns.MULTI_PG << 8 | route
        frame = latest[route]
        if frame < 0 or ready[row] > closes[route] or filled[frame] + HEADER_BYTES + size > FD_BYTES:
            frame, count = count, count + 1
            latest[route], closes[route], can_id[frame] = frame, ready[row] + PATIENCE, container_id
        time[frame], can_id[frame] = ready[row], min(can_id[frame], container_id)
        header, start = PLAIN << 29 | pgn_of(identifier) << 8 | size, filled[frame]
        for index in range(HEADER_BYTES):
            data[frame, start + index] = header >> 8 * (HEADER_BYTES - 1 - index) & 0xFF
        for index in range(size):
            data[frame, start + HEADER_BYTES + index] = content[row, index]
        filled[frame] += HEADER_BYTES + size
    return count
