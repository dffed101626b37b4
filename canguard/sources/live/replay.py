"""Plays frames onto a bus. This is the only code in canguard that sends."""

import errno
import itertools
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import can

from canguard.core.errors import CanguardError
from canguard.core.frames import ERROR, SECOND, Frame, FrameBatch, message_from_frame
from canguard.sources.live import netlink
from canguard.sources.live.adapters import cannot_open, check_installed, describe
from canguard.sources.live.timeline import LONGEST_DISORDER

LONGEST_SILENCE = 10 * SECOND
"""A longer gap in a log is cut to this."""
SEND_TIMEOUT_S = 2.0
RETRY_S = 0.001


@dataclass(slots=True)
class Replayed:
    channel: str | None = None
    """The log's channel that was played."""
    sent: int = 0
    error_frames: int = 0
    """Left out: only a controller can make one."""
    other_channels: Counter[str] = field(default_factory=Counter)
    """Left out: two buses on one wire would look like an attack."""


def replay(
    batches: Iterable[FrameBatch],
    channel: str,
    interface: str = "socketcan",
    *,
    speed: float = 1.0,
    log_channel: str | None = None,
    bitrate: int | None = None,
    transmit_on_real_bus: bool = False,
) -> Replayed:
    """Send one channel of a log with its own timing, `speed` times as fast. A virtual bus gets its timestamps too."""
    if not speed > 0:
        raise CanguardError(f"a speed of {speed:g} is not possible. Give 1 for real time, or 10 for ten times as fast")
    if not transmit_on_real_bus and (reason := _why_real(channel, interface)):
        raise CanguardError(
            f"{reason}, and a replayed log can move a vehicle. Use a vcan interface; "
            "on a test bench, add --transmit-on-real-bus"
        )
    result = Replayed(log_channel)
    with _open(channel, interface, bitrate) as bus:
        for frame in _paced(_chosen(batches, channel, result), speed):
            _send(bus, message_from_frame(frame._replace(channel=channel)), channel)
            result.sent += 1
    if log_channel is not None and not result.sent and result.other_channels:
        raise CanguardError(f"the log has no channel {log_channel}. Choose from {', '.join(result.other_channels)}")
    return result


def _why_real(channel: str, interface: str) -> str | None:
    if interface == "virtual":
        return None
    if interface != "socketcan":
        return f"{interface} may reach a real bus"
    try:
        kind = netlink.read_link(channel).kind
        if kind != "vcan":  # the other end of a vxcan tunnel is out of sight
            return f"{channel} is not a vcan interface"
        return f"a gateway rule forwards the frames of {channel}" if netlink.is_forwarded(channel) else None
    except (AttributeError, OSError) as error:
        raise CanguardError(
            f"cannot find a virtual interface {channel}: {describe(error)}. "
            "On Linux, make one with `sudo ip link add vcan0 up type vcan`"
        ) from error


def _open(channel: str, interface: str, bitrate: int | None) -> can.BusABC:
    own_options: dict[str, dict[str, Any]] = {
        "virtual": {"preserve_timestamps": True, "ignore_config": True},
        "socketcan": {"fd": True, "ignore_config": True},
    }
    options: dict[str, Any] = own_options.get(interface, {}) | ({"bitrate": bitrate} if bitrate else {})
    if interface not in own_options and not bitrate:
        raise CanguardError(f"sending through {interface} needs --bitrate: a wrong one destroys the frames of others")
    check_installed(interface)
    if interface == "pcan":
        from canguard.sources.live.pcan import check_bitrate

        check_bitrate(options["bitrate"])
    try:
        return can.Bus(channel, interface, **options)
    except Exception as error:
        raise cannot_open(channel, interface, error) from error


def _chosen(batches: Iterable[FrameBatch], target: str, result: Replayed) -> Iterator[Frame]:
    for batch in batches:
        # In parts, since turning a whole batch into frames would hold up the next one that is due.
        for frame in itertools.chain.from_iterable(batch.split(256)):
            if result.channel is None:
                result.channel = target if target in batch.channels else frame.channel
            if frame.channel != result.channel:
                result.other_channels[frame.channel] += 1
            elif frame.flags & ERROR:
                result.error_frames += 1
            else:
                yield frame


def _paced(frames: Iterable[Frame], speed: float) -> Iterator[Frame]:
    """Yield each frame when it is due. Times count from the start, so that delays do not add up."""
    due, latest = 0.0, None
    for frame in frames:
        if latest is None:
            due, latest = time.monotonic(), frame.time
        gap = frame.time - latest
        if gap > 0 or gap < -LONGEST_DISORDER:
            latest = frame.time
        due += min(max(gap, 0), LONGEST_SILENCE) / SECOND / speed
        if (wait := due - time.monotonic()) > 0:
            time.sleep(wait)
        yield frame


def _send(bus: can.BusABC, message: can.Message, channel: str) -> None:
    deadline = time.monotonic() + SEND_TIMEOUT_S
    while True:
        try:
            return bus.send(message, timeout=SEND_TIMEOUT_S)
        except can.CanError as error:
            if error.error_code != errno.ENOBUFS or time.monotonic() > deadline:
                raise CanguardError(
                    f"cannot send on {channel}: {describe(error)}. "
                    "Check that it is up, not listen-only, and that another node acknowledges"
                ) from error
            time.sleep(RETRY_S)
