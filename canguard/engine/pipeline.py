"""Runs the detectors over batches of frames. A file gives it large batches and a live bus small ones."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import Records, records
from canguard.core.errors import CanguardError
from canguard.core.events import Incident, Summary
from canguard.core.findings import Finding, Rule
from canguard.core.frames import ERROR, FD, MAX_CHANNELS, SAME_FRAME, SECOND, Frame, FrameBatch
from canguard.detectors.folding import Folder
from canguard.detectors.hits import HIT
from canguard.engine.channel import Bus
from canguard.engine.incidents import IncidentTracker
from canguard.engine.options import Options
from canguard.engine.precompile import compiling_ahead
from canguard.j1939.multi_pg import Unpacker

LARGEST_BATCH = 65_536
"""Frames. This bounds the checks' buffers, and is enough that threads seldom wait for each other."""


Observer: TypeAlias = Callable[[Bus, Records], None]
"""Is shown each batch of frame records, after the checks have seen it."""


class Engine:
    """Feed it batches, then finish. Both return incidents as they open, become alerts, and close."""

    def __init__(self, options: Options, file: str | None = None, observers: Sequence[Observer] = ()) -> None:
        self.options = options
        self.summary = Summary(file=file)
        self.buses: dict[str, Bus] = {}
        self.tracker = IncidentTracker(file)
        self._observers = observers
        self._origin: int | None = None
        self._rows = 0
        self._unpacker = Unpacker()

    def feed(self, batch: FrameBatch) -> list[Incident]:
        if batch.lost:
            self.summary.lost += batch.lost
            for bus in self.buses.values():
                bus.annotator.note_loss()
        incidents = []
        for part in batch.split(LARGEST_BATCH):
            for groups in self._unpacker.unpack(part).split(LARGEST_BATCH):
                incidents += self._judge(self._annotate(groups))
        if batch.until is not None:
            incidents += self._judge(self._tick(batch.until))
        return self._counted(incidents)

    def remark(self, channel: str, rule: Rule, message: str) -> list[Incident]:
        """Give a notice of something that the frames do not show, dated now."""
        bus = self.buses.get(channel)
        now, clock_offset = (bus.now, bus.annotator.clock_offset) if bus else (0, 0)
        finding = Finding(rule, message, self._rows, now, now, now, clock_offset, count=0)
        return self.note(channel, finding)

    def note(self, channel: str, finding: Finding) -> list[Incident]:
        """Give a notice that is no part of any other incident."""
        return self._counted(self.tracker.remark(channel, finding))

    def step_clock(self, step: int) -> None:
        """The source's clock was set ahead by so much, or back. Bus time runs on, and dates follow the clock."""
        if self._origin is not None:
            self._origin += step
        for bus in self.buses.values():
            bus.annotator.step_clock(step)

    def finish(self) -> list[Incident]:
        incidents = self._judge(self._tick(None))
        incidents += [incident for name in self.buses for incident in self.tracker.close(name)]
        return self._counted(incidents)

    def _annotate(self, batch: FrameBatch) -> Iterator[tuple[Bus, Records]]:
        if self._origin is None:
            self._origin = int(batch.time[0])
        errors = int(np.count_nonzero(batch.flags & ERROR))
        if self.tracker.zero is None and errors < len(batch):
            self.tracker.zero = int(batch.time[np.argmin(batch.flags & ERROR)]) - self._origin
        self.summary.frames += len(batch) - int(np.count_nonzero(batch.flags & (ERROR | SAME_FRAME)))
        self.summary.error_frames += errors
        rows = np.arange(self._rows, self._rows + len(batch))
        self._rows += len(batch)
        for name, part, part_rows in _by_channel(batch, rows):
            if name not in self.buses:
                if len(self.buses) == MAX_CHANNELS:
                    raise CanguardError(f"more than {MAX_CHANNELS} channels, which is the limit")
                self.buses[name] = Bus(name, self._origin, self.options)
            yield self.buses[name], self.buses[name].annotator.annotate(part, part_rows)

    def _tick(self, timestamp: int | None) -> Iterator[tuple[Bus, Records]]:
        for bus in self.buses.values():
            # A tick costs as much as a small batch, and on a busy bus the frames have carried time further already.
            if timestamp is None or timestamp - bus.annotator.clock_offset > bus.now:
                yield bus, bus.annotator.tick(timestamp, self._rows)

    def _judge(self, traffic: Iterable[tuple[Bus, Records]]) -> list[Incident]:
        findings = []
        for bus, frames in traffic:
            findings += [(bus.name, finding) for finding in bus.inspect(frames)]
            for observer in self._observers:
                observer(bus, frames)
        # In the order of the input, so that it does not matter where batches were cut.
        findings.sort(key=lambda item: (item[1].row, item[1].detected))
        incidents = [incident for name, finding in findings for incident in self.tracker.add(name, finding)]
        for bus in self.buses.values():
            incidents += self.tracker.close(bus.name, bus.now)
            if self.tracker.zero is not None:
                self.summary.seconds = max(self.summary.seconds, (bus.now - self.tracker.zero) / SECOND)
        return incidents

    def _counted(self, incidents: list[Incident]) -> list[Incident]:
        for incident in incidents:
            if incident.state == "closed":
                self.summary.alerts += incident.is_alert
                self.summary.notices += not incident.is_alert
        return incidents


def _by_channel(batch: FrameBatch, rows: NDArray[np.int64]) -> Iterator[tuple[str, FrameBatch, NDArray[np.int64]]]:
    if len(batch.channels) == 1:
        yield batch.channels[0], batch, rows
        return
    present, first_rows = np.unique(batch.channel, return_index=True)
    for channel in present[np.argsort(first_rows)]:
        selected = np.flatnonzero(batch.channel == channel)
        yield batch.channels[channel], batch[selected], rows[selected]


def examine(batches: Iterable[FrameBatch], engine: Engine) -> Iterator[Incident]:
    """Run an engine to the end of the batches, and yield each incident once it has closed."""
    with compiling_ahead(engine.options):
        for batch in batches:
            yield from (incident for incident in engine.feed(batch) if incident.state == "closed")
        yield from (incident for incident in engine.finish() if incident.state == "closed")


def warm_up(options: Options) -> None:
    """Compile or load every kernel now, so that no frame has to wait for it."""
    list(examine([FrameBatch.from_frames([Frame(0, 0, flags=FD)])], Engine(options)))
    Folder().fold(records(1, HIT))
