"""Folds findings into incidents, so that one attack is reported once.

Findings of one rule about one subject make a series. A new series joins an open incident that explains it or is
explained by it. The series whose rule has the highest role names the incident, and the others are its evidence.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any, Literal, TypeVar

from canguard.core.events import Incident
from canguard.core.findings import SEVERITIES, Finding, Role
from canguard.core.frames import SECOND

TOGETHER = 3 * SECOND
"""Findings this close in time may be cause and effect."""
FOLDED_NOTICE_HOLD = 900 * SECOND
"""How long the notice of a rule that folds its notices stays open."""
MAX_SERIES = 256
"""In one incident. Further ones are only counted."""
MAX_OPEN_INCIDENTS = 128
LISTED_SERIES = 12
DOMINANT_SHARE = 0.8
"""Of the offending frames, for one identifier or address among several to be named."""
WALL_CLOCK = range(946_684_800 * SECOND, 4_102_444_800 * SECOND)
"""Timestamps from 2000 to 2100 are dates; others count from boot or from the start of the log."""

_S = TypeVar("_S")


@dataclass(slots=True, eq=False)
class Series:
    first: Finding
    """The first finding of the series' highest severity."""
    start: int
    end: int
    count: int = 0
    latest: int = 0
    """When its last finding ended or was made."""
    by_chance: bool = False
    """A random frame that happened to mean something."""

    @property
    def is_alert(self) -> bool:
        return self.first.severity != "info" and not self.by_chance

    @property
    def weight(self) -> tuple[bool, Role, int]:
        return self.is_alert, self.first.rule.role, SEVERITIES.index(self.first.severity)

    def explains(self, other: Finding) -> bool:
        """Whether the other finding is the same event, or one of its effects."""
        rule = self.first.rule
        if other.rule is rule and rule.folds_notices and self.first.severity == other.severity == "info":
            return True
        if other.rule.continues is rule or rule.continues is other.rule:
            return True
        in_time = other.start - TOGETHER <= self.end or (other.rule is rule and rule.severity == "info")
        return in_time and _explains(self.first, other)

    def is_explained_by(self, other: Finding) -> bool:
        return other.start - TOGETHER <= self.end and _explains(other, self.first)


def _explains(cause: Finding, effect: Finding) -> bool:
    if cause.rule is effect.rule:
        return cause.rule.sweeps
    if cause.rule.detector == effect.rule.detector == "rules":  # users want to hear of each rule that they wrote
        return False
    role, lesser_role = cause.rule.role, effect.rule.role
    if lesser_role is Role.NOTE or role < lesser_role:
        return False
    if cause.can_id is not None and cause.can_id == effect.can_id:
        return True
    if cause.severity == "info":
        return False
    if role in (Role.LOAD, Role.FLOOD) or lesser_role is Role.LOAD:
        return True
    if lesser_role is Role.TREND and effect.source is None:
        return True
    if role is lesser_role or lesser_role is Role.FLOOD:  # two abuses are one incident if one sender does both
        return cause.source is not None and cause.source == effect.source
    return effect.source in {cause.source, cause.destination} - {None}


@dataclass(slots=True)
class OpenIncident:
    id: int
    detected: int
    closes: int = 0
    is_alert: bool = False
    series: dict[Hashable, Series] = field(default_factory=dict)
    random_series: list[Series] = field(default_factory=list)
    """Those of them that are about random frames."""

    def add(self, key: Hashable, finding: Finding, by_chance: bool = False) -> None:
        if key not in self.series and len(self.series) >= MAX_SERIES:
            key = finding.rule.name
        series = self.series.get(key)
        if series is None:
            series = self.series[key] = Series(finding, finding.start, finding.end, by_chance=by_chance)
            if finding.rule.is_random:
                self.random_series.append(series)
        elif finding.grounds and not series.first.grounds:
            series.first = finding
            if finding.start - series.end > finding.rule.hold_s * SECOND:  # what was odd long ago is no part of this
                series.start, series.count = finding.start, 0
        series.end, series.count = max(series.end, finding.end), series.count + finding.count
        series.latest = max(series.latest, finding.detected, finding.end, finding.latest)
        if not self.is_alert and finding.severity != "info":
            self.is_alert, self.detected, self.closes = True, finding.detected, 0
        if series.first.severity != "info" or not self.is_alert:
            is_folded = finding.rule.folds_notices and not self.is_alert
            hold = FOLDED_NOTICE_HOLD if is_folded else int(finding.rule.hold_s * SECOND)
            self.closes = max(self.closes, series.latest + hold)

    def is_related(self, finding: Finding) -> bool:
        for series in reversed(self.series.values()):  # the newest is the likeliest
            if not series.by_chance and (series.explains(finding) or series.is_explained_by(finding)):
                return True
        return False

    def explains_chance(self, finding: Finding) -> bool:
        """Whether the finding is probably one of this incident's random frames."""
        return any(finding.start - TOGETHER <= series.end for series in self.random_series)


def _may_be_chance(finding: Finding) -> bool:
    has_sender = finding.source is not None or finding.is_pooled
    return (finding.one_off or finding.tentative) and has_sender and finding.rule.role in (Role.NOTE, Role.ATTACK)


class IncidentTracker:
    """The open incidents of all channels."""

    def __init__(self, file: str | None) -> None:
        self.zero: int | None = None
        """The bus time of the first data or remote frame, from which incidents count."""
        self._file = file
        self._ids = itertools.count(1)
        self._open: dict[str, list[OpenIncident]] = {}

    def add(self, channel: str, finding: Finding) -> Iterator[Incident]:
        """Fold in a finding. Yields what closed before it, then its incident if that is new or newly an alert."""
        yield from self.close(channel, finding.detected)
        incidents = self._open.setdefault(channel, [])
        key = finding.rule.name, finding.can_id, finding.source, finding.spns
        candidates = incidents if _may_be_chance(finding) else []
        for fuzzing in (each for each in candidates if each.explains_chance(finding)):
            fuzzing.add((finding.rule.name, "by chance"), finding, by_chance=True)
            return
        incident = _incident_for(incidents, key, finding)
        is_new = incident is None
        if incident is None:
            incident = OpenIncident(next(self._ids), finding.detected)
            incidents.append(incident)
        was_alert = incident.is_alert
        incident.add(key, finding)
        if is_new or incident.is_alert != was_alert:
            yield self._describe(channel, incident, "open")

    def remark(self, channel: str, finding: Finding) -> list[Incident]:
        """Report a moment that is no part of any incident."""
        incident = OpenIncident(next(self._ids), finding.detected)
        incident.add(finding.rule.name, finding)
        return [self._describe(channel, incident, "open"), self._describe(channel, incident, "closed")]

    def close(self, channel: str, now: int | None = None) -> Iterator[Incident]:
        """Close the incidents whose time is up, or without a time all of them."""
        incidents = self._open.get(channel, [])
        over = [incident for incident in incidents if now is None or incident.closes < now]
        if over:
            incidents[:] = [incident for incident in incidents if now is not None and incident.closes >= now]
            for incident in sorted(over, key=lambda incident: incident.closes if now is not None else incident.id):
                yield self._describe(channel, incident, "closed")

    def open_incidents(self) -> list[Incident]:
        return [
            self._describe(channel, incident, "open")
            for channel, incidents in self._open.items()
            for incident in incidents
        ]

    def _describe(self, channel: str, incident: OpenIncident, state: Literal["open", "closed"]) -> Incident:
        all_series = list(incident.series.values())
        lead = max(all_series, key=lambda series: (series.weight, series.first.rule.continues is not None))
        peers = [
            series for series in all_series if series.first.rule is lead.first.rule and series.is_alert >= lead.is_alert
        ]
        lead = max(peers, key=lambda series: (series.weight, series.count))
        # The cause says when the attack began. It is over when its symptoms are; trends lag behind.
        start = min(series.start for series in peers)
        end = max(series.end for series in all_series if series in peers or series.weight > (True, Role.SYMPTOM))
        by_weight = sorted(all_series, key=lambda series: series.weight, reverse=True)
        others = [series for series in by_weight if series is not lead]
        alike = len({series.first.message for series in peers}) - 1
        if alike and lead.count >= DOMINANT_SHARE * sum(max(series.count, 1) for series in peers):
            alike = 0
        evidence = dict(lead.first.evidence)
        if len(peers) > 1:  # the incident's own fields then speak for them all
            evidence["lead"] = _subject(lead)
        evidence |= related_evidence(others, self._mention)
        if len(others) > LISTED_SERIES:
            evidence["also_alerting"] = [_subject(series) for series in others[LISTED_SERIES:] if series.is_alert]
        return Incident(
            event_type="alert" if incident.is_alert else "notice",
            id=incident.id,
            state=state,
            rule=lead.first.rule.name,
            severity=max((t.first.severity for t in all_series if not t.by_chance), key=SEVERITIES.index),
            detectors=tuple(dict.fromkeys(series.first.rule.detector for series in [lead, *others])),
            file=self._file,
            channel=channel,
            start=self._seconds(start),
            end=self._seconds(end),
            detected=self._seconds(incident.detected),
            timestamp=date_of(start + lead.first.clock_offset),
            can_id=_dominant(lead, peers, "can_id"),
            pgn=_dominant(lead, peers, "pgn"),
            source=_dominant(lead, peers, "source"),
            destination=_dominant(lead, peers, "destination"),
            spns=tuple(sorted({spn for series in peers for spn in series.first.spns})),
            count=sum(series.count for series in peers),
            message=lead.first.message + (f" (and {alike} more like it)" if alike else ""),
            evidence=evidence,
            grounds=tuple(dict.fromkeys(filter(None, (t.first.grounds for t in [lead, *others] if t.is_alert)))),
        )

    def _mention(self, series: Series) -> dict[str, Any]:
        return _subject(series) | {
            "start": self._seconds(series.start),
            "end": self._seconds(series.end),
            "count": series.count,
            "message": series.first.message,
            "alerting": series.is_alert,
        }

    def _seconds(self, time: int) -> float:
        return 0.0 if self.zero is None else max(time - self.zero, 0) / SECOND


def _subject(series: Series) -> dict[str, Any]:
    """All that `canguard accept` needs to make an exception for a series."""
    first = series.first
    return {
        "rule": first.rule.name,
        "can_id": first.can_id,
        "pgn": first.pgn,
        "source": first.source,
        "destination": first.destination,
        "spns": list(first.spns),
    }


def _incident_for(incidents: list[OpenIncident], key: Hashable, finding: Finding) -> OpenIncident | None:
    for incident in incidents:
        if key in incident.series:
            return incident
    for incident in incidents:
        if incident.is_related(finding):
            return incident
    if len(incidents) >= MAX_OPEN_INCIDENTS:
        alike = (
            incident for incident in incidents if any(t.first.rule is finding.rule for t in incident.series.values())
        )
        return next(alike, None)
    return None


def _dominant(lead: Series, peers: list[Series], name: str) -> Any:
    """The lead series' identifier or address, if it accounts for nearly all the offending frames."""
    value = getattr(lead.first, name)
    share = sum(max(series.count, 1) for series in peers if getattr(series.first, name) == value)
    return value if share >= DOMINANT_SHARE * sum(max(series.count, 1) for series in peers) else None


def related_evidence(others: Sequence[_S], mention: Callable[[_S], dict[str, Any]]) -> dict[str, Any]:
    """The series that do not name their incident: the first ones in full, and the number of the rest."""
    evidence: dict[str, Any] = {}
    if others:
        evidence["related"] = [mention(series) for series in others[:LISTED_SERIES]]
    if len(others) > LISTED_SERIES:
        evidence["related_not_listed"] = len(others) - LISTED_SERIES
    return evidence


def date_of(timestamp: int) -> str | None:
    if timestamp not in WALL_CLOCK:
        return None
    moment = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=timestamp)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")
