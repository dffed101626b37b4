"""The kernels that find the records of binary logs. After damage, each looks for the next record byte by byte."""

from canguard.core.compiled import Records, kernel
from canguard.sources.binary import Column

BLF_OBJECT = 0x4A424F4C
PCAP_MICROSECONDS, PCAP_NANOSECONDS = 0xA1B2C3D4, 0xA1B23C4D
PCAPNG_SECTION, PCAPNG_ORDER = 0x0A0D0D0A, 0x1A2B3C4D
PCAP_HEADER_BYTES, PCAP_RECORD_BYTES, PCAPNG_SMALLEST_BYTES = 24, 16, 12
MAX_PACKET_BYTES = 1 << 18
MAX_BLOCK_BYTES = 16 << 20

_BLF_HEADER_BYTES, _MOST_BLF_FRAME_BYTES = 16, 256
_LEAST_CAN_PACKET, _MOST_CAN_PACKET = 8, 92
_LAST_COMMON_BLOCK = 6
_DAY_S = 86_400


@kernel
def _word(data: Column, at: int, big: bool) -> int:
    word = 0
    for index in range(4):
        word = word << 8 | int(data[at + (index if big else 3 - index)])
    return word


@kernel
def walk_blf(data: Column, starts: Column, sizes: Column, final: bool, largest: int) -> tuple[int, int]:
    at = count = 0
    while at + _BLF_HEADER_BYTES <= len(data):
        if _word(data, at, False) == BLF_OBJECT:
            size, kind = _word(data, at + 8, False), _word(data, at + 12, False)
            # A wrong size on a frame must not swallow the frames after it.
            most = _MOST_BLF_FRAME_BYTES if kind in (1, 86, 100, 101) else largest
            if _BLF_HEADER_BYTES <= size <= most:
                if at + size <= len(data):
                    starts[count], sizes[count] = at, size
                    count += 1
                    at += size
                    continue
                if not final:
                    break
        at += 1
    return count, at


@kernel
def walk_pcap(data: Column, starts: Column, sizes: Column, final: bool, states: Records) -> tuple[int, int]:
    """A file header counts as a record. Records have no mark, so after damage only a likely one is believed."""
    state = states[0]
    at = count = 0
    while at + PCAP_RECORD_BYTES <= len(data):
        size = 0
        for big in (False, True):
            if _word(data, at, big) in (PCAP_MICROSECONDS, PCAP_NANOSECONDS) and data[at + 4 + big] == 2:
                size, state.big, state.seconds = PCAP_HEADER_BYTES, big, -1
        seconds = state.seconds
        if not size:
            seconds, fraction = _word(data, at, state.big), _word(data, at + 4, state.big)
            kept, sent = _word(data, at + 8, state.big), _word(data, at + 12, state.big)
            near = state.seconds < 0 or abs(seconds - state.seconds) < _DAY_S
            likely = near and kept == sent and _LEAST_CAN_PACKET <= kept <= _MOST_CAN_PACKET
            if fraction < 10**9 and 0 < kept <= min(sent, MAX_PACKET_BYTES) and (likely or not state.out_of_sync):
                size = PCAP_RECORD_BYTES + kept
        if size and at + size <= len(data):
            starts[count], sizes[count], state.seconds, state.out_of_sync = at, size, seconds, False
            count += 1
            at += size
        elif size and not final:
            break
        else:
            state.out_of_sync = True
            at += 1
    return count, at


@kernel
def walk_pcapng(data: Column, starts: Column, sizes: Column, final: bool, states: Records) -> tuple[int, int]:
    state = states[0]
    at = count = 0
    while at + PCAPNG_SMALLEST_BYTES <= len(data):
        kind, big = _word(data, at, state.big), state.big
        plausible = 0 < kind <= _LAST_COMMON_BLOCK or not state.out_of_sync
        if kind == PCAPNG_SECTION:
            big = _word(data, at + 8, True) == PCAPNG_ORDER
            plausible = _word(data, at + 8, big) == PCAPNG_ORDER
        size = _word(data, at + 4, big)
        if plausible and PCAPNG_SMALLEST_BYTES <= size <= MAX_BLOCK_BYTES and size % 4 == 0:
            if at + size > len(data):
                if not final:
                    break
            elif _word(data, at + size - 4, big) == size:
                starts[count], sizes[count], state.big, state.out_of_sync = at, size, big, False
                count += 1
                at += size
                continue
        state.out_of_sync = True
        at += 1
    return count, at


@kernel
def walk_mf4(data: Column, id_bytes: int, ids: Column, sizes: Column) -> int:
    """Return how far the whole, known records of an unsorted block reach. A size of -1 is given in the record."""
    at = 0
    while at + id_bytes <= len(data):
        record_id = 0
        for index in range(id_bytes):
            record_id |= int(data[at + index]) << 8 * index
        end = len(data) + 1
        for group in range(len(ids)):
            if ids[group] == record_id:
                if sizes[group] >= 0:
                    end = at + id_bytes + sizes[group]
                elif at + id_bytes + 4 <= len(data):
                    end = at + id_bytes + 4 + _word(data, at + id_bytes, False)
                break
        if end > len(data):
            break
        at = end
    return at
