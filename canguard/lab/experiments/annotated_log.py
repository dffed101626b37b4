"""Runs checks over one bus and keeps their findings unfolded, since the papers count frames and windows."""

from collections.abc import Iterable

import numpy as np

from canguard.bus.annotator import Annotator
from canguard.core.findings import Finding
from canguard.core.frames import ERROR, REMOTE, FrameBatch
from canguard.detectors.base import Check
from canguard.lab.injection import busiest_channel


def busiest_bus(log: FrameBatch) -> FrameBatch:
    """The data frames of the channel that has most, in time order."""
    data = log[log.flags & (ERROR | REMOTE) == 0]
    return data[data.channel == data.channels.index(busiest_channel(data))].in_time_order() if len(data) else data


class AnnotatedLog:
    """The frames of one bus, at least one, annotated once for any number of checks."""

    def __init__(self, bus: FrameBatch) -> None:
        annotator = Annotator(int(bus.time[0]))
        self.frames = annotator.annotate(bus, np.arange(len(bus)))
        self._end = annotator.tick(None, len(bus))
        self.is_j1939 = annotator.is_j1939

    def findings(self, checks: Iterable[Check]) -> list[Finding]:
        """What new checks find from the first frame to the last."""
        findings = []
        for check in checks:
            check.folds_hits = False
            findings += check.inspect(self.frames) + check.inspect(self._end)
        return findings
