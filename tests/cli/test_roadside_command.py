import csv
import importlib.util
import json
from dataclasses import replace

import numpy as np
import pytest

from canguard.core.findings import Role, Rule
from canguard.lab.road import generate
from canguard.lab.road.attacks import FalseData, FalsePosition, Flood, inject, present, stealth_flood
from canguard.outputs.geojson import ObstacleMap
from canguard.roadside import filtering
from canguard.roadside.changes import ChangeDetector
from canguard.roadside.engine import Engine
from canguard.roadside.messages import Observation
from canguard.sources import chunks
from tests.message_files import HEADER, lines_of, save

QUICK = "--detectors", "changes"


@pytest.fixture(scope="module")
def traffic():
    return generate(60, seed=1, vehicles=12)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    nominal = save(tmp_path_factory.mktemp("roadside") / "nominal.csv", generate(90, seed=2))
    return "--detectors", "changes,neighbours", "--train", nominal


@pytest.fixture
def path(tmp_path):
    return tmp_path / "messages.csv"


def test_clean_traffic_gives_only_a_summary(canguard, path, traffic, trained):
    result = canguard("roadside", save(path, traffic), *trained, "--json")
    (summary,) = result.events
    assert (result.status, summary["messages"], summary["alerts"]) == (0, len(traffic), 0)


def test_false_data_is_one_incident_that_names_vehicle_and_field(canguard, path, traffic, trained):
    liar = present(traffic, 15, 40)[0]
    save(path, inject(traffic, [FalseData(liar, 20, 20, "speed", 8)]).messages)
    result = canguard("roadside", path, *trained, "--json")
    alert, _ = result.events
    assert (result.status, alert["vehicle"], alert["false_fields"]) == (1, liar, ["speed"])
    assert "can_id" not in alert


def test_a_stealthy_flood_is_one_incident_that_names_all_sources(canguard, path, traffic, trained):
    sources = sorted(present(traffic, 15, 40)[:3])
    save(path, inject(traffic, stealth_flood(sources, 20, 20)).messages)
    alert, _ = canguard("roadside", path, *trained, "--json").events
    assert (alert["rule"], alert["vehicle"], alert["vehicles"]) == ("roadside.stealth_flood", None, sources)
    assert f"sources {' '.join(sources)}" in canguard("roadside", path, *trained).out


def test_incidents_do_not_depend_on_where_batches_are_cut(traffic):
    first, second = present(traffic, 5, 30)[:2]
    messages = inject(traffic, [Flood(first, 6, 5, extra=9), FalsePosition(second, 20, 8)]).messages
    whole = list(Engine([ChangeDetector()]).examine([messages]))
    assert [incident.vehicle for incident in whole] == [first, second]
    batches = (messages[at : at + 97] for at in range(0, len(messages), 97))
    assert list(Engine([ChangeDetector()]).examine(batches)) == whole


def test_the_filtered_stream_lacks_the_false_messages_and_keeps_the_rest(canguard, path, traffic, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 16384)
    monkeypatch.setattr(filtering, "HOLD", 10_000_000)
    liar = present(traffic, 15, 40)[0]
    messages, false = inject(traffic, [FalsePosition(liar, 20, 10)])
    lines = np.array([f"{line},note {row}" for row, line in enumerate(lines_of(messages))])
    path.write_text("\n".join([f"{HEADER},remark", *lines]))
    assert canguard("roadside", path, *QUICK, "--filtered", path.with_name("out")).status == 1
    header, *kept = path.with_name("out").read_text().splitlines()
    is_kept = np.isin(lines, kept)
    assert header == f"{HEADER},remark"
    assert not is_kept[false].any()
    assert is_kept[(messages.vehicle != liar) | (np.abs(messages.time - 25e6) > 8e6)].all()


def test_json_lines_are_filtered_as_json_lines(canguard, path):
    record = {"time": 1, "id": "a", "x": 0, "y": 0, "speed": 0, "heading": None, "load": {"kg": [1]}}
    path.write_text(json.dumps(record))
    canguard("roadside", path, *QUICK, "--filtered", path.with_name("out"))
    assert json.loads(path.with_name("out").read_text()) == record


def test_ids_are_neither_formulas_nor_control_codes(canguard, path, traffic):
    liar = present(traffic, 15, 40)[0]
    messages = inject(traffic, [FalsePosition(liar, 20, 10)]).messages
    save(path, replace(messages, vehicle="=1+\x1b[2J" + messages.vehicle))
    result = canguard("roadside", path, *QUICK, "--filtered", path.with_name("out"))
    assert "=1+\\x1b[2J" in result.out
    assert all(row["id"].startswith("'=1+\\x1b") for row in csv.DictReader(path.with_name("out").read_text().split()))


@pytest.mark.parametrize("option", ["--filtered", "--geojson"])
def test_an_input_is_never_overwritten(canguard, path, traffic, option):
    before = save(path, traffic[:10]).read_text()
    assert canguard("roadside", path, option, path).status == 2
    assert path.read_text() == before


def test_a_failed_run_leaves_the_old_output(canguard, path):
    path.write_text("old")
    assert canguard("roadside", path.with_name("absent"), *QUICK, "--filtered", path).status == 2
    assert [each.read_text() for each in path.parent.iterdir()] == ["old"]


def test_what_is_off_is_said_once_and_a_bad_file_stops_no_other(canguard, path, traffic, monkeypatch):
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *rest: None if name == "pyod" else find_spec(name, *rest)
    )
    result = canguard("roadside", save(path, traffic[:50]), path.with_name("absent"), path, "--json")
    assert (result.status, len(result.events)) == (2, 2)
    assert (result.err.count("--train"), result.err.count("PyOD")) == (1, 0)


def test_an_obstacle_is_a_point_on_the_map_and_held_against_nobody(path, traffic):
    class Lookout:
        def feed(self, messages):
            return []

        def finish(self):
            rule, place = Rule("roadside.obstacle", "info", Role.NOTE), {"latitude": 48.0, "longitude": 11.0}
            return [Observation(rule=rule, message="", start=0, end=1, detected=2, evidence=place)]

    (incident,) = Engine([Lookout()]).examine([traffic])
    obstacles = ObstacleMap()
    obstacles.add(incident)
    path.write_text(obstacles.render())
    (feature,) = json.loads(path.read_text())["features"]
    assert feature["geometry"] == {"type": "Point", "coordinates": [11.0, 48.0]}
    assert (incident.event_type, incident.vehicles) == ("notice", ())
