"""How many of a second's frames a healthy vehicle does not account for.

Rates change all the time for good reasons. Frames that belong to an exchange are set aside as they arrive
(`is_called_for`), and the rest are judged by their identifier's rhythm when the second is over (`explain_rise`).
"""

import numpy as np

from canguard.bus.record import EXTENDED_KEY, MOVING_KMH, NO_PGN, byte
from canguard.core.compiled import Record, Records, inlined, kernel, layout
from canguard.core.frames import MILLISECOND, SECOND
from canguard.detectors.protocol.torque_policy import Objection, object_to_torque_command
from canguard.j1939 import pgns, transport
from canguard.j1939.identifier import ADDRESSES, GLOBAL_ADDRESS
from canguard.j1939.timing import (
    continues_fast_packet,
    is_command,
    is_conversation,
    is_standard_broadcast,
    is_tool_address,
)

DIAGNOSTIC_IDS = 0x700
"""From here up, 11-bit identifiers carry diagnostics."""
DIALOGUE = 10 * SECOND
"""How long after a frame its receiver may still be answering."""
MOST_COMMANDS = 125
"""In a second, of one identifier. TSC1 repeats every 10 ms at the fastest."""
MOST_PACKETS = 64
"""Of broadcast transport in a second, from one source: a DM1 with a hundred fault codes."""
MOST_FD_PACKETS = 400
"""The same for FD transport, which allows four broadcasts at once, each with a packet every 10 ms."""
FASTEST_PACE = 160
"""Frames in a second that a group may speed up to. One frame for each firing of an engine stays below this."""
WIDEST_RATES = 11
"""A group's fast rate is at most ten times its slow one."""
UNEVEN_SHARE = 0.25
"""Of one sender's gaps, beyond what the logger does to all of them."""
PROOF_SECONDS = 3
FAST_GROUP = 9
"""Frames a second. Slower groups may be repeated many times on a change."""

UNEXPLAINED, SCHEDULED, LIKELY, POSSIBLE = range(4)
"""A rise is: unexplained; a known group at an even pace; likely a new mode; possibly a controller waking."""

STREAM_SECOND = layout(
    count=np.int32,
    commands=np.int32,
    uneven=np.int32,
    changes=np.int32,
    shortest=np.int64,
    span=np.int64,  # the sum of the gaps
)
"""One identifier in the present second."""
STREAM_HISTORY = layout(
    usual=np.float64,
    proven=np.int32,  # the highest count at which it has kept an even pace
    paced=np.int32,  # the count of its last second at an even pace
    even_seconds=np.int32,
    explained_seconds=np.int32,
    last_count=np.int32,
    level_seconds=np.int32,  # for which the count has hardly moved
)
"""What its earlier seconds have shown."""
STREAM = layout(
    generation=np.int32,
    sender=np.int16,  # the index of its series
    conversation=np.bool_,
    standard=np.bool_,
    verdict=np.int8,
    first_byte=np.int16,
    last=np.int64,
    gap=np.int64,
    payload=np.int64,
    second=STREAM_SECOND,
    history=STREAM_HISTORY,
)
NODE = layout(
    present_until=np.int64,
    addressed_until=(np.int64, ADDRESSES),
    announced=np.int32,  # packets of a broadcast that are still to come
    packets=np.int32,
    packets_until=np.int64,
)


@inlined
def is_called_for(nodes: Records, stream: Record, frame: Record) -> bool:
    """Whether the frame is a plausible command, or part of a longer message or of a dialogue."""
    pgn = frame.pgn
    if pgn == NO_PGN:
        normal_fixed = frame.key >= EXTENDED_KEY and frame.key >> 17 & 0x1FF == pgns.UDS_PHYSICAL >> 9
        return bool(normal_fixed or DIAGNOSTIC_IDS <= frame.key < EXTENDED_KEY)
    if is_command(pgn):
        stream.second.commands += 1
        plausible = pgn != pgns.TSC1 or object_to_torque_command(frame) < Objection.UNKNOWN_SENDER
        return bool(plausible and stream.second.commands <= MOST_COMMANDS)
    if continues_fast_packet(frame.key, stream.first_byte, byte(frame.payload, 0)):
        stream.first_byte += 1
        return True
    stream.first_byte, node = byte(frame.payload, 0), nodes[frame.source]
    if frame.destination != GLOBAL_ADDRESS:
        node.addressed_until[frame.destination] = frame.time + DIALOGUE
    if is_tool_address(frame.source):
        node.present_until = frame.time + DIALOGUE
        return bool(stream.conversation or frame.destination != GLOBAL_ADDRESS or not frame.speed > MOVING_KMH)
    if frame.destination == GLOBAL_ADDRESS:
        return bool(stream.conversation and _is_announced(node, frame))
    listener = nodes[frame.destination]
    mutual = frame.destination != frame.source and frame.time < listener.addressed_until[frame.source]
    return bool(frame.time < listener.present_until or (mutual and stream.conversation and pgn != pgns.REQUEST))


@kernel
def _is_announced(node: Record, frame: Record) -> bool:
    protocol = transport.protocol_of(frame.pgn)
    is_fd = protocol == transport.FD
    if transport.is_control(frame.pgn) and transport.kind_of(frame.payload, protocol) == transport.BROADCAST_ANNOUNCE:
        under_way = min(node.announced, 3 * 0xFF) * is_fd
        node.announced = under_way + min(transport.announced_packets(frame.payload, protocol), 0xFF)
    if frame.pgn not in (pgns.TRANSPORT_DATA, pgns.FD_TRANSPORT_DATA) or not node.announced:
        return False
    if frame.time >= node.packets_until:
        node.packets, node.packets_until = 0, frame.time + SECOND
    node.announced -= 1
    node.packets += 1
    return bool(node.packets <= (MOST_FD_PACKETS if is_fd else MOST_PACKETS))


@kernel
def begin_stream(stream: Record, frame: Record, sender: int, proven: int) -> None:
    history = stream.history
    stream.generation, stream.sender, history.proven, history.paced = frame.generation, sender, proven, proven
    stream.conversation, stream.standard = is_conversation(frame.pgn), is_standard_broadcast(frame.pgn)
    stream.last, stream.gap, history.usual = frame.time - SECOND, 0, 0.0
    history.even_seconds = history.explained_seconds = history.last_count = history.level_seconds = 0
    begin_second(stream)


@kernel
def begin_second(stream: Record) -> None:
    second = stream.second
    second.count = second.commands = second.uneven = second.changes = second.span = 0
    second.shortest = SECOND


@inlined
def count_frame(stream: Record, frame: Record) -> None:
    second = stream.second
    gap = frame.time - stream.last
    second.count += 1
    second.uneven += 4 * (abs(gap - stream.gap) - MILLISECOND) > max(gap, stream.gap)
    second.changes += frame.payload != stream.payload
    second.shortest = min(second.shortest, gap)
    second.span += gap
    stream.last, stream.gap, stream.payload = frame.time, gap, frame.payload


@kernel
def explain_rise(stream: Record, jitter: float) -> int:
    """Say what could account for this second's count. `jitter` is the share of uneven gaps that is usual on the bus."""
    second, history = stream.second, stream.history
    count = second.count
    level = count >= 5 and abs(count - history.last_count) <= 1 + count // 50
    history.last_count, history.level_seconds = count, history.level_seconds + 1 if level else 0
    even = _is_even(stream, jitter)
    history.even_seconds = history.even_seconds + 1 if even else 0
    if stream.conversation or not count:
        return UNEXPLAINED
    if count > history.proven and count < 20 and history.even_seconds < 2:
        even = False  # a few gaps can be even by chance
    if even and count <= max(min(WIDEST_RATES * history.proven, FASTEST_PACE), 1.1 * history.proven):
        return SCHEDULED
    if even:
        return LIKELY if count <= FASTEST_PACE and _has_round_period(stream) else POSSIBLE
    if count > history.proven and _is_sent_on_change(stream):
        return LIKELY
    return POSSIBLE if history.level_seconds >= 2 and not history.proven else UNEXPLAINED


@kernel
def slipped_in(stream: Record) -> int:
    """Frames between those of a fast group. Unlike the rest of a surplus, they never become usual."""
    second, history = stream.second, stream.history
    if stream.verdict == SCHEDULED:
        history.paced = second.count
    is_crowded = stream.verdict == UNEXPLAINED and history.paced >= FAST_GROUP
    return int(max(min(second.count - history.paced, second.uneven), 0)) if is_crowded else 0


@kernel
def _is_even(stream: Record, jitter: float) -> bool:
    """One sender keeps an even pace, whatever its rate. Each frame slipped in between its own makes an uneven gap."""
    second, history = stream.second, stream.history
    uneven = second.uneven - jitter * second.count
    crowded = history.proven > 0 and 0.5 < second.count - history.usual <= uneven
    return bool(second.count > 0 and uneven <= UNEVEN_SHARE * second.count and not crowded)


@kernel
def _has_round_period(stream: Record) -> bool:
    """Controllers schedule in steps of 5 ms."""
    steps = stream.second.span / stream.second.count / (5 * MILLISECOND)
    return bool(abs(steps - int(steps + 0.5)) <= 0.03 * steps)


@kernel
def _is_sent_on_change(stream: Record) -> bool:
    """Such a group brings new content in each extra frame, and keeps a tenth of its period between frames."""
    second, history = stream.second, stream.history
    has_changes = second.changes >= second.count - history.proven
    return bool(has_changes and second.shortest * history.proven * WIDEST_RATES >= 0.8 * SECOND)


@kernel
def learn_stream(stream: Record, gain: float) -> None:
    second, history = stream.second, stream.history
    history.explained_seconds = history.explained_seconds + 1 if stream.verdict != UNEXPLAINED else 0
    if history.explained_seconds >= PROOF_SECONDS:
        history.proven, gain = max(history.proven, second.count), max(gain, 0.5)
    history.usual += gain * (second.count - history.usual)


@inlined
def learn_idle_second(stream: Record, gain: float) -> None:
    """What `explain_rise` and `learn_stream` come to for a second without frames."""
    history = stream.history
    history.last_count = history.level_seconds = history.even_seconds = 0
    history.explained_seconds *= gain == 0
    history.usual -= gain * history.usual
