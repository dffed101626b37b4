"""`canguard accept`: a harmless incident becomes a notice, and nothing else does."""

import gzip
import io
import json
import os
import tomllib

import pytest

from tests.traffic import CCVS1, EBC2, alerts, bus, incidents, little_truck, periodic, save, speed_word

OLD_EVENT = {
    "event_type": "alert", "id": 1, "state": "closed", "rule": "period.excess", "severity": "high",
    "detectors": ["period"], "file": "gone.log", "channel": "can0", "start": 78.05, "end": 84.08, "detected": 78.5,
    "timestamp": None, "can_id": "18FEF100", "pgn": 65265, "source": 0, "destination": 255, "spns": [], "count": 120,
    "message": "More CCVS1 frames", "evidence": {"period_ms": 100.02}, "version": 1,
}  # fmt: skip
OWN_SETTINGS = "# Müller's truck\n[period.silence]\ngrace_s = 1.5  # slow gateway\n"


def command(source=0x0B, start=20, end=30, data="C97070DDFFF0FFFF"):
    return periodic(0x0C000000 | source, 0.01, end, start=start + 0.0075, data=data)


def second_sender(can_id, start=20, end=30):
    return periodic(can_id, 0.05, end, start=start + 0.0265, data=b"\xf3" + speed_word(9) + bytes(5))


def drive(*extra):
    return bus(little_truck(40, kmh=50), *extra)


def event(**changes):
    return json.dumps(OLD_EVENT | changes) + "\n"


@pytest.fixture
def config(tmp_path):
    return tmp_path / "truck.toml"


@pytest.fixture
def accept(canguard, tmp_path, config):
    """Accepts incident 1 of some traffic, or of the text of an event file."""

    def run(source, *options, reason="body controller"):
        path = tmp_path / "input"
        if isinstance(source, str | bytes):
            path.write_bytes(source.encode() if isinstance(source, str) else source)
        else:
            save(source, path)
        return canguard("accept", path, "--id", 1, "--reason", reason, "--config", config, *options)

    return run


def tables(config):
    ignored = ("reason", "date", "channel")
    return [{k: v for k, v in each.items() if k not in ignored} for each in tomllib.loads(config.read_text())["accept"]]


@pytest.mark.parametrize("by_way_of", ["log", "events", "events without the log"])
def test_an_accepted_incident_is_a_notice_with_its_reason(canguard, accept, config, tmp_path, by_way_of):
    log = save(drive(command()), tmp_path / "drive.log")
    scan = canguard("scan", log, "--json")
    assert scan.status == 1
    events = scan.out if by_way_of == "events" else scan.out.replace("drive.log", "gone.log")
    assert accept(drive(command()) if by_way_of == "log" else events).status == 0
    again = canguard("scan", log, "--json", "--config", config)
    assert again.status == 0
    [notice] = [each for each in again.events if each.get("rule") == "protocol.command"]
    assert (notice["event_type"], notice["severity"], notice["grounds"]) == ("notice", "info", [])
    assert notice["evidence"]["accepted"] == "body controller"
    assert canguard("scan", log, "--config", config, "--continuous").status == 0


def test_another_address_still_alerts_while_the_accepted_incident_is_open(accept, config):
    accept(drive(command()))
    [alert] = alerts(drive(command(), command(0x31, start=24, end=26)), config=config)
    assert (alert.source, round(alert.start)) == (0x31, 24)
    assert "accepted" not in alert.evidence


@pytest.mark.parametrize("batch_size", [None, 97])
def test_another_identifier_has_an_alert_of_its_own(accept, config, batch_size):
    accept(drive(second_sender(CCVS1)))
    traffic = drive(second_sender(CCVS1), second_sender(EBC2, start=24, end=28))
    found = incidents(traffic, "period", batch_size, config=config)
    assert [(each.event_type, each.can_id) for each in found] == [("notice", "18FEF100"), ("alert", "18FEBF0B")]


def test_another_parameter_or_channel_still_alerts(accept, config):
    accept(event(rule="protocol.command", can_id="0C00000B", source=11, spns=[518]))
    accept(event(rule="protocol.command", can_id="0C00000B", source=11, spns=[898], channel="can1"))
    assert [alert.spns for alert in alerts(drive(command()), "protocol", config=config)] == [(898,)]


def test_every_identifier_of_a_folded_incident_is_named(accept, config):
    traffic = drive(second_sender(CCVS1), second_sender(EBC2))
    assert [alert.can_id for alert in alerts(traffic, "period")] == [None]
    accept(traffic, "--detectors", "period")
    assert sorted(each["id"] for each in tables(config)) == ["18FEBF0B", "18FEF100"]
    assert alerts(traffic, "period", config=config) == []


def test_an_event_that_hides_an_identifier_is_not_widened_to_all(accept, config):
    related = [{"rule": "period.excess", "can_id": "0CF00400", "source": 0}]
    outcome = accept(event(can_id=None, pgn=None, evidence={"related": related, "related_not_listed": 2}))
    assert "leaves 3 of its findings unnamed" in outcome.err
    assert tables(config) == [{"rule": "period.excess", "id": "0CF00400"}]


def test_the_log_supplies_the_identifier_that_an_old_event_hides(canguard, accept, config, tmp_path):
    log = save(drive(second_sender(CCVS1), second_sender(EBC2)), tmp_path / "drive.log")
    [alert] = [each for each in canguard("scan", log, "--json").events if each["event_type"] == "alert"]
    old_keys = ("rule", "start", "end", "can_id", "source", "count", "message")
    alert["evidence"] = {"related": [{key: each[key] for key in old_keys} for each in alert["evidence"]["related"]]}
    events = json.dumps(alert)
    assert "unnamed" not in accept(events).err
    assert canguard("scan", log, "--config", config).status == 0
    again = accept(events)
    assert ("already accepted" in again.out, again.err) == (True, "")


def test_the_log_of_an_event_that_names_its_findings_is_not_read(canguard, accept, config, tmp_path):
    log = save(drive(second_sender(CCVS1), second_sender(EBC2)), tmp_path / "drive.log")
    with (tmp_path / "drive.log").open("a") as file:
        file.write("a line that any scan warns of\n")
    scanned = canguard("scan", log, "--json")
    assert ('"related"' in scanned.out, "warning" in scanned.err) == (True, True)
    assert "warning" not in accept(scanned.out).err
    assert canguard("scan", log, "--config", config).status == 0


def test_an_event_names_every_finding_of_a_large_incident(canguard, accept, config, tmp_path):
    groups = [0x18FEE000 + (number << 8) for number in range(16)]
    genuine = [periodic(group, 0.1, 40, start=0.006) for group in groups]
    log = save(drive(*genuine, *map(second_sender, groups)), tmp_path / "drive.log")
    events = canguard("scan", log, "--json", "--detectors", "period").out
    assert "related_not_listed" in events
    assert "unnamed" not in accept(events.replace("drive.log", "gone.log")).err
    assert canguard("scan", log, "--config", config, "--detectors", "period").status == 0


def test_only_related_findings_that_alert_are_accepted_and_as_narrowly_as_they_are_named(accept, config):
    finding = {"rule": "period.silent", "can_id": None, "pgn": 61444, "source": 0, "destination": 3, "spns": [190]}
    related = [finding | {"alerting": True}, finding | {"source": 11, "alerting": False}]
    accept(event(evidence={"related": related}))
    [_, exception] = tables(config)
    assert (exception["pgn"], exception["spns"], "destination" in exception) == (61444, [190], True)


@pytest.mark.parametrize("name", ["address-claim", "bam-block", "flood", "request-overload", "tsc1"])
def test_a_real_incident_is_accepted_from_its_event_alone(canguard, accept, config, shared, name):
    log = shared / "recordings" / "attacks" / f"{name}.log"
    [alert] = [each for each in canguard("scan", log, "--json").events if each["event_type"] == "alert"]
    assert "unnamed" not in accept(json.dumps(alert | {"id": 1, "file": "gone.log"})).err
    assert canguard("scan", log, "--config", config).status == 0


def test_a_rule_without_a_subject_is_said_to_be_broad_and_covers_no_subject(accept, config):
    assert "is broad" in accept(event(can_id=None, pgn=None, source=None, destination=None)).err
    assert alerts(drive(second_sender(CCVS1)), "period", config=config)


def test_accepted_traffic_is_learned(canguard, accept, config, tmp_path):
    accept(drive(command()))
    outcome = canguard("learn", tmp_path / "input", "-o", tmp_path / "truck.json", "--config", config)
    assert outcome.err == ""
    assert "0C00000B" in (tmp_path / "truck.json").read_text()


def test_accepting_twice_changes_nothing(accept, config):
    accept(drive(command()))
    before = config.read_bytes()
    assert "already accepted" in accept(drive(command()), reason="again").out
    assert config.read_bytes() == before


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_the_users_file_is_kept_and_undo_restores_it(canguard, accept, config, encoding, ending):
    config.write_text(OWN_SETTINGS, encoding=encoding, newline=ending)
    config.chmod(0o640)
    before = config.read_bytes()
    assert accept(event(), reason="Kühler → 車").status == 0
    text = config.read_bytes().decode(encoding)
    assert config.read_bytes().startswith(before)
    assert text.count("\n") == text.count(ending)
    assert tomllib.loads(text)["accept"][0]["reason"] == "Kühler → 車"
    assert canguard("accept", "--undo", 1, "--config", config).status == 0
    assert (config.read_bytes(), config.stat().st_mode & 0o777) == (before, 0o640)


def test_undo_removes_only_the_numbered_exception(canguard, accept, config):
    config.write_text('[[rule]]\nname = "x"\nid = "7DF"\nmessage = """\n[[accept]]\nsee above\n"""\n')
    for can_id in ("100", "200", "300"):
        accept(event(can_id=can_id))
    config.write_text(config.read_text() + "\n# Mine\n[period.silence]\ngrace_s = 1.5\n")
    assert "  3  period.excess on channel can0, identifier 300" in canguard("accept", "--list", "--config", config).out
    assert canguard("accept", "--undo", 4, "--undo", 2, "--config", config).status == 2
    assert canguard("accept", "--undo", 1, "--undo", 3, "--config", config).status == 0
    assert tables(config) == [{"rule": "period.excess", "id": "200"}]
    assert "see above" in config.read_text()
    assert "# Mine" in config.read_text()


def test_a_reason_can_steer_neither_the_file_nor_the_terminal(canguard, accept, config):
    reason = 'x"\n[[silence]]\nrule = "*" \\ \x1b[2J\x7f\u202e'
    shown = accept(event(), reason=reason).out + canguard("accept", "--list", "--config", config).out
    document = tomllib.loads(config.read_text())
    assert (list(document), document["accept"][0]["reason"]) == (["accept"], reason)
    assert not set(shown + config.read_text()) & set("\x1b\x7f\u202e")


@pytest.mark.parametrize(
    "content",
    [
        event().encode("utf-16"),
        gzip.compress(event().encode()),
        json.dumps([OLD_EVENT], indent=2),
        event(source=0.0, pgn=65265.0),
        "note: the signals detector is off\n" + event()[:70] + "\n\0\0" + event(),
        event(event_type="notice", state="open", can_id="123") + event(state="open") + event(),
    ],
    ids=["PowerShell", "rotated", "jq", "pandas", "power cut", "watch"],
)
def test_events_are_read_however_they_were_saved(accept, config, content):
    assert accept(content).status == 0
    assert tables(config) == [{"rule": "period.excess", "id": "18FEF100"}]


def test_events_come_from_standard_input(canguard, config, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(event().encode())))
    assert canguard("accept", "-", "--id", 1, "--reason", "known", "--config", config).status == 0
    assert len(tables(config)) == 1


def test_damage_in_a_piped_log_is_said_to_be_in_standard_input(canguard, config, monkeypatch, tmp_path):
    log = save(drive(command()), tmp_path / "drive.log").read_bytes().replace(b"\n", b"\ntorn line\n", 1)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(log)))
    outcome = canguard("accept", "-", "--id", 1, "--reason", "known", "--config", config)
    assert (outcome.status, outcome.err.startswith("warning: standard input: line 2")) == (0, True)


@pytest.mark.parametrize(
    ("events", "choice"),
    [
        (event(file="logs/a.log") + event(file="logs/b.log", can_id="123"), ("--file", "logs/b.log")),
        (event(file=None, state="open") + event(file=None, state="open", can_id="123"), ("--line", "2")),
    ],
)
def test_where_ids_repeat_the_user_chooses(accept, config, events, choice):
    outcome = accept(events)
    assert (outcome.status, config.exists()) == (2, False)
    assert " ".join(choice) in outcome.err
    accept(events, *choice)
    assert tables(config) == [{"rule": "period.excess", "id": "123"}]


@pytest.mark.parametrize(
    ("events", "settings", "reason", "cause"),
    [
        (event(), "", " ", "say why"),
        (event(id=7), "", "x", "no incident 1. Its alerts: 7"),
        (event(event_type="notice"), "", "x", "a notice already"),
        (event(rule="period.*"), "", "x", "there is no rule"),
        (event(can_id="*"), "", "x", "can_id or source is missing or wrong"),
        (
            event(evidence={"lead": {"rule": "rate.bus", "can_id": None, "source": None}}),
            "",
            "x",
            "evidence is missing",
        ),
        (event(evidence={"also_alerting": 3}), "", "x", "evidence is missing"),
        (event(version=2), "", "x", "newer canguard"),
        ("ALERT  1.00 s  More frames\n", "", "x", "Nor does it hold events"),
        (event(), "[period\n", "x", "not valid TOML"),
        (event(), "accept = []\n", "x", "Write each as [[accept]]"),
        (event(), '[[accept]]\nrule = "period.excess"\n', "x", "Add channel and reason"),
    ],
    ids=lambda value: value[-24:],
)
def test_a_mistake_is_named_and_changes_nothing(accept, config, events, settings, reason, cause):
    config.write_text(settings)
    outcome = accept(events, reason=reason)
    assert (outcome.status, config.read_text()) == (2, settings)
    assert cause in outcome.err


def test_a_full_disk_leaves_the_file_whole(accept, config, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    config.write_text(OWN_SETTINGS)
    monkeypatch.setattr(os, "fsync", full_disk)
    assert "No space left" in accept(event()).err
    assert config.read_text() == OWN_SETTINGS
