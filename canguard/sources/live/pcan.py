"""PEAK adapters. python-can opens them; frames come from the library beneath it, whose status codes it hides."""

from typing import Any, cast

import can
from can.interfaces.pcan import PcanBus, basic, pcan

from canguard.core.errors import CanguardError
from canguard.core.frames import CLASSIC_BYTES, EXTENDED, ID_MASK, MILLISECOND, REMOTE
from canguard.sources import error_frames
from canguard.sources.live.receiver import LONGEST_DRAIN, ReceiveBuffer, Receiver, pack_row

USUAL_BITRATE = 250_000
OVERRUNS = basic.PCAN_ERROR_OVERRUN | basic.PCAN_ERROR_QOVERRUN
BUS_TROUBLE = (
    basic.PCAN_ERROR_BUSLIGHT | basic.PCAN_ERROR_BUSHEAVY | basic.PCAN_ERROR_BUSPASSIVE | basic.PCAN_ERROR_ILLDATA
)
SURVIVABLE = OVERRUNS | BUS_TROUBLE | basic.PCAN_ERROR_QRCVEMPTY
IDLE_DRAINS_PER_CHECK = 100
LONGEST_STATUS_RUN = 64
"""A driver may repeat the state of the bus in place of "empty". So many answers without a frame mean that."""


class PcanReceiver(Receiver):
    def __init__(self, name: str, bitrate: int | None) -> None:
        self.bitrate = bitrate or USUAL_BITRATE
        if name not in basic.PCAN_CHANNEL_NAMES:
            raise CanguardError(f"{name} is not a PCAN channel. The first USB adapter is PCAN_USBBUS1")
        check_bitrate(self.bitrate)
        if bitrate is None:
            _check_quiet_before_joining(name)
            self.warnings = (f"{name} listens at {USUAL_BITRATE} bit/s. If nothing is heard, try --bitrate 500000",)
        self._idle_drains = 0
        self._bus = PcanBus(name, state=can.BusState.PASSIVE, bitrate=self.bitrate)
        self._library = cast(Any, self._bus.m_objPCANBasic)
        self._handle = self._bus.m_PcanHandle
        answer = self._library.GetValue(self._handle, basic.PCAN_LISTEN_ONLY)
        if tuple(answer) != (basic.PCAN_ERROR_OK, basic.PCAN_PARAMETER_ON):
            self.close()
            raise CanguardError(
                f"{name} did not enter listen-only mode, so it was closed. "
                "Close other programs that use it, or update its driver"
            )

    def drain(self, buffer: ReceiveBuffer) -> bool:
        last_frame = -1
        for count in range(LONGEST_DRAIN):
            status, message, stamp = self._library.Read(self._handle)
            if status == basic.PCAN_ERROR_OK:
                _add(buffer, message, stamp)
                last_frame = count
                continue
            self._check(status)
            if status & OVERRUNS:
                buffer.lose(error_frames.UNCOUNTED)
            if status & basic.PCAN_ERROR_QRCVEMPTY or count - last_frame >= LONGEST_STATUS_RUN:
                self._idle_drains = 0 if last_frame >= 0 else self._idle_drains + 1
                if self._idle_drains > IDLE_DRAINS_PER_CHECK:  # an empty queue may be an unplugged adapter
                    self._idle_drains = 0
                    self._check(self._library.GetStatus(self._handle))
                return True
        return False

    def close(self) -> None:
        self._bus.shutdown()  # type: ignore[no-untyped-call]

    def _check(self, status: int) -> None:
        if status & ~SURVIVABLE:
            _, text = self._library.GetErrorText(status, 0x9)  # in English
            raise CanguardError(text.decode(errors="replace") or f"PCAN error {status:#x}")


def check_bitrate(bitrate: int) -> None:
    if bitrate not in basic.PCAN_BITRATES:
        offered = ", ".join(map(str, sorted(basic.PCAN_BITRATES)))
        raise CanguardError(f"PCAN would run at 500000 bit/s in place of {bitrate}. Choose one of {offered}")


def _check_quiet_before_joining(name: str) -> None:
    """python-can joins whether or not the mode took, and at a wrong bitrate even a moment destroys frames."""
    library, handle = cast(Any, pcan).PCANBasic(), basic.PCAN_CHANNEL_NAMES[name]
    if library.SetValue(handle, basic.PCAN_LISTEN_ONLY, basic.PCAN_PARAMETER_ON) != basic.PCAN_ERROR_OK:
        raise CanguardError(
            f"{name} did not enter listen-only mode, so its bitrate cannot be guessed. "
            "Check that it is plugged in and free, and give --bitrate"
        )


def _add(buffer: ReceiveBuffer, message: Any, stamp: Any) -> None:
    time = ((stamp.millis_overflow << 32) + stamp.millis) * MILLISECOND + stamp.micros
    data = bytes(message.DATA)[: min(message.LEN, CLASSIC_BYTES)]
    flags = EXTENDED if message.MSGTYPE & basic.PCAN_MESSAGE_EXTENDED.value else 0
    if message.MSGTYPE & basic.PCAN_MESSAGE_STATUS.value:
        buffer.add_error(time, error_frames.of_peak_status(data))
    elif message.MSGTYPE & basic.PCAN_MESSAGE_ERRFRAME.value:
        buffer.add_error(time, error_frames.of_peak(message.ID, data))
    elif message.MSGTYPE & basic.PCAN_MESSAGE_RTR.value:
        buffer.add(pack_row(time, message.ID & ID_MASK, flags | REMOTE, 0, b""))
    else:
        buffer.add(pack_row(time, message.ID & ID_MASK, flags, len(data), data))
