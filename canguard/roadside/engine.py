"""Runs detectors over one stream of messages, and reports the incidents."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Protocol

from canguard.core.errors import CanguardError
from canguard.core.events import MessageSummary, VehicleIncident
from canguard.core.frames import SECOND
from canguard.roadside.incidents import IncidentTracker
from canguard.roadside.messages import Detector, Messages, Observation

Detectors = Mapping[str, Detector] | Iterable[Detector]
"""By the name that events give them; by default that of their class."""


class MessageFilter(Protocol):
    def exclude(self, observations: Iterable[Observation]) -> None: ...

    def add(self, messages: Messages) -> None: ...


class Engine:
    def __init__(self, detectors: Detectors, file: str | None = None) -> None:
        self.summary = MessageSummary(file=file)
        named = detectors.items() if isinstance(detectors, Mapping) else ((type(d).__name__, d) for d in detectors)
        self._detectors: list[tuple[str, Detector]] = list(named)

    def examine(
        self, batches: Iterable[Messages], message_filter: MessageFilter | None = None
    ) -> Iterator[VehicleIncident]:
        """Yield each incident once it is over. If the input fails, what was found until then is still reported."""
        for incident in self._incidents(batches, message_filter):
            self.summary.alerts += incident.is_alert
            self.summary.notices += not incident.is_alert
            yield incident

    def _incidents(
        self, batches: Iterable[Messages], message_filter: MessageFilter | None
    ) -> Iterator[VehicleIncident]:
        tracker, zero = None, 0
        try:
            for batch in filter(len, batches):
                if tracker is None:
                    zero = int(batch.time[0])
                    tracker = IncidentTracker(self.summary.file, zero)
                now = int(batch.time[-1])
                self.summary.messages += len(batch)
                self.summary.seconds = (now - zero) / SECOND
                yield from self._fold(tracker, batch, message_filter)
                yield from tracker.close(now)
        except CanguardError:
            yield from tracker.close() if tracker else ()
            raise
        if tracker:
            yield from self._fold(tracker, None, message_filter)
            yield from tracker.close()

    def _fold(
        self, tracker: IncidentTracker, batch: Messages | None, message_filter: MessageFilter | None
    ) -> Iterator[VehicleIncident]:
        found = [
            (name, observation)
            for name, detector in self._detectors
            for observation in (detector.finish() if batch is None else detector.feed(batch))
        ]
        found.sort(key=lambda each: (each[1].detected, each[1].vehicle or ""))
        if message_filter:
            message_filter.exclude(observation for _, observation in found)
            if batch is not None:
                message_filter.add(batch)
        for name, observation in found:
            yield from tracker.add(name, observation)
