"""What a watch leaves when it is killed, and what the next makes of it."""

import contextlib
import gc
import json
import os
import random
import select
import signal
import sys
import time

import pytest

from canguard.cli.watch import watch
from canguard.core.errors import CanguardError
from canguard.core.frames import SECOND
from canguard.engine import Options
from canguard.engine.status import Status
from canguard.lab.truck import Scenario, simulate
from canguard.live import journal, watching
from canguard.live.identity import Identity
from canguard.live.journal import Journal
from canguard.live.state import default_folder, state_folder
from canguard.live.vehicle_memory import VehicleMemory
from canguard.outputs.event_log import EventLog
from canguard.outputs.jsonl import json_line
from tests.live.test_watch import ScriptedBus
from tests.traffic import bus, little_truck, periodic, save
from tests.unattended import incident

KILLS = 200


def key(event):
    return event["uid"], event.get("state"), event["event_type"]


def forked_watch(drive, log, kill_after_s=None, from_first_event=False):
    """Run the whole command in a copy of this process. Gives the whole lines that it printed, and its warnings."""
    (out, out_end), (err, err_end) = os.pipe(), os.pipe()
    if not (child := os.fork()):
        try:
            sys.stdin, sys.stdout, sys.stderr = drive.open(), os.fdopen(out_end, "w"), os.fdopen(err_end, "w")
            gc.disable()  # it would copy every page
            watch(["-"], as_json=True, output=log, vehicle="T17")
        finally:
            os._exit(0)
    os.close(out_end)
    os.close(err_end)
    with os.fdopen(out) as printed, os.fdopen(err) as warned:
        if kill_after_s is not None:
            select.select([printed] if from_first_event else [], [], [], 5 * from_first_event)
            time.sleep(kill_after_s)
            os.kill(child, signal.SIGKILL)
        events, warnings = [json.loads(line) for line in printed if line.endswith("\n")], warned.read()
    os.waitpid(child, 0)
    return events, warnings


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_kills_at_random_moments_lose_no_event_and_spoil_no_file(canguard, tmp_path, monkeypatch):
    drive, log, chance = tmp_path / "drive.log", tmp_path / "events.jsonl", random.Random(15)
    save(bus(little_truck(3.5, 60), periodic(0x0C0000F9, 0.01, 3.5, 2.5, "FD8070FFFFFFFFFF")), drive)
    options = Options()
    monkeypatch.setattr(Options, "load", lambda **_: options)
    with drive.open() as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        assert canguard("watch", "-").status == 1  # and all is loaded before the forks
    monkeypatch.setattr("canguard.cli.live._prepare", lambda *_: None)
    monkeypatch.setattr(watching.rounds, "__defaults__", (0.001,))
    began = time.monotonic()
    reported, _ = forked_watch(drive, log)
    lifetime_s = time.monotonic() - began
    for number in range(KILLS):
        # Half of them come while events are being written, which is a small part of a run.
        moment = (chance.uniform(0, 0.004), True) if number % 2 else (chance.uniform(0, lifetime_s), False)
        events, warnings = forked_watch(drive, log, *moment)
        reported += events
        assert "warning" not in warnings
    reported += forked_watch(drive, log)[0]

    logged = [json.loads(line) for line in log.read_text().splitlines()]
    assert len(set(map(key, logged))) == len(logged)
    assert set(map(key, reported)) <= set(map(key, logged))
    opened, closed = ({each["uid"] for each in logged if each.get("state") == state} for state in ("open", "closed"))
    assert opened == closed
    assert any(event.get("interrupted") for event in logged)
    assert [path.name for path in (tmp_path / "events.jsonl.state").iterdir()] == ["lock"]


def resumed(state, warn=pytest.fail):
    successor, events = Journal(state, Identity("T17"), warn), []
    successor.outputs = [events.append]
    successor.resume()
    successor.close()
    return events


def test_an_interrupted_incident_is_closed_as_far_as_it_had_come(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "HANDOVER_S", 0)
    first = Journal(tmp_path, identity := Identity("T17"), pytest.fail)
    first.report(incident(spns=(898,)))
    first.flush()
    first.checkpoint(Status(summary=None, open_incidents=(incident(end=9.0, count=70, spns=(898,)),)))
    first._file.close()
    assert resumed(tmp_path) == [
        identity.stamp(incident(state="closed", end=9.0, count=70, spns=(898,), interrupted=True))
    ]
    assert resumed(tmp_path) == []


def test_what_an_output_could_not_write_is_kept_for_the_next_start(tmp_path):
    first = Journal(tmp_path, Identity("T17"), pytest.fail)
    first.backlogs.append(lambda: True)
    first.report(incident(state="closed"))
    first.flush()
    first.close()
    assert [(event.state, event.interrupted) for event in resumed(tmp_path)] == [("closed", False)]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: "",
        lambda text: text[:90],
        lambda text: "[]",
        lambda text: text.replace("high", "hugh"),
        lambda text: text.replace('"version": 1', '"version": 2'),
    ],
)
def test_a_state_that_cannot_be_read_is_set_aside_with_one_warning(tmp_path, spoil):
    first, path, warnings = Journal(tmp_path, Identity("T17"), pytest.fail), tmp_path / "journal.json", []
    first.report(incident())
    first.close()
    path.write_text(spoilt := spoil(path.read_text()))
    assert (resumed(tmp_path, warnings.append), len(warnings)) == ([], 1)
    assert (tmp_path / "journal.unreadable").read_text() == spoilt


@pytest.mark.parametrize(
    ("ending", "kept"),
    [('{"event_type": "ale', ""), ('{"ev\0\0', ""), ("\0\0\0", ""), *[(text, text + "\n") for text in ("{}", "mine")]],
)
def test_an_older_log_is_appended_to_and_loses_only_its_half_line(tmp_path, ending, kept):
    path, old, new = tmp_path / "events.jsonl", json_line(incident()) + "\n", Identity("T17").stamp(incident())
    path.write_text(old + ending)
    with contextlib.closing(EventLog(path, pytest.fail)) as log:
        log.resume()
        log.record(new)
    assert path.read_text() == f"{old}{kept}{json_line(new)}\n"


def test_two_watches_never_share_a_state(tmp_path):
    warnings = []
    with state_folder(None, tmp_path, pytest.fail):
        with pytest.raises(CanguardError, match="another watch"), state_folder(tmp_path, tmp_path, pytest.fail):
            pass
        with state_folder(None, tmp_path, warnings.append) as other:
            assert (other != tmp_path, len(warnings)) == (True, 1)
    assert default_folder(None, ["a", "b"], "T1") == default_folder(None, ["b", "a"], "T1")
    assert default_folder(None, ["a"], "T1") != default_folder(None, ["a"], "T2")


def drive_with_memory(state, traffic):
    with contextlib.closing(VehicleMemory(state, pytest.fail)) as memory:
        session, found = watching.Watch(Options(), ["can0"], print, memory), []
        session.on_incident.append(found.append)
        seconds = (traffic.time - traffic.time[0]) // (2 * SECOND)
        for second in range(seconds.max() + 1):
            session._judge(traffic[seconds == second])
        session.run(ScriptedBus([]), lambda: True)
    return [each for each in found if each.state == "closed"]


def remembered(state):
    with contextlib.closing(VehicleMemory(state, pytest.fail)) as memory:
        return memory.periods.get("can0", {})


def with_pressures(seconds, period_s):
    return bus(little_truck(seconds, 60), periodic(0x18FEF200, period_s, seconds, jitter_s=0.0001))


def test_a_second_sender_from_key_on_shows_only_against_memory_and_is_not_saved(tmp_path):
    assert drive_with_memory(tmp_path, with_pressures(60, 0.1)) == []
    before = remembered(tmp_path)
    forged = bus(with_pressures(70, 0.1), periodic(0x18FEF200, 0.1, 70, 0.05, "1122334455667788"))
    (notice,) = drive_with_memory(tmp_path, forged)
    assert (notice.event_type, notice.can_id, notice.evidence["remembered"]) == ("notice", "18FEF200", True)
    assert remembered(tmp_path) == before
    assert before[0x98FEF200] == pytest.approx((100,), 0.01)
    (tmp_path / "cold").mkdir()
    assert drive_with_memory(tmp_path / "cold", forged) == []


def test_a_trailer_with_other_rates_raises_no_alert(tmp_path):
    for period_s in (1, 0.1, 0.05, 0.5):
        trailer = periodic(0x18FEF2C8, period_s, 60, data="1122334455667788")
        assert not any(each.is_alert for each in drive_with_memory(tmp_path, bus(little_truck(60, 60), trailer)))
        assert 0x98FEF2C8 in remembered(tmp_path)


def test_an_attack_is_not_remembered(tmp_path):
    attacked = bus(little_truck(120, 60), periodic(0x0C0000F9, 0.01, 40, 10, "FD8070FFFFFFFFFF"))
    assert any(each.is_alert for each in drive_with_memory(tmp_path, attacked))
    assert 0x8C0000F9 not in remembered(tmp_path)


def test_other_trucks_on_the_same_gateway_raise_no_alert(tmp_path):
    for seed in range(4):
        assert not any(each.is_alert for each in drive_with_memory(tmp_path, simulate(60, seed)))
        assert remembered(tmp_path)


def test_the_same_truck_raises_nothing_more_for_being_remembered(tmp_path):
    drives = [simulate(60, seed, Scenario(truck_seed=3)) for seed in range(3)]
    for number, drive in enumerate(drives):
        (cold := tmp_path / str(number)).mkdir()
        assert drive_with_memory(tmp_path, drive) == drive_with_memory(cold, drive)
