"""What is an obstacle and what is not, on a two-lane road that runs north."""

import importlib.util
from dataclasses import replace

import numpy as np
import pytest

from canguard.core.errors import CanguardError
from canguard.lab.road.sensing import NO_NOISE, NOISE, degrees_of, exact_messages, hear
from canguard.roadside.obstacles import ObstacleDetector, detector, places
from canguard.roadside.obstacles.passages import Passage, Passages
from tests.message_files import save

SPOT, CRUISE, STEP = 300, 14.0, 0.5


def traffic(drive, seconds=400, noise=NOISE):
    """`drive(number, time, y)` gives a vehicle's speed, and whether it wants the left lane."""
    names, states = [], []
    for number in range(seconds // 3):
        time, x, y = 3.0 * number, 3.2 * (number % 2), 0.0
        while y < 500 and time < seconds:
            speed, leftwards = drive(number, time, y)
            sideways = -min(x / STEP, 1.0) if leftwards else 0.0
            names.append(f"v{number}")
            states.append((time, x, y, speed, np.degrees(np.arctan2(sideways, speed))))
            time, x, y = time + STEP, x + sideways * STEP, y + speed * STEP
    return hear(exact_messages(np.array(names, object), np.array(states)), STEP, noise, np.random.default_rng(0))[0]


def free(number, time, y):
    return CRUISE, False


def slowing(start=200, end=380):
    return lambda number, time, y: (4.0 if start < time < end and SPOT - 40 < y < SPOT else CRUISE, False)


def swerving(number, time, y):
    return CRUISE, time > 200 and SPOT - 70 < y < SPOT


def closed_road(number, time, y):
    return 0.0 if time > 200 and y > SPOT - 4 * (number - 60) and number >= 60 else CRUISE, False


def lights(number, time, y):
    return 0.0 if time % 90 > 45 and SPOT - 30 < y < SPOT else CRUISE, False


def growing_queue(number, time, y):
    return 2.0 if time % 90 > 45 and SPOT - 30 - max(time - 200, 0) < y < SPOT else CRUISE, False


def parked(number, time, y):
    return 0.0 if number == 60 and y > SPOT else CRUISE, False


def slow_platoon(number, time, y):
    return 5.0 if 60 <= number < 65 else CRUISE, False


def reports(messages, nominal=None, batch=10**9, confirm=False):
    finder = ObstacleDetector(nominal, confirm=confirm)
    found = [one for start in range(0, len(messages), batch) for one in finder.feed(messages[start : start + batch])]
    return found + finder.finish()


@pytest.mark.parametrize("noise", [NOISE, NO_NOISE], ids=["noisy", "exact"])
@pytest.mark.parametrize("drive", [slowing(), swerving, closed_road], ids=["slowing", "swerving", "closed"])
def test_an_obstacle_is_one_place_held_against_nobody(drive, noise):
    found = reports(traffic(drive, noise=noise))
    assert {(one.subject, one.vehicle) for one in found} == {("obstacle 1", None)}
    assert 195e6 < found[0].start < found[0].detected < 270e6
    where = found[0].evidence
    assert abs(where["y"] - SPOT) < where["radius_m"]
    assert (where["latitude"], where["longitude"]) == pytest.approx(degrees_of(where["x"], where["y"]), abs=1e-5)


@pytest.mark.parametrize("drive", [free, lights, growing_queue, parked, slow_platoon, slowing(0, 400)])
def test_everyday_traffic_is_no_obstacle(drive):
    assert reports(traffic(drive)) == []


def test_a_wave_of_braking_behind_an_obstacle_is_the_same_obstacle():
    def drive(number, time, y):
        return (4.0, False) if time > 300 and 40 < y < 80 else slowing(200, 280)(number, time, y)

    assert {one.subject for one in reports(traffic(drive))} == {"obstacle 1"}


def test_pulling_away_slowly_from_the_lights_is_no_obstacle():
    def drive(number, time, y):
        return (4.0, False) if time > 200 and SPOT - 10 < y < SPOT + 15 else lights(number, time, y)

    assert reports(traffic(drive)) == []


def test_one_vehicle_cannot_invent_an_obstacle():
    messages = traffic(slowing())
    messages.vehicle[messages.speed < 5] = "liar"
    assert reports(messages) == []


def test_an_absurd_speed_hides_no_obstacle():
    messages = traffic(slowing())
    messages.speed[messages.vehicle == "v10"] = 1e308
    assert reports(messages)


def test_a_vehicle_that_lingers_does_not_become_the_usual():
    def passage(second, vehicle, speed):
        return Passage(second * 10**6, vehicle, (0, 0), 0, 0, speed, 0)

    place = places.Place(passage(0, "first", CRUISE))
    for number in range(20):
        place.learn(passage(10 * number, str(number), CRUISE))
    for second in range(200, 2000, 10):
        place.learn(passage(second, "parked", 0))
    assert (place.baseline.speed, place.baseline.waits) == (CRUISE, False)


def test_nominal_traffic_on_another_plane_and_clock_reveals_an_obstacle_that_was_there_from_the_start():
    nominal = traffic(free, 200)
    nominal = replace(nominal, x=nominal.x + 700, y=nominal.y - 90, time=nominal.time + 10**15)
    assert {one.subject for one in reports(traffic(slowing(0, 100), 100), nominal)} == {"obstacle 1"}


def test_positions_in_metres_are_enough():
    messages = traffic(slowing())
    missing = dict.fromkeys(("latitude", "longitude", "speed", "heading"), np.full(len(messages), np.nan))
    where = reports(replace(messages, **missing))[0].evidence
    assert (where["latitude"], where["longitude"]) == (None, None)
    assert abs(where["y"] - SPOT) < where["radius_m"]


def test_reports_do_not_depend_on_where_batches_are_cut():
    messages = traffic(slowing())
    assert reports(messages, batch=7) == reports(messages) != []


def test_vehicles_that_left_are_forgotten():
    passages = Passages()
    passages.add(traffic(free, 30))
    assert list(passages.take(10**9))
    assert not any(vars(passages).values())


def test_scattered_positions_push_out_no_road(monkeypatch):
    monkeypatch.setattr(places, "MOST_SQUARES", 10)
    known, on_the_road = places.Places(), Passage(0, "", (0, 0), 0, 0, CRUISE, 0)
    for vehicle in "abcd":
        known.of(on_the_road).learn(on_the_road._replace(vehicle=vehicle))
    for east in range(1, 100):
        known.of(on_the_road._replace(square=(east, 0)))
    assert (len(known), len(known.of(on_the_road).usual)) == (11, 4)


def test_elscp_confirms_an_obstacle_despite_an_absurd_speed():
    pytest.importorskip("pyod")
    messages = traffic(slowing())
    messages.speed[messages.vehicle == "v10"] = 1e308
    assert {one.subject for one in reports(messages, confirm=True)} == {"obstacle 1"}


def test_elscp_has_a_veto_only_when_asked(monkeypatch):
    pytest.importorskip("pyod")
    monkeypatch.setattr(detector, "outliers", lambda *passages: [])
    messages = traffic(slowing())
    assert reports(messages)
    assert not reports(messages, confirm=True)


def test_the_command_asks_elscp_only_with_its_flag(canguard, tmp_path, monkeypatch):
    pytest.importorskip("pyod")
    monkeypatch.setattr(detector, "outliers", lambda *passages: [])
    save(tmp_path / "road.csv", traffic(slowing()))
    command = "roadside", tmp_path / "road.csv", "--json", "--detectors"
    assert [event.get("rule") for event in canguard(*command, "obstacles").events] == ["roadside.obstacle", None]
    assert [event.get("rule") for event in canguard(*command, "obstacles", "--elscp").events] == [None]
    assert "Add obstacles to --detectors" in canguard(*command, "changes", "--elscp").err


def test_only_elscp_needs_the_extra(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    ObstacleDetector()
    with pytest.raises(CanguardError, match=r"\.\[roadside\]"):
        ObstacleDetector(confirm=True)
