"""SocketCAN through a raw socket: python-can's receiver cannot take the kernel's count of dropped frames."""

import contextlib
import errno
import shlex
import socket
import struct

from canguard.core.errors import CanguardError
from canguard.core.frames import CLASSIC_BYTES, ERROR, EXTENDED, FD, ID_MASK, REMOTE, SECOND
from canguard.sources import error_frames
from canguard.sources.live.netlink import Link, read_link
from canguard.sources.live.receiver import LONGEST_DRAIN, ReceiveBuffer, Receiver, pack_row

SO_TIMESTAMP, SO_RCVBUFFORCE, SO_RXQ_OVFL, SO_MEMINFO = 29, 33, 40, 55
CAN_RAW_ERR_FILTER = 2
RECEIVE_BUFFER_BYTES = 8 << 20
ANCILLARY_BYTES = 64

HEAD = struct.Struct("=IB3x")
TIMEVAL = struct.Struct("@ll")
COUNTER = struct.Struct("=I")
MEMORY_DROPS = struct.Struct("=32xI")
CLASSIC_FRAME_BYTES, FD_FRAME_BYTES = 16, 72
FLAGS_BY_TOP_BITS = (0, ERROR, REMOTE, ERROR, EXTENDED, ERROR, EXTENDED | REMOTE, ERROR)
USUAL_BITRATE = 250_000


class SocketCanReceiver(Receiver):
    has_own_clock = False

    def __init__(self, name: str, bitrate: int | None) -> None:
        self._drops = 0
        self._socket = _open_socket(name, bitrate)
        try:
            link = read_link(name)
        except OSError:
            link = Link()
        self.bitrate = link.bitrate or bitrate
        self.warnings = tuple(_check_mode(name, link, bitrate))

    def drain(self, buffer: ReceiveBuffer) -> bool:
        drops = self._drops_so_far()
        try:
            emptied = self._read(buffer)
        except OSError as error:
            with contextlib.suppress(OSError):  # the kernel reports the failure ahead of the frames before it
                while not self._read(buffer):
                    pass
            cause = {errno.ENETDOWN: "the interface went down", errno.ENODEV: "the interface was removed"}
            raise CanguardError(cause.get(error.errno or 0, str(error))) from error
        if emptied:
            self._note_drops(drops, buffer)
        return emptied

    def close(self) -> None:
        self._socket.close()

    def _read(self, buffer: ReceiveBuffer) -> bool:
        for _ in range(LONGEST_DRAIN):
            try:
                frame, ancillary, _, _ = self._socket.recvmsg(FD_FRAME_BYTES, ANCILLARY_BYTES)
            except BlockingIOError:
                return True
            time = 0
            for _, kind, value in ancillary:
                if kind == SO_TIMESTAMP:
                    seconds, microseconds = TIMEVAL.unpack(value)
                    time = seconds * SECOND + microseconds
                elif kind == SO_RXQ_OVFL:
                    self._note_drops(COUNTER.unpack(value)[0], buffer)
            word, length = HEAD.unpack_from(frame)
            flags, can_id = FLAGS_BY_TOP_BITS[word >> 29], word & ID_MASK
            if flags == ERROR:
                details = frame[HEAD.size : HEAD.size + length]
                buffer.add_error(time, error_frames.of_socketcan(can_id, details), details)
                continue
            if len(frame) > CLASSIC_FRAME_BYTES:
                flags |= FD
            else:
                length = 0 if flags & REMOTE else min(length, CLASSIC_BYTES)
            buffer.add(pack_row(time, can_id, flags, length, frame[HEAD.size : HEAD.size + length]))
        return False

    def _drops_so_far(self) -> int:
        """SO_RXQ_OVFL tells of a loss only with the next frame, which may never come."""
        try:
            return int(
                MEMORY_DROPS.unpack(self._socket.getsockopt(socket.SOL_SOCKET, SO_MEMINFO, MEMORY_DROPS.size))[0]
            )
        except (OSError, struct.error):
            return self._drops

    def _note_drops(self, counter: int, buffer: ReceiveBuffer) -> None:
        if 0 < (new := (counter - self._drops) % (1 << 32)) < 1 << 31:
            self._drops = counter
            buffer.lose(new)


def _open_socket(name: str, bitrate: int | None) -> socket.socket:
    try:
        raw = socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW)
    except (AttributeError, OSError) as error:
        raise CanguardError(
            f"cannot open {name}: this system has no SocketCAN. On Linux run `sudo modprobe can_raw`; "
            "elsewhere name your adapter with --interface, such as --interface pcan"
        ) from error
    try:
        _configure(raw)
        socket.if_nametoindex(name)  # an empty name would bind to every interface
        raw.bind((name,))
        if code := raw.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, errno.errorcode[code])
    except OSError as error:
        raw.close()
        if error.errno == errno.ENETDOWN:
            raise CanguardError(f"{name} is down. Bring it up: {_way_up(name, bitrate)}") from error
        cause = "there is no such CAN interface" if error.errno in (None, errno.ENODEV) else error.strerror
        raise CanguardError(
            f"cannot open {name}: {cause}. Plug the adapter in; `ip -brief link` lists the interfaces"
        ) from error
    return raw


def _configure(raw: socket.socket) -> None:
    raw.setblocking(False)
    raw.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
    raw.setsockopt(socket.SOL_SOCKET, SO_RXQ_OVFL, 1)
    raw.setsockopt(socket.SOL_CAN_RAW, CAN_RAW_ERR_FILTER, ID_MASK)
    raw.setsockopt(socket.SOL_CAN_RAW, socket.CAN_RAW_FD_FRAMES, 1)
    try:
        raw.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER_BYTES)
    except PermissionError:  # then net.core.rmem_max is the limit
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)


def _way_up(name: str, bitrate: int | None) -> str:
    command = f"sudo ip link set {shlex.quote(name)} up"
    with contextlib.suppress(OSError):
        link = read_link(name)
        if link.kind != "can":
            return command
        return f"{command} {_settings(link, bitrate)}"
    return f"{command} {_settings(Link(), bitrate)}"


def _settings(link: Link, bitrate: int | None) -> str:
    # A driver refuses the whole command if it lacks one of the modes.
    reporting = " berr-reporting on" if link.can_report_errors else ""
    return f"type can bitrate {bitrate or link.bitrate or USUAL_BITRATE} listen-only on{reporting}"


def _check_mode(name: str, link: Link, bitrate: int | None) -> list[str]:
    if link.kind in ("vcan", "vxcan"):
        return []
    set_link = f"sudo ip link set {shlex.quote(name)}"
    remedy = f"Run: {set_link} down && {set_link} {_settings(link, bitrate)} && {set_link} up"
    warnings = []
    if link.listen_only is None:
        warnings.append(f"cannot check that {name} is listen-only. Set that in its driver, or wire it receive-only")
    elif not link.listen_only:
        warnings.append(
            f"{name} is not listen-only: it acknowledges frames, and at a wrong bitrate destroys them. {remedy}"
        )
    if bitrate and link.bitrate and abs(link.bitrate - bitrate) > bitrate / 100:
        warnings.append(f"{name} runs at {link.bitrate} bit/s, not {bitrate}. {remedy}")
    if link.reports_errors is False and link.can_report_errors:
        warnings.append(f"{name} has berr-reporting off, so attacks by error frames may go unseen. {remedy}")
    elif link.reports_errors is False and link.can_report_errors is None:
        warnings.append(
            f"{name} has berr-reporting off. If its driver needs that (m_can, flexcan and mcp251xfd do), "
            f"attacks by error frames go unseen. Try: {set_link} down; {set_link} type can berr-reporting on; "
            f"{set_link} up"
        )
    return warnings
