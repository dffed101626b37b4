"""Ranks the trucks by what needs attention."""

from __future__ import annotations

import dataclasses
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

from canguard.core.events import VERSION
from canguard.core.findings import SEVERITIES, Severity
from canguard.engine.scanning import Outcome
from canguard.fleet.folders import natural_order
from canguard.fleet.store import Refusal
from canguard.fleet.work import Task

DETAILED_TRUCKS = 5
LISTED_FAILURES = 100


@dataclass(frozen=True, slots=True)
class Contact:
    """What is known of a truck's monitor."""

    state: str
    """online, stopped (cleanly), lost (the broker sent its last will) or overdue."""
    since: str
    """When its latest status arrived."""
    counters: dict[str, int]


class Collection(NamedTuple):
    """About the collector, where the events came from a broker."""

    as_of: str | None
    duplicates: int
    refusals: list[Refusal]


class Spread(NamedTuple):
    """How widely a rule has alerted."""

    rule: str
    alerts: int
    trucks: list[str]


@dataclass(slots=True)
class Truck:
    truck: str
    severity: Severity | None = None
    """Of its gravest alert. The rule, message and file are those of the first such."""
    rule: str | None = None
    message: str | None = None
    file: str | None = None
    alerts: int = 0
    notices: int = 0
    files: int = 0
    unreadable: int = 0
    frames: int = 0
    seconds: float = 0.0
    contact: Contact | None = None

    @property
    def is_quiet(self) -> bool:
        return self.contact is not None and self.contact.state in ("lost", "overdue")

    @property
    def dropped(self) -> int:
        """Events that its monitor had no room to keep for delivery."""
        return self.contact.counters.get("dropped", 0) if self.contact else 0

    @property
    def needs_attention(self) -> bool:
        return bool(self.alerts or self.unreadable or self.is_quiet or self.dropped)

    @property
    def grade(self) -> int:
        return SEVERITIES.index(self.severity) if self.severity else -1

    @property
    def priority(self) -> tuple[int, ...]:
        return self.grade, self.alerts, self.unreadable, self.is_quiet, self.dropped


class WorstRecording(NamedTuple):
    """The recording that holds a truck's gravest alert."""

    truck: Truck
    task: Task


class Ranking:
    def __init__(self) -> None:
        self.failures: list[str] = []
        self.collection: Collection | None = None
        self._alerts_by_rule: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._trucks: dict[str, Truck] = {}
        self._worst: dict[str, WorstRecording] = {}

    def truck(self, name: str) -> Truck:
        return self._trucks.setdefault(name, Truck(name))

    def weigh_alert(self, truck: Truck, severity: Severity, rule: str, message: str, file: str | None = None) -> None:
        self._alerts_by_rule[rule][truck.truck] += 1
        if SEVERITIES.index(severity) > truck.grade:
            truck.severity, truck.rule, truck.message, truck.file = severity, rule, message, file

    def add(self, task: Task, outcome: Outcome) -> None:
        truck = self.truck(task.unit.truck)
        truck.files += len(outcome.files)
        truck.frames += outcome.summary.frames
        truck.seconds = round(truck.seconds + outcome.summary.seconds, 6)
        truck.alerts += outcome.summary.alerts
        truck.notices += outcome.summary.notices
        truck.unreadable += outcome.error is not None
        if outcome.error and len(self.failures) < LISTED_FAILURES:
            self.failures.append(outcome.error)
        grade = truck.grade
        for incident in outcome.incidents:
            if incident.is_alert:
                self.weigh_alert(truck, incident.severity, incident.rule, incident.message, incident.file)
        if truck.grade > grade:
            files = set(outcome.files)
            unit = dataclasses.replace(task.unit, logs=tuple(log for log in task.unit.logs if log.name in files))
            # A truck's own profile is read again when needed, so that thousands are not held.
            settings = dataclasses.replace(task.settings, profile=None) if unit.profile else task.settings
            self._worst[truck.truck] = WorstRecording(truck, Task(unit, settings))

    def trucks(self) -> list[Truck]:
        by_name = sorted(self._trucks.values(), key=lambda truck: natural_order(truck.truck))
        return sorted(by_name, key=lambda truck: truck.priority, reverse=True)

    def rules(self) -> list[Spread]:
        """Those that alerted on several trucks, the most widespread first."""
        spreads = [
            Spread(rule, alerts.total(), sorted(alerts, key=natural_order))
            for rule, alerts in self._alerts_by_rule.items()
            if len(alerts) > 1
        ]
        return sorted(spreads, key=lambda spread: (-len(spread.trucks), -spread.alerts, spread.rule))

    def worst_recordings(self) -> list[WorstRecording]:
        return [self._worst[truck.truck] for truck in self.trucks()[:DETAILED_TRUCKS] if truck.truck in self._worst]

    def total(self, name: str) -> int:
        return sum(getattr(truck, name) for truck in self._trucks.values())

    def to_dict(self) -> dict[str, Any]:
        totals = {name: self.total(name) for name in ("files", "unreadable", "frames", "alerts", "notices")}
        trucks = [dataclasses.asdict(truck) for truck in self.trucks()]
        rules = [spread._asdict() for spread in self.rules()]
        event = {"event_type": "fleet", **totals, "trucks": trucks, "rules": rules, "version": VERSION}
        if self.collection:
            event |= self.collection._asdict() | {"refusals": [each._asdict() for each in self.collection.refusals]}
        return event
