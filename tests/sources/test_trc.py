"""What is special to PCAN TRC. What all readers promise is in test_formats.py."""

import random
import re

import can
import pytest

from canguard.core.frames import ERROR, Frame, FrameBatch, frame_from_message
from canguard.sources import trc
from canguard.sources.damage import Damage, UnreadableLogError
from canguard.sources.trc import reading
from tests.writers.samples import essence, sample
from tests.writers.trc import WRITERS

GOOD = "1 1.000 DT 1 0123 Rx - 1 11\n"
GOOD_FRAME = Frame(1000, 0x123, b"\x11", 0, "1")


def parse(text):
    damage = Damage()
    return FrameBatch.join(list(trc.read(iter([text.encode()]), damage))), damage


@pytest.mark.parametrize("writer", WRITERS, ids=lambda writer: writer.name)
def test_a_trace_needs_no_header_and_may_have_decimal_commas(writer):
    frames = sample(writer)
    text = "".join(line for line in writer.write(frames).decode().splitlines(keepends=True) if line[0] != ";")
    found, damage = parse(text.replace(".", ","))
    assert trc.recognises(text.encode())
    assert (essence(found), damage) == (essence(frames), Damage())
    assert found.time.tolist() == parse(text)[0].time.tolist()


def test_listed_columns_are_followed():
    frames, _ = parse(";$FILEVERSION=2.1\n;$COLUMNS=O,T,B,I,d,l,D\n1.000 DT 1 0123 Rx 1 11\n")
    assert list(frames) == [GOOD_FRAME]
    with pytest.raises(UnreadableLogError, match="lack the time"):
        parse(";$COLUMNS=N,T,I,d,l,D\n")


@pytest.mark.parametrize(
    ("header", "origin"),
    [
        (";$STARTTIME=45245.5\n;   Start time: 01.01.2001 00:00:00.000.0", 1_700_049_600_000_000),
        (";$STARTTIME=45245,5;", 1_700_049_600_000_000),
        (";   Start time: 15.11.2023 12:00:00.250", 1_700_049_600_250_000),
        (";   Start time: 03/04/2023 12:00:00.250", 0),
        (";$STARTTIME=0", 0),
        (";$STARTTIME=NaN", 0),
    ],
)
def test_the_start_time_dates_the_frames_if_it_is_a_real_date(header, origin):
    assert parse(f"{header}\n{GOOD}")[0].time.tolist() == [origin + 1000]


def test_joined_traces_may_differ_in_version():
    frames, damage = parse(f";$FILEVERSION=1.1\n1) 1.0 Rx 0123 1 11\n;$FILEVERSION=2.1\n{GOOD}")
    assert (list(frames), damage) == ([GOOD_FRAME] * 2, Damage())


@pytest.mark.parametrize(
    ("record", "error_classes", "lost"),
    [
        ("1) 1 FFFFFFFF 4 00 00 00 04 -- -- -- -- BUSLIGHT", [], 0),
        ("1) 1 FFFFFFFF 4 00 00 00 10 -- -- -- -- BUSOFF", [0x40], 0),
        ("1) 1 0008 4 ERROR 00 19 08 08", [0x20], 0),
        ("1) 1.0 Warng FFFFFFFF 4 00 00 00 10 BUSOFF", [0x40], 0),
        ("1) 1.0 1 Error 0004 - 4 01 02 08 08", [0], 0),
        ("1 1.0 ER Rx 08 00 19 00 08", [0x20], 0),
        ("1 1.0 ER Rx 00 01 00 07 00", [], 0),
        ("1 1.0 ST Rx 00 04 00 08", [], 0),
        ("1 1.0 ST 1 - Rx - 4 00 00 00 40", [], 1),
        ("1 1.0 EC 1 - Rx - 2 02 02", [], 0),
        ("1 1.0 EC 1 - Rx - 2 02 02\n2 1.0 EV - Door opened", [], 0),
    ],
)
def test_errors_and_status_records_say_what_happened(record, error_classes, lost):
    frames, damage = parse(record + "\n")
    assert [(frame.flags, frame.can_id) for frame in frames] == [(ERROR, each) for each in error_classes]
    assert (frames.lost, damage) == (lost, Damage())


def test_what_is_longer_than_a_frame_is_left_out_with_a_warning():
    messages = "".join(f"2 2.0 DT 1 18FECA00 Rx FF {size}{' AB' * size}\n" for size in (9, 20, 1785))
    frames, damage = parse(f"{GOOD}{messages}3 3.0 XL 1 100 Rx - 00 03 00000456 0 0 0 11\n")
    assert (list(frames), damage.skipped) == ([GOOD_FRAME], 0)
    assert damage.warnings == [
        "reassembled J1939 messages are not read: 3 left out",
        "CAN XL frames are not read: 1 left out",
    ]


@pytest.mark.parametrize(
    "record",
    ["", "DT 1 0123 Rx -", "DT 1 0123 Rx - 2 11", "DT 1 0123 Rx - 1 1", "DT 1 0123 Rx - 1 11 22", "ZZ 1 0123 Rx - 0",
     "DT 1 20000000 Rx - 0", "DT 1 01G3 Rx - 0", "FD 1 0123 Rx - 9" + " 11" * 9, "ER 1 - Rx - 5 04"],
)  # fmt: skip
def test_a_spoiled_record_is_counted_and_never_data(record):
    frames, damage = parse(f"{GOOD}2 2.000 {record}\n{GOOD}")
    assert (list(frames), damage.skipped) == ([GOOD_FRAME] * 2, 1)


def test_a_real_trace_gives_what_python_can_reads_and_its_errors(shared):
    path = shared / "recordings/formats/pcan-view.trc"
    frames, damage = parse(path.read_text())
    with can.TRCReader(path) as reader:
        expected = [frame_from_message(message) for message in reader]
    data_frames = frames[frames.flags & ERROR == 0]
    assert [frame[1:] for frame in data_frames] == [frame[1:] for frame in expected]
    assert data_frames.time.tolist() == pytest.approx([frame.time for frame in expected], abs=1, rel=0)
    assert (len(frames) - len(expected), damage) == (path.read_text().count(" ER "), Damage())


@pytest.mark.parametrize("writer", WRITERS, ids=lambda writer: writer.name)
def test_the_short_cut_reads_sound_and_spoilt_lines_as_the_loop_over_columns_does(writer, monkeypatch):
    rng, lines = random.Random(0), writer.write(sample(writer, 4000)).decode().splitlines(keepends=True)
    for row in range(100, len(lines)):
        for _ in range(rng.choice([0, 1, 1, 2])):
            at = rng.randrange(len(lines[row]) - 1)
            wrong = rng.choice(["", "", " ", "  ", "\t", "\n", "\r", "\x01", *"0189Ff-.xR"])
            lines[row] = lines[row][:at] + wrong + lines[row][at + rng.randrange(2) :]
    found, damage = parse("".join(lines))
    monkeypatch.setattr(reading, "_USUAL_COLUMNS", re.compile(b"none"))
    expected, expected_damage = parse("".join(lines))
    assert (list(found), damage) == (list(expected), expected_damage)
    assert min(len(found), damage.skipped) > 500
