import time

import pytest
from can.interfaces.pcan import basic, pcan

from canguard.core.errors import CanguardError
from canguard.core.frames import BUS_OFF, ERROR, EXTENDED, NO_ACKNOWLEDGEMENT, REMOTE, SECOND
from canguard.sources.live import LiveBus
from canguard.sources.live.pcan import PcanReceiver
from canguard.sources.live.receiver import ReceiveBuffer
from tests.listening import batches_of, contents, eventually, heard, ids_and_losses
from tests.pcan_library import PcanLibrary

USB = "PCAN_USBBUS1"


@pytest.fixture
def library(monkeypatch):
    library = PcanLibrary()
    monkeypatch.setattr(pcan, "PCANBasic", lambda: library)
    yield library
    assert library.written == []
    assert not library.is_open


def test_the_adapter_is_listen_only_before_it_joins_the_bus(library):
    with LiveBus([USB], "pcan", 500_000) as bus:
        assert library.openings == [(basic.PCAN_BAUD_500K.value, True)]
        assert (bus.warnings, bus.bitrates) == ([], {USB: 500_000})


def test_an_adapter_that_will_not_keep_quiet_is_refused(library):
    library.can_listen_only = False
    with pytest.raises(CanguardError, match="did not enter listen-only"):
        LiveBus([USB], "pcan", 250_000)


def test_a_guessed_bitrate_is_not_tried_even_for_a_moment_without_listen_only(library):
    library.can_listen_only = False
    with pytest.raises(CanguardError, match="give --bitrate"):
        LiveBus([USB], "pcan")
    assert library.openings == []


def test_a_bitrate_that_would_be_replaced_is_refused(library):
    with pytest.raises(CanguardError, match="in place of 667000"):
        LiveBus([USB], "pcan", 667_000)
    assert library.openings == []


def test_a_channel_that_cannot_be_opened_closes_the_others(library):
    with pytest.raises(CanguardError, match="can1 is not a PCAN channel"):
        LiveBus([USB, "can1"], "pcan")


def test_frames_get_the_date_and_status_messages_are_not_frames(library):
    start = (1000 << 32) - 150
    library.receive(start, 0x0CF00400, b"\x01\x02")
    library.receive(start + 50, 1, bytes(4), basic.PCAN_MESSAGE_STATUS)
    library.receive(start + 100, 0x123, b"ab", basic.PCAN_MESSAGE_RTR)
    library.receive(start + 300, 4, bytes(4), basic.PCAN_MESSAGE_ERRFRAME)
    before = time.time()
    with LiveBus([USB], "pcan") as bus:
        batch = heard(bus, 3)
    assert contents(batch) == [(0x0CF00400, b"\x01\x02", EXTENDED), (0x123, b"", REMOTE), (0, b"", ERROR)]
    assert (batch.time - batch.time[0]).tolist() == [0, 100, 300]
    assert before - 1 < batch.time[0] / SECOND < time.time()


def test_an_overrun_is_a_loss_and_bus_errors_do_not_close_the_channel(library):
    library.receive(0, 1)
    library.report(basic.PCAN_ERROR_QOVERRUN)
    library.report(basic.PCAN_ERROR_BUSPASSIVE)
    library.receive(1000, 2)
    with LiveBus([USB], "pcan") as bus:
        assert ids_and_losses(batches_of(bus, 3)) == [1, -1, 2]
        assert bus.changes() == []


@pytest.mark.parametrize("status", [basic.PCAN_ERROR_ILLDATA, basic.PCAN_ERROR_BUSHEAVY, basic.PCAN_ERROR_BUSLIGHT])
def test_bus_trouble_is_not_taken_for_an_empty_queue(library, status):
    for number in range(500):
        library.report(status)
        library.receive(number, number)
    receiver = PcanReceiver(USB, 250_000)
    emptied = receiver.drain(buffer := ReceiveBuffer())
    receiver.close()
    assert (emptied, [(lost, len(rows)) for lost, rows in buffer.runs]) == (True, [(0, 500)])


def test_a_driver_that_only_repeats_the_state_of_the_bus_is_idle(library):
    library.Read = lambda handle: (basic.PCAN_ERROR_BUSHEAVY, None, None)
    receiver = PcanReceiver(USB, 250_000)
    emptied = receiver.drain(ReceiveBuffer())
    receiver.close()
    assert emptied


def test_error_frames_and_statuses_mean_what_they_do_in_a_trace(library):
    library.receive(0, 0, bytes([1, 0, 95, 0]), basic.PCAN_MESSAGE_ERRFRAME)
    library.receive(1, 8, bytes([0, 25, 0, 128]), basic.PCAN_MESSAGE_ERRFRAME)
    library.receive(2, 4, bytes([1, 10, 9, 0]), basic.PCAN_MESSAGE_ERRFRAME)
    library.receive(3, 1, bytes([0, 0, 0, 0x02]), basic.PCAN_MESSAGE_STATUS)
    library.receive(4, 1, bytes([0, 0, 0, 0x10]), basic.PCAN_MESSAGE_STATUS)
    with LiveBus([USB], "pcan", 250_000) as bus:
        assert ids_and_losses(batches_of(bus, 4)) == [NO_ACKNOWLEDGEMENT, 0, -1, BUS_OFF]


def test_an_unplugged_adapter_is_reopened_but_only_listen_only(library):
    with LiveBus([USB], "pcan", 250_000) as bus:
        library.plugged_in = False
        assert eventually(bus.changes) == [(USB, False, "The hardware is gone")]
        library.can_listen_only, library.plugged_in = False, True
        eventually(lambda: "did not enter listen-only" in "".join(bus.warnings))
        assert bus.changes() == []
        library.can_listen_only = True
        assert eventually(bus.changes) == [(USB, True, "reopened")]
        library.receive(0, 7)
        assert ids_and_losses(batches_of(bus, 2)) == [-1, 7]
        assert library.listen_only
