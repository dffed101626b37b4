"""However an attacker varies the frames, few findings reach Python, and every frame is still counted."""

import numpy as np
import pytest

from canguard.core.frames import EXTENDED, MILLISECOND, SECOND, Frame, FrameBatch
from canguard.detectors import folding
from canguard.detectors.registry import select_checks
from canguard.engine import Engine, Options, examine
from tests.traffic import EEC1, alerts, at, bus, incidents, little_truck, periodic

SECONDS, START = 40, 5
SPEED_COMMAND, TORQUE_COMMAND = "010070FFFFFFFFFF", "02FFFFE1FFFFFFFF"
RESET = "021101FFFFFFFFFF"


def storm(identifier, choices, data, step_ms=2):
    """One of so many identifiers at random, on a moving truck."""
    times = np.arange(START * SECOND, SECONDS * SECOND, step_ms * MILLISECOND) + 700
    chosen = np.random.default_rng(0).integers(0, choices, len(times)).tolist()
    frames = (Frame(int(t), identifier + n, bytes.fromhex(data), EXTENDED) for t, n in zip(times, chosen, strict=True))
    return bus(little_truck(SECONDS, kmh=60), FrameBatch.from_frames(frames))


def findings_of(traffic, monkeypatch):
    engine, made = Engine(Options()), []
    add = engine.tracker.add
    monkeypatch.setattr(engine.tracker, "add", lambda channel, finding: made.append(finding) or add(channel, finding))
    list(examine([traffic], engine))
    return made


def forged_and_commanded():
    commands = np.arange(START, 30, 0.02)
    return bus(
        little_truck(SECONDS, kmh=60),
        periodic(EEC1, 0.01, 25, START + 0.004),
        at(commands, 0x0C0000F9, lambda t: bytes.fromhex(SPEED_COMMAND if t < 20 else TORQUE_COMMAND)),
        at(commands + 0.001, 0x0C00002A, SPEED_COMMAND),
        at([*np.arange(10, 12, 0.1), 14.4, 17.1, 33], 0x18DA00F1, RESET),
    )


@pytest.mark.parametrize("traffic", [forged_and_commanded, lambda: storm(0x0C000040, 100, SPEED_COMMAND)])
def test_merging_leaves_the_incidents_as_they_were(traffic, monkeypatch):
    frames = traffic()
    merged, few = incidents(frames), len(findings_of(frames, monkeypatch))
    for check in select_checks(None):
        monkeypatch.setattr(check, "folds_hits", False)
    assert merged == incidents(frames)
    assert any(incident.is_alert for incident in merged)
    assert few < len(findings_of(frames, monkeypatch)) / 20


def test_a_command_that_changes_its_kind_keeps_both_parameters():
    commands = [each for each in alerts(forged_and_commanded(), "protocol") if each.can_id == "0C0000F9"]
    assert [command.spns for command in commands] == [(898,), (518,)]


def test_ever_new_identifiers_are_pooled_and_still_counted(monkeypatch):
    traffic = storm(0x18DA0000, 1 << 15, RESET)
    orders = [each for each in findings_of(traffic, monkeypatch) if each.rule.name == "protocol.diagnostics"]
    assert sum(finding.count for finding in orders) == (SECONDS - START) * 500
    assert len(orders) < 2 * (folding.BURST + SECONDS * SECOND // folding.TOKEN_TIMES.min()) + 10
    pooled = [finding for finding in orders if finding.is_pooled]
    assert {(finding.can_id, finding.source, finding.severity) for finding in pooled} == {(None, None, "high")}


def test_pooling_does_not_depend_on_where_batches_are_cut():
    traffic = storm(0x18EA0000, 1 << 15, "00EE00")
    assert incidents(traffic, "protocol", batch_size=977) == incidents(traffic, "protocol")


def test_a_storm_of_notices_does_not_hide_the_sender_of_a_later_alert():
    parked = storm(0x18DA0000, 1 << 15, RESET)
    parked = bus(little_truck(SECONDS), parked[parked.can_id >> 16 == 0x18DA])
    moving = bus(little_truck(20, kmh=60), at([2, 2.5], 0x18DA00F1, RESET)).shifted(SECONDS * SECOND)
    found = [each for each in alerts(bus(parked, moving), "protocol") if each.rule == "protocol.diagnostics"]
    assert [each.source for each in found] == [0xF1]
