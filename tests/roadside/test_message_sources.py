import gzip
import io
import json
import struct
import sys
from dataclasses import replace

import numpy as np
import pytest

from canguard.core.errors import CanguardError
from canguard.lab.road import generate
from canguard.roadside.sources import open_messages, ordering, read_messages
from canguard.sources import chunks
from tests.message_files import HEADER, save

MARCH_25 = 1_711_375_200_500_000  # 2024-03-25 14:00:00.5 UTC


@pytest.fixture(scope="module")
def traffic():
    return generate(30, seed=1, vehicles=10)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "messages"


@pytest.fixture
def read(path):
    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_messages(path)

    return read


@pytest.fixture(params=[2 << 20, 8192], ids=["whole", "in pieces"])
def _any_chunks(request, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", request.param)


PLAIN = f"{HEADER}\n1.5,Zoë,48.5,-11.25,10,90\n"
NESTED = {"id": "Zoë", "position": {"latitude": 48.5, "longitude": -11.25}, "speed": {"value": 10}, "heading": 90}


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        f"{HEADER}\nms,-,deg,deg,km/h,deg\n1500,Zoë,48.5,-11.25,36,90",
        PLAIN.encode("cp1252"),
        gzip.compress(PLAIN.encode(), mtime=0),
        PLAIN.replace("\n", "\r"),
        "Fleet export\n\nTime [ms];Vehicle ID;Lat;Lng;Speed (km/h);Course\n1500;Zoë;48,5;-11,25;36;90\n;;;;;\n",
        'id\tstationID\tt\tgps_lat\tgps_lon\tspeed_mph\tbearing\tnote\n7\tZoë\t1.5\t48.5\t-11.25\t22.36936\t-270\t"a\nb"',
        json.dumps({"timestamp": 1.5, "coreData": NESTED, "accel": {"long": 0.1}}),
        "timestep_time;vehicle_id;vehicle_lat;vehicle_lon;vehicle_speed;vehicle_angle\n0;;;;;\n1.5;Zoë;48.5;-11.25;10;90",
    ],
)
def test_a_message_is_the_same_however_it_was_saved(read, content):
    got = read(content)
    assert (got.time.tolist(), got.vehicle.tolist()) == ([1_500_000], ["Zoë"])
    assert [*got.latitude, *got.longitude, *got.speed, *got.heading] == pytest.approx([48.5, -11.25, 10, 90])


@pytest.mark.parametrize(
    "time",
    [
        "1711375200.5",
        "1711375200500",
        "1711375200500000",
        "2024-03-25T15:00:00.5+01:00",
        "2024/03/25 14:00:00.5 UTC",
        "25.03.2024 14:00:00,5",
        "3/25/2024 2:00:00.5 PM",
        "25-Mar-24 14:00:00.5",
        "March 25, 2024 09:00:00.5 -0500",
    ],
)
def test_times_are_read_in_any_usual_spelling(read, time):
    assert read(f'{HEADER}\n"{time}",a,48,11,1,0').time[0] == MARCH_25


def test_date_and_time_may_be_two_columns(read):
    assert read(f"date,{HEADER}\n2024-03-25,14:00:00.5,a,48,11,1,0").time[0] == MARCH_25


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (f"{HEADER}\n03/04/2024 10:00,a,48,11,1,0", "day or the month first"),
        ("time,id,lat,lon,rpm,heading\n1,a,48,11,1,0", r"no column holds speed \(found: time, id, lat, lon, rpm, head"),
        ("time,id,lat,lon,speed_furlongs,heading\n1,a,48,11,1,0", "no column holds speed"),
        ('{"time": 1, "id": 2}', r"found: time, id\)"),
        ('[{"time": 1}, {"time": 2}]', "one JSON array"),
        (f"{HEADER}\n45356.58333,a,48,11,1,0\n45356.58334,a,48,11,1,0", "day numbers"),
        ("", "holds no messages"),
        (f"{HEADER}\n1,a,480000000,11,1,0", "line 2: the latitude .* is out of range"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><fcd-export>&b;</fcd-export>', "DOCTYPE"),
        ("<routes/>", "--fcd-output"),
        ("(1.0) can0 0CF00400#F07D7DD016FFFFFF\n", "without a J1939 position"),
    ],
)
def test_what_cannot_be_read_is_explained(read, content, complaint):
    with pytest.raises(CanguardError, match=complaint):
        read(content)


def test_bad_rows_are_counted_and_named_and_cost_no_others(path):
    rows = [
        "1,a,48,11,,",
        '2,"a,48,11,1,0',
        "x,a,48,11,1,0",
        "4,a,48",
        "5,a,0,0,1,0",
        "6,a,inf,11,1,0",
        "7,a,48,11,1,0",
    ]
    path.write_text("\n".join([HEADER, *rows]))
    with open_messages(path) as reader:
        assert [row for batch in reader for row in batch.row] == [2, 8]
    assert reader.skipped == 5
    assert sorted(warning.split(":")[0] for warning in reader.warnings) == [f"line {n}" for n in range(3, 8)]


def test_standard_input_is_read(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(PLAIN.encode())))
    assert len(read_messages("-")) == 1


def test_the_plane_keeps_lengths_and_headings_far_from_its_origin(read):
    got = read(f"{HEADER}\n0,a,45,0,,\n1,a,45,0,,\n2,a,45,0,,\n3,b,45,10,,90\n4,b,45,10.001,,90")
    east, north = got.x[4] - got.x[3], got.y[4] - got.y[3]
    assert np.hypot(east, north) == pytest.approx(78.847, rel=0.01)  # the published length of a degree at 45°
    assert np.degrees(np.arctan2(east, north)) == pytest.approx(got.heading[3], abs=0.6)


@pytest.mark.parametrize(("x", "y", "step", "in_degrees"), [(11, 48, 0.000134, True), (11, 48, 10, False)])
def test_floating_cars_are_read_in_metres_or_degrees(read, x, y, step, in_degrees):
    car = '<timestep time="{}"><vehicle id="a" x="{}" y="{}" angle="90" speed="10"/><person id="p"/></timestep>'
    got = read(f"<fcd-export>{''.join(car.format(n, x + n * step, y) for n in range(5))}</fcd-export>")
    assert np.diff(got.x) == pytest.approx([10] * 4, rel=0.01)
    assert np.isfinite(got.latitude).all() == in_degrees


def test_a_truck_log_gives_its_positions_with_the_latest_speed(read):
    position = struct.pack("<II", 2_585_000_000, 1_987_500_000).hex()
    frames = ["(1.0) can0 18FEF100#FF0024FFFFFFFFFF", "(1.1) can0 18FEE81C#002DFFFFFFFFFFFF"]
    got = read("\n".join([*frames, *(f"({time}) can0 18FEF31C#{position}" for time in (1.2, 9.0))]) + "\n")
    assert got.vehicle[0] == "can0:0x1C"
    assert [got.latitude[0], got.longitude[0], got.speed[0], got.heading[0]] == pytest.approx([48.5, -11.25, 10, 90])
    assert np.isnan(got.speed[1])


def test_speeds_in_an_unnamed_unit_are_recognised_by_the_movement(path, traffic):
    with open_messages(save(path, replace(traffic, speed=traffic.speed * 3.6))) as reader:
        assert np.concatenate([batch.speed for batch in reader]) == pytest.approx(traffic.speed, abs=0.01)
    assert "km/h" in reader.warnings[0]


def test_milliseconds_that_look_like_seconds_are_refused(path, traffic):
    with pytest.raises(CanguardError, match="time_ms"):
        read_messages(save(path, replace(traffic, time=traffic.time * 1000)))


@pytest.mark.usefixtures("_any_chunks")
def test_slight_disorder_is_mended(path, traffic):
    delays = np.random.default_rng(0).uniform(0, 2e6, len(traffic))
    assert np.array_equal(read_messages(save(path, traffic[np.argsort(traffic.time + delays)])).time, traffic.time)


@pytest.mark.parametrize("order", ["by vehicle", "newest first", "shuffled"])
def test_a_file_in_another_order_is_sorted_up_to_a_limit(path, traffic, order, monkeypatch):
    keys = {"by vehicle": traffic.vehicle, "newest first": -traffic.time, "shuffled": traffic.time * 7919 % 1009}
    save(path, traffic[np.argsort(keys[order], kind="stable")])
    assert np.array_equal(read_messages(path).time, traffic.time)
    monkeypatch.setattr(ordering, "MAX_HELD", 100)
    with pytest.raises(CanguardError, match="Sort it by time"):
        read_messages(path)


@pytest.mark.usefixtures("_any_chunks")
@pytest.mark.parametrize("step_s", [-3600, -10, -1, 1, 20])
def test_a_step_of_the_clock_is_named(path, traffic, step_s):
    after = traffic.time > 15e6
    save(path, replace(traffic, time=traffic.time + after * step_s * 1_000_000))
    with pytest.raises(CanguardError, match=f"line {after.argmax() + 2} the clock steps"):
        read_messages(path)


def test_an_outage_is_no_step_of_the_clock(path, traffic):
    heard = traffic[(traffic.time < 10e6) | (traffic.time > 14e6)]
    assert len(read_messages(save(path, heard))) == len(heard)


@pytest.mark.usefixtures("_any_chunks")
def test_a_stray_time_costs_only_its_row(path, traffic):
    time = traffic.time + MARCH_25
    time[[0, 900]] = 0, 2 * MARCH_25
    assert len(read_messages(save(path, replace(traffic, time=time)))) == len(traffic) - 2


@pytest.mark.parametrize(
    ("names", "cells", "expected"),
    [
        ("coreData_accuracy_semiMajor", "40", [2, np.nan, np.nan]),
        ("semiMajor", "2.35", [2.35, np.nan, np.nan]),
        ("semiMajor (m)", "4", [4, np.nan, np.nan]),
        ("semiMajorConfidence,speedConfidence,headingConfidence", "979,50,126", [4, 0.5, 12.6]),
        ("semiMajorConfidence,speedConfidence,headingConfidence", "4095,127,12.7", [np.nan] * 3),
        ("semiMajor", "255", [np.nan] * 3),
        ("accuracy,speed_accuracy_kmh,bearingAccuracyDegrees", "8,3.6,20", [8, 1, 20]),
        ("accuracy,speed_accuracy,heading_accuracy", "good,-1,inf", [np.nan] * 3),
        ("note,accuracy", "cut short", [np.nan] * 3),
    ],
)
def test_stated_accuracy_is_read_and_never_costs_a_row(read, names, cells, expected):
    got = read(f"{HEADER},{names}\n1.5,a,48.5,11,10,90,{cells}\n")
    assert got.accuracy.tolist() == [pytest.approx(expected, abs=0.01, nan_ok=True)]


def test_a_nested_confidence_belongs_to_the_field_that_holds_it(read):
    first = NESTED | {"time": 1, "altitude": {"accuracy": 9}, "heading": {"value": 90, "confidence": 35}}
    got = read(f"{json.dumps(first)}\n{json.dumps(NESTED | {'time': 2})}\n")
    assert got.heading.tolist() == [90, 90]
    np.testing.assert_allclose(got.accuracy, [[np.nan, np.nan, 3.5], [np.nan] * 3])
