"""Opens a channel of any python-can back end, as quietly as that back end allows."""

import contextlib
import importlib.util
import logging
import time
from typing import Any, cast

from canguard.core.errors import CanguardError
from canguard.sources.error_frames import UNCOUNTED
from canguard.sources.live import slcan
from canguard.sources.live.receiver import LONGEST_DRAIN, ReceiveBuffer, Receiver
from canguard.sources.live.socketcan import SocketCanReceiver

LISTEN_ONLY: dict[str, dict[str, Any]] = {
    "cantact": {"monitor": True},
    "kvaser": {"driver_mode": False},
    "nixnet": {"listen_only": True},
    "seeedstudio": {"operation_mode": "silent"},
    "slcan": {"listen_only": True},
    "systec": {"state": "PASSIVE"},
    "vector": {"listen_only": True},
}
"""How each back end is asked. One that does not know an option ignores it without a word."""
WITHOUT_HARDWARE = ("udp_multicast",)
BITRATE_SET_ELSEWHERE = ("serial", "socketcand", *WITHOUT_HARDWARE)
OVER_SERIAL_PORT = ("robotell", "seeedstudio", "serial", "slcan")
SHORTEST_WAIT_S = 0.001
"""Some back ends take a time-out of 0 to mean for ever."""
LONGEST_DRAIN_S = 0.005
BUSY_DRAINS = 200
"""On a busy bus no wait ever times out. After this many drains, a backlog is taken to be gone."""

# python-can logs what we report ourselves, and would do so at every attempt to reopen.
logging.getLogger("can").addHandler(logging.NullHandler())


class AdapterReceiver(Receiver):
    def __init__(self, name: str, interface: str, bitrate: int | None) -> None:
        import can

        if interface not in can.VALID_INTERFACES:
            raise CanguardError(
                f"no interface is called {interface}. Choose from {', '.join(sorted(can.VALID_INTERFACES))}"
            )
        if interface not in BITRATE_SET_ELSEWHERE:
            bitrate = _stated_bitrate(name, interface, bitrate)
        check_installed(interface)
        options: dict[str, Any] = LISTEN_ONLY.get(interface, {}) | ({"bitrate": bitrate} if bitrate else {})
        self._bus = can.Bus(name, interface, **options)
        if interface == "slcan":
            try:
                slcan.check_firmware(name, cast(Any, self._bus).serialPortOrig)
            except BaseException:
                self.close()
                raise
        self._interface = interface
        self.bitrate = bitrate
        self._drains = 0
        if interface in LISTEN_ONLY:
            self.warnings = (f"{name} was asked to be listen-only, but that cannot be checked on {interface}",)
        elif interface not in WITHOUT_HARDWARE:
            self.warnings = (
                f"{name} cannot be made listen-only through {interface}: it may acknowledge frames, "
                "and at a wrong bitrate destroy them. Wire it receive-only, or use SocketCAN",
            )

    def drain(self, buffer: ReceiveBuffer) -> bool:
        deadline = time.monotonic() + LONGEST_DRAIN_S
        for _ in range(LONGEST_DRAIN):
            try:
                message = self._bus.recv(SHORTEST_WAIT_S)
            except (ValueError, IndexError):
                if self._interface not in OVER_SERIAL_PORT:
                    raise
                buffer.lose(UNCOUNTED)  # a garbled record; reopening would take seconds
                continue
            if message is None:
                return True
            message.timestamp = message.timestamp or time.time()
            buffer.add_message(message, self._interface)
            if time.monotonic() > deadline:
                break
        self._drains += 1
        return self._drains % BUSY_DRAINS == 0

    def close(self) -> None:
        self._bus.shutdown()


def _stated_bitrate(name: str, interface: str, bitrate: int | None) -> int:
    """Without one, a back end takes 500 kbit/s, 1 Mbit/s or the last one used. None proves that it keeps quiet."""
    import can

    config = can.util.load_config(config={"interface": interface})
    timing = config.get("timing")
    timed = getattr(timing, "nom_bitrate", None) or getattr(timing, "bitrate", None)
    if bitrate and timed and timed != bitrate:
        raise CanguardError(
            f"the bit timing in python-can's configuration would run {name} at {timed} bit/s, not {bitrate}. "
            "Correct --bitrate, or remove the timing"
        )
    configured = timed or config.get("bitrate")
    with contextlib.suppress(can.CanInterfaceNotImplementedError):  # it names no interface
        if can.util.load_config()["interface"] != interface:
            configured = None  # meant for another adapter
    if not (stated := bitrate or configured):
        raise CanguardError(
            f"listening through {interface} needs --bitrate: at a wrong one the adapter may destroy the frames "
            "of others. Trucks use 250000 or 500000"
        )
    return int(stated)


def check_installed(interface: str) -> None:
    if interface in OVER_SERIAL_PORT and importlib.util.find_spec("serial") is None:
        raise CanguardError(f"{interface} needs pyserial. Install it: pip install 'canguard[serial]'")


def open_receiver(name: str, interface: str, bitrate: int | None) -> Receiver:
    try:
        if interface == "socketcan":
            return SocketCanReceiver(name, bitrate)
        if interface == "virtual":
            from canguard.sources.live.virtual import VirtualReceiver

            return VirtualReceiver(name, bitrate)
        if interface == "pcan":
            from canguard.sources.live.pcan import PcanReceiver

            return PcanReceiver(name, bitrate)
        return AdapterReceiver(name, interface, bitrate)
    except CanguardError:
        raise
    except Exception as error:  # back ends raise whatever their vendor's library does
        raise cannot_open(name, interface, error) from error


def cannot_open(name: str, interface: str, error: Exception) -> CanguardError:
    return CanguardError(
        f"cannot open {name} on {interface}: {describe(error)}. "
        "Check the channel's name, and that the adapter is plugged in and its driver installed"
    )


def describe(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".") or type(error).__name__
