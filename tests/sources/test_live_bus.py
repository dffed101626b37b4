import can
import pytest

from canguard.core.errors import CanguardError
from canguard.core.frames import ERROR, EXTENDED, FD, REMOTE, SECOND, Frame, message_from_frame
from canguard.sources.live import LiveBus, adapters, channel, virtual
from tests.listening import batches_of, contents, eventually, heard, ids_and_losses


def send(frames):
    for frame in frames:
        with can.Bus(frame.channel, "virtual", preserve_timestamps=True) as sender:
            sender.send(message_from_frame(frame), timeout=0)


def numbered(numbers):
    return [Frame(1000 * number, number) for number in numbers]


def test_every_kind_of_frame_arrives_as_it_was_sent():
    frames = [
        Frame(0, 0x0CF00400, bytes(range(8))),
        Frame(1, 0x123, b"\x01", 0),
        Frame(250, 0x123, b"", REMOTE),
        Frame(999, 0x40, bytes(8), ERROR),
        Frame(7 * SECOND, 0x18DA00F1, bytes(range(64)), EXTENDED | FD),
    ]
    with LiveBus(["can0"], "virtual") as bus:
        assert bus.take().until is None
        send(frames)
        assert list(heard(bus, 5)) == frames
        assert bus.warnings == []


def test_channels_are_merged_in_time_order_and_closing_loses_nothing():
    frames = [Frame(1000 * number, number, channel="ab"[number % 2]) for number in range(20)]
    with LiveBus(["b", "a"], "virtual") as bus:
        send(frames)
    assert list(bus.take()) == frames


def test_time_passes_on_a_silent_bus():
    with LiveBus(["can0"], "virtual") as bus:
        send(numbered([1]))
        first = heard(bus, 1).until
        eventually(lambda: bus.take().until > first + 20_000)


@pytest.mark.parametrize(("module", "limit"), [(channel, "QUEUE_FRAMES"), (virtual, "INBOX_FRAMES")])
def test_a_full_queue_counts_what_it_drops_after_what_it_kept(monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 3)
    monkeypatch.setattr(channel, "DRAIN_INTERVAL_S", 600)
    with LiveBus(["can0"], "virtual") as bus:
        send(numbered(range(1, 11)))
    assert ids_and_losses(batches_of(bus, 10)) == [1, 2, 3, -7]


def test_losses_without_end_do_not_make_the_reader_fall_behind(monkeypatch):
    def lossy(self, buffer):
        for message in self._inbox.take()[0]:
            buffer.add_message(message, "virtual")
            buffer.lose(1)
        return True

    monkeypatch.setattr(virtual.VirtualReceiver, "drain", lossy)
    with LiveBus(["can0"], "virtual") as bus:
        send(numbered(range(1, 6)))
    assert ids_and_losses([bus.take(), bus.take(), bus.take()]) == [1, -4, 2, 3, 4, 5, -1]
    assert not bus.has_more


def test_any_failure_of_the_reader_is_told_and_survived(monkeypatch):
    with LiveBus(["can0"], "virtual") as bus:
        with monkeypatch.context() as patch:
            patch.setattr(virtual.VirtualReceiver, "drain", lambda *_: 1 / 0)
            assert eventually(bus.changes)[0] == ("can0", False, "division by zero")
        eventually(lambda: any(change.up for change in bus.changes()))
        send(numbered([5]))
        eventually(lambda: ids_and_losses([bus.take()])[-1:] == [5])


@pytest.mark.parametrize(
    ("interface", "asked", "warning"),
    [("vector", {"listen_only": True}, "cannot be checked"), ("gs_usb", {}, "cannot be made listen-only")],
)
def test_other_back_ends_are_asked_to_keep_quiet(monkeypatch, interface, asked, warning):
    options = {}

    def open_bus(name, interface, **given):
        options.update(given)
        return virtual.VirtualBus(name)

    with monkeypatch.context() as patch:
        patch.setattr(can, "Bus", open_bus)
        bus = LiveBus(["can0"], interface, 250_000)
    with bus:
        send(numbered([1, 2]))
        assert contents(heard(bus, 2)) == contents(numbered([1, 2]))
    assert options == asked | {"bitrate": 250_000}
    assert warning in bus.warnings[0]


def test_back_ends_with_a_quiet_mode_exist_in_python_can():
    assert set(adapters.LISTEN_ONLY) <= can.VALID_INTERFACES


def test_an_unknown_interface_is_refused_with_the_choices():
    with pytest.raises(CanguardError, match=r"no interface is called peak.*pcan"):
        LiveBus(["can0"], "peak")
