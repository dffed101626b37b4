"""Joins the channels of a live bus into one stream of batches."""

from collections import deque
from collections.abc import Sequence
from typing import Self

import numpy as np

from canguard.core.errors import CanguardError
from canguard.core.frames import CLASSIC_BYTES, FD_BYTES, MAX_CHANNELS, FrameBatch
from canguard.sources.live.channel import Burst, Channel, LinkChange
from canguard.sources.live.receiver import ROW
from canguard.sources.live.timeline import Timeline, read_clocks

KEPT_CHANGES = 1024


class LiveBus:
    """Listens to one or more channels, and has no way to send. Use it in a `with` statement."""

    def __init__(self, channels: Sequence[str], interface: str = "socketcan", bitrate: int | None = None) -> None:
        self.names = tuple(dict.fromkeys(channels))
        if not 0 < len(self.names) <= MAX_CHANNELS:
            raise CanguardError(f"name between 1 and {MAX_CHANNELS} channels, such as can0")
        if bitrate is not None and bitrate <= 0:
            raise CanguardError(f"{bitrate} is not a bitrate. Trucks use 250000 or 500000")
        self._changes: deque[LinkChange] = deque(maxlen=KEPT_CHANGES)
        self._timeline = Timeline(read_clocks())
        self._held: list[Burst] = []
        self._channels: list[Channel] = []
        try:
            for index, name in enumerate(self.names):
                self._channels.append(Channel(index, name, interface, bitrate, self._changes))
        except BaseException:
            self.close()
            raise

    @property
    def warnings(self) -> list[str]:
        """What is amiss now: a controller that is not listen-only, say, or why a channel cannot be reopened."""
        return [
            warning
            for channel in self._channels
            for warning in ([channel.open_error] if channel.open_error else channel.receiver.warnings)
        ]

    @property
    def bitrates(self) -> dict[str, int | None]:
        return {channel.name: channel.receiver.bitrate for channel in self._channels}

    @property
    def has_more(self) -> bool:
        """Whether the last batch was cut short at a loss, so that `take` has more at once."""
        return bool(self._held)

    def take(self) -> FrameBatch:
        """Give the frames since the last call, without waiting. A batch ends at a loss; the next one counts it."""
        collected = [channel.collect() for channel in self._channels]
        fresh = sorted((burst for bursts, _ in collected for burst in bursts), key=lambda burst: burst.arrival.steady)
        bursts, self._held = _cut_at_loss(self._held + fresh)
        drained_until = min([drained_until for _, drained_until in collected] + [burst.since for burst in self._held])
        return self._batch(bursts, drained_until)

    def changes(self) -> list[LinkChange]:
        """Give the channels that went down or came back since the last call."""
        return [self._changes.popleft() for _ in range(len(self._changes))]

    def close(self) -> None:
        """Stop listening. `take` still gives what was heard until now."""
        for channel in self._channels:
            channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _batch(self, bursts: list[Burst], drained_until: int) -> FrameBatch:
        rows = np.frombuffer(b"".join(burst.rows for burst in bursts), ROW)
        time, channel = rows["time"].copy(), np.empty(len(rows), np.uint8)
        end = 0
        for burst in bursts:
            if burst.rows:
                start, end = end, end + len(burst.rows) // ROW.itemsize
                own_clock = self._channels[burst.channel].receiver.has_own_clock
                stamps = time[start:end]
                stamps[:] = self._timeline.place(stamps, burst.arrival, burst.channel, burst.opening, own_clock)
                channel[start:end] = burst.channel
        if len(self.names) > 1:
            turn = time.copy()  # so that each channel keeps its own order, even if its clock steps back
            for index in range(len(self.names)):
                turn[channel == index] = np.maximum.accumulate(time[channel == index])
            order = np.argsort(turn, kind="stable")
            rows, time, channel = rows[order], time[order], channel[order]
        width = FD_BYTES if (rows["length"] > CLASSIC_BYTES).any() else CLASSIC_BYTES
        return FrameBatch(
            time=time,
            channel=channel,
            can_id=rows["can_id"].copy(),
            flags=rows["flags"].copy(),
            length=rows["length"].copy(),
            data=rows["data"][:, :width].copy(),
            channels=self.names,
            lost=sum(burst.lost for burst in bursts),
            until=self._timeline.until(drained_until),
        )


def _cut_at_loss(bursts: list[Burst]) -> tuple[list[Burst], list[Burst]]:
    """Split into what is given now and what waits. In a run of losses only the first and last cut, to keep up."""
    losses = [index for index, burst in enumerate(bursts) if burst.lost]
    cut = (losses[0] or losses[-1]) if losses else 0
    return (bursts[:cut], bursts[cut:]) if cut else (bursts, [])
