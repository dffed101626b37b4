"""What vcan cannot show: the settings and errors of a real controller. Layouts follow linux/can/netlink.h and gw.h."""

import socket
import struct
import sys
from unittest.mock import Mock

import pytest

from canguard.core.errors import CanguardError
from canguard.sources.live import LiveBus, netlink, socketcan
from canguard.sources.live.receiver import ReceiveBuffer

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="SocketCAN is part of Linux")


def attribute(kind, value):
    return struct.pack("=HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


@pytest.fixture
def kernel(monkeypatch):
    answers = []
    monkeypatch.setattr(netlink, "_ask", lambda *_: answers)
    monkeypatch.setattr(socket, "if_nametoindex", lambda name: 7)
    return answers


@pytest.fixture
def controller(kernel, monkeypatch):
    def make(mode, bitrate=None, frames=(), supported=None):
        settings = attribute(1, struct.pack("=8I", 500_000, *[0] * 7)) + attribute(5, struct.pack("=II", 0, mode))
        if supported is not None:
            settings += attribute(0x8000 | 17, attribute(1, struct.pack("=I", supported)))
        kernel[:] = [
            bytes(16) + attribute(3, b"can0\0") + attribute(18, attribute(1, b"can\0") + attribute(2, settings))
        ]
        raw = Mock(getsockopt=lambda *_: bytes(36))
        raw.recvmsg.side_effect = [*((frame, [], 0, None) for frame in frames), BlockingIOError]
        monkeypatch.setattr(socketcan, "_open_socket", lambda *_: raw)
        return socketcan.SocketCanReceiver("can0", bitrate)

    return make


def test_a_listen_only_controller_gives_its_bitrate_and_no_warning(controller):
    receiver = controller(mode=0x12)
    assert (receiver.bitrate, receiver.warnings) == (500_000, ())


def test_an_active_controller_gets_the_exact_commands(controller):
    (warning,) = controller(mode=0x10).warnings
    assert warning.endswith(
        "sudo ip link set can0 down && sudo ip link set can0 type can bitrate 500000 listen-only on"
        " && sudo ip link set can0 up"
    )


def test_a_controller_that_keeps_bus_errors_to_itself_is_told_of(controller):
    (warning,) = controller(mode=0x02, supported=0x12).warnings
    assert "type can bitrate 500000 listen-only on berr-reporting on &&" in warning
    (warning,) = controller(mode=0x02).warnings
    assert "If its driver needs that" in warning
    assert controller(mode=0x12, supported=0x12).warnings == ()


def test_a_driver_without_berr_reporting_is_not_asked_for_it(controller):
    (warning,) = controller(mode=0, supported=0x02).warnings
    assert "berr-reporting" not in warning


def test_another_bitrate_than_the_one_asked_for_is_told(controller):
    assert "runs at 500000 bit/s, not 250000" in controller(mode=0x02, bitrate=250_000).warnings[0]


def test_an_overflow_of_our_own_controller_is_a_loss_and_not_a_bus_error(controller):
    overflow, warning = (struct.pack("=IB3x8s", 0x20000004, 8, bytes([0, problem])) for problem in (0x01, 0x04))
    controller(mode=0x02, frames=[overflow, warning]).drain(buffer := ReceiveBuffer())
    assert [(lost, len(rows)) for lost, rows in buffer.runs] == [(0, 0), (1, 1)]


@pytest.mark.parametrize(("family", "source", "forwarded"), [(29, 7, True), (29, 8, False), (2, 7, False)])
def test_gateway_rules_are_found(kernel, family, source, forwarded):
    kernel.append(bytes([family, 1, 0, 0]) + attribute(9, struct.pack("=I", source)) + attribute(10, bytes(4)))
    assert netlink.is_forwarded("vcan0") is forwarded


def test_a_missing_interface_is_one_clear_line():
    with pytest.raises(CanguardError, match=r"cannot open nothing0: (there is no such|this system has no SocketCAN)"):
        LiveBus(["nothing0"])
