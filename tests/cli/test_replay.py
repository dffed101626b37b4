import errno
import math
from types import SimpleNamespace

import can
import pytest
from can.interfaces.virtual import VirtualBus

from canguard.core.errors import CanguardError
from canguard.core.frames import SECOND, Frame, FrameBatch
from canguard.sources.live import LiveBus, netlink
from canguard.sources.live import replay as replaying
from canguard.sources.live.replay import replay


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "drive.log"
    path.write_text("(1.000) can0 001#11\n(1.001) can1 002#22\n(1.002) can0 20000040#00\n(1.003) can0 003#33\n")
    return path


def at(*seconds):
    return [FrameBatch.from_frames(Frame(round(second * SECOND), 1) for second in seconds)]


def test_a_drive_arrives_unchanged(demo):
    drive = demo.traffic[:3000]
    with LiveBus(drive.channels, "virtual") as bus:
        assert replay(drive.split(700), drive.channels[0], "virtual", speed=math.inf).sent == 3000
    assert list(bus.take()) == list(drive)


def test_pace_follows_the_log_without_adding_up_delays_or_waiting_out_leaps(monkeypatch):
    clock, sent = SimpleNamespace(now=0.0), []

    def sleep(seconds):
        clock.now += seconds + 0.01

    monkeypatch.setattr(replaying, "time", SimpleNamespace(monotonic=lambda: clock.now, sleep=sleep))
    monkeypatch.setattr(VirtualBus, "send", lambda *_, timeout: sent.append(clock.now))
    replay(at(100, 101, 100.9, 102, 9000, 5, 6), "bench", "virtual", speed=2)
    assert sent == pytest.approx([0, 0.51, 0.51, 1.01, 6.01, 6.01, 6.51])


def test_a_full_transmit_queue_is_waited_for_but_not_for_ever(monkeypatch):
    failures = [can.CanOperationError("No buffer space", errno.ENOBUFS)] * 3

    def send(*_, timeout):
        if failures:
            raise failures.pop()

    monkeypatch.setattr(VirtualBus, "send", send)
    assert replay(at(0), "bench", "virtual").sent == 1
    assert failures == []
    failures.append(can.CanOperationError("No buffer space", errno.ENOBUFS))
    monkeypatch.setattr(replaying, "SEND_TIMEOUT_S", -1)
    with pytest.raises(CanguardError, match="cannot send on bench"):
        replay(at(0), "bench", "virtual")


def test_one_channel_is_played_and_what_is_left_out_is_told(canguard, log):
    with LiveBus(["bench"], "virtual") as bus:
        outcome = canguard("replay", log, "bench", "--interface", "virtual")
        canguard("replay", log, "bench", "--interface", "virtual", "--log-channel", "can1")
    assert bus.take().can_id.tolist() == [1, 3, 2]
    assert outcome.status == 0
    assert "played only can0, not can1" in outcome.err
    assert "1 left out" in outcome.err


@pytest.mark.parametrize(
    ("options", "cause"), [(["--speed", "0"], "speed"), (["--speed", "nan"], "speed"), (["--log-channel", "x"], "can1")]
)
def test_bad_options_are_refused(canguard, log, options, cause):
    outcome = canguard("replay", log, "bench", "--interface", "virtual", *options)
    assert outcome.status == 2
    assert cause in outcome.err


@pytest.mark.parametrize(
    ("interface", "kind", "forwarded"),
    [
        ("socketcan", "can", False),
        ("socketcan", "vxcan", False),
        ("socketcan", None, False),
        ("socketcan", "vcan", True),
        ("pcan", "vcan", False),
    ],
)
def test_what_may_be_a_real_bus_needs_the_flag_whatever_its_name(
    canguard, log, monkeypatch, interface, kind, forwarded
):
    opened = []
    monkeypatch.setattr(netlink, "read_link", lambda name: netlink.Link(kind))
    monkeypatch.setattr(netlink, "is_forwarded", lambda name: forwarded)
    monkeypatch.setattr(can, "Bus", lambda name, *_, **options: opened.append(name) or VirtualBus(name))
    command = ("replay", log, "vcan0", "--interface", interface, "--bitrate", 250_000)
    refused = canguard(*command)
    assert (refused.status, opened) == (2, [])
    assert "--transmit-on-real-bus" in refused.err
    assert (canguard(*command, "--transmit-on-real-bus").status, opened) == (0, ["vcan0"])
