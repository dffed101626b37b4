"""The physical features, the made-up obstacle in recorded traffic, and the experiment that scores them."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from canguard.lab.experiments.obstacles import run_on
from canguard.lab.road.generator import generate_stream
from canguard.lab.road.sensing import exact_messages, rows_by_vehicle
from canguard.lab.road.slowing import LEADERS, UsualSpeeds


def passing(speeds, heading=90.0, apart_s=5.0):
    """One message of each vehicle, all from the same spot."""
    states = [(number * apart_s, 1, 1, speed, heading) for number, speed in enumerate(speeds)]
    return exact_messages(np.array([f"{heading}-{number}" for number in range(len(speeds))], object), np.array(states))


def features(nominal, messages):
    return UsualSpeeds(nominal).features(messages, np.arange(len(messages)))


def test_a_shortfall_is_measured_against_traffic_that_goes_the_same_way():
    fast, slow = passing([14.0] * 40), passing([4.0] * 40, heading=270)
    nominal = fast.join([fast, slow])
    assert features(nominal, passing([4.0, 14, 20]))[:, 0].tolist() == [10, 0, 0]
    assert features(nominal, passing([4.0], heading=270)).tolist() == [[0, 0]]


def test_only_vehicles_that_went_shortly_before_are_leaders():
    nominal, speeds = passing([14.0] * 40), [14.0, 8, 14]
    assert features(nominal, passing(speeds))[:, 1].tolist() == [0, 0, 6 / LEADERS]
    assert not features(nominal, passing(speeds, apart_s=200))[:, 1].any()


def test_a_vehicle_that_waits_does_not_make_waiting_usual():
    nominal = passing([14.0] * 10 + [0.0] * 100)
    nominal.vehicle[10:] = "parked"
    assert features(nominal, passing([4.0]))[0, 0] == 10


def test_recorded_vehicles_slow_down_along_their_own_paths(tmp_path):
    tool = runpy.run_path(str(Path(__file__).parents[2] / "tools" / "recorded_traffic.py"))
    northwards = [
        f"{car},0,{5000 * car + 100 * step},car,0,{step},0,10,{np.pi / 2}" for car in range(20) for step in range(100)
    ]
    path = tmp_path / "vehicle_tracks_000.csv"
    path.write_text("\n".join(["header", *northwards]))
    blocked, shares, _ = tool["block"](tool["read_recording"](path), np.random.default_rng(0))
    assert blocked.speed == pytest.approx(10 * shares)
    assert blocked.heading == pytest.approx(0)
    assert 6 <= len(set(blocked.vehicle[shares < 1])) <= 10
    for rows in rows_by_vehicle(blocked).values():
        assert np.diff(blocked.y[rows]) == pytest.approx(blocked.speed[rows[1:]] / 10, abs=0.1)


def test_the_experiment_scores_better_than_chance_and_finds_the_obstacle():
    pytest.importorskip("pyod")
    lowered, _, detections, purged, _, physical, _ = run_on([generate_stream(0)], seed=0, quick=True)
    assert [row[1] for row in lowered.rows] == ["ELSCP", "LSCP", "IForest"]
    assert 0.6 < lowered.rows[0][2] < min(purged.rows[0][2], physical.rows[0][2])
    assert [row[1:3] for row in detections.rows if row[0] == "nominal run"] == [("1 of 1", 0)] * 2
