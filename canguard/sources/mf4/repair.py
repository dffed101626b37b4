"""Makes our copy of an MF4 fit for asammdf, which follows links unchecked and finalises a file in memory."""

import bisect
import os
import struct
from typing import BinaryIO, NamedTuple

import numpy as np

from canguard.sources.damage import Damage, UnreadableLogError
from canguard.sources.walking import walk_mf4

MAX_BLOCKS = 1_000_000
MAX_UNPACKED_BYTES = 256 << 20
"""Of one compressed block. The standard advises 4 MiB."""
UNCOUNTED = 1 << 40
"""Stands for the number of records that a logger never filled in."""

_HEADER = struct.Struct("<4s4xQQ")
_GROUP = struct.Struct("<QQH6xII")
_FIRST_BLOCK, _FLAGS = 64, 60
_STALE_COUNTS, _STALE_LENGTH, _STALE_LIST, _STALE_OFFSETS = 0x01, 0x04, 0x10, 0x40
_VARIABLE_LENGTH = 1
_PIECE_BYTES = 4 << 20
_LISTS = (b"DL", b"HL", b"LD")
_DATA = (b"DT", b"DV", b"DI", b"DZ", b"SD")
_OWNED_LINKS = {b"HD": 5, b"DG": 3, b"CG": 2, b"CN": 2, b"CA": 1, b"FH": 1, b"AT": 1, b"EV": 1, b"CH": 2}
"""How many of a block's first links lead to blocks that nothing else may lead to."""
_GROUP_LINK, _DATA_LINK, _SIGNAL_DATA_LINK = 1, 2, 5


class _Block(NamedTuple):
    kind: bytes
    address: int
    size: int
    links: tuple[int, ...]
    fields: bytes

    @property
    def body(self) -> int:
        return self.address + _HEADER.size + 8 * len(self.links)


def damaged(cause: str) -> UnreadableLogError:
    return UnreadableLogError(f"the MF4 is cut off or damaged: {cause}. Copy it from the logger again.")


def repair(file: BinaryIO, damage: Damage) -> None:
    try:
        _File(file, damage).repair()
    except (struct.error, IndexError) as error:
        raise damaged("a block is too short") from error


class _File:
    def __init__(self, file: BinaryIO, damage: Damage) -> None:
        self._file, self._damage = file, damage
        self._size = file.seek(0, os.SEEK_END)
        self._blocks: dict[int, _Block] = {}

    def repair(self) -> None:
        (flags,) = struct.unpack("<H", self._read(_FLAGS, 2))
        self._find_blocks()
        blocks = self._blocks.values()
        has_lists = any(block.kind in _LISTS for block in blocks)
        if flags & _STALE_OFFSETS or (has_lists and flags & (_STALE_LIST | _STALE_LENGTH)):
            raise UnreadableLogError(
                "the MF4 was left unfinished in its index. Finalise it with the logger's own tool."
            )
        linked = sorted({link for block in blocks for link in block.links if link < self._size} | {self._size})
        for block in blocks:
            if block.kind == b"CG" and flags & _STALE_COUNTS:
                self._write(block.body + 8, struct.pack("<Q", UNCOUNTED))
            elif block.kind == b"DZ" and struct.unpack_from("<8xQ", block.fields)[0] > MAX_UNPACKED_BYTES:
                raise damaged(f"a block unpacks to more than {MAX_UNPACKED_BYTES >> 20} MiB")
            elif block.kind in (b"DT", b"SD") and block.address + block.size > self._size:
                self._end_at(block, self._size)
        for group in blocks:
            data = self._blocks.get(group.links[_DATA_LINK]) if group.kind == b"DG" else None
            if data and data.kind == b"DT":
                end = linked[bisect.bisect(linked, data.address)] if flags & _STALE_LENGTH else data.address + data.size
                self._end_at(data, self._end_of_records(group, data.body, min(end, self._size)))
        self._write(_FLAGS, bytes(2))
        self._file.seek(0)

    def _find_blocks(self) -> None:
        waiting = [(_FIRST_BLOCK, True)]
        while waiting:
            address, needed = waiting.pop()
            if address in self._blocks:
                raise damaged(f"two links lead to byte {address:,}")
            if (block := self._block_at(address)) is None:
                if needed:
                    raise damaged(f"there is no block at byte {address:,}")
                continue
            self._blocks[address] = block
            owned = block.links if block.kind in _LISTS else block.links[: _OWNED_LINKS.get(block.kind, 0)]
            holds_data = block.kind in _LISTS
            waiting += [
                (link, not holds_data and (block.kind, index) != (b"DG", _DATA_LINK))
                for index, link in enumerate(owned)
                if link
            ]
            values = self._block_at(block.links[_SIGNAL_DATA_LINK]) if block.kind == b"CN" else None
            if values and values.kind in _LISTS + _DATA:
                waiting.append((values.address, False))
            if len(self._blocks) + len(waiting) > MAX_BLOCKS:
                raise UnreadableLogError(f"the MF4 has more than {MAX_BLOCKS:,} blocks. Split it by time.")

    def _block_at(self, address: int) -> _Block | None:
        if not _FIRST_BLOCK <= address <= self._size - _HEADER.size:
            return None
        mark, size, count = _HEADER.unpack(self._read(address, _HEADER.size))
        if not mark.startswith(b"##") or count > min(MAX_BLOCKS, (self._size - address - _HEADER.size) // 8):
            return None
        links = struct.unpack(f"<{count}Q", self._file.read(8 * count))
        return _Block(mark[2:], address, size, links, self._file.read(_GROUP.size))

    def _end_of_records(self, group: _Block, start: int, end: int) -> int:
        """Where records of several kinds are mixed, find the end of the last that is whole."""
        id_bytes, sizes, address = group.fields[0], {}, group.links[_GROUP_LINK]
        if id_bytes not in (1, 2, 4, 8):
            return end
        while address:
            record_id, _, flags, data_bytes, validity_bytes = _GROUP.unpack(self._blocks[address].fields)
            sizes[record_id % (1 << 63)] = -1 if flags & _VARIABLE_LENGTH else data_bytes + validity_bytes
            address = self._blocks[address].links[0] if self._blocks[address].kind == b"CG" else 0
        ids, lengths = np.array(list(sizes), np.int64), np.array(list(sizes.values()), np.int64)
        while start < end:
            piece = self._read(start, min(end - start, _PIECE_BYTES))
            if not (reach := walk_mf4(np.frombuffer(piece, np.uint8), id_bytes, ids, lengths)):
                if len(piece) >= 8 or piece.strip(b"\0"):  # blocks are aligned to 8 bytes
                    self._damage.skip(f"byte {start:,}", f"cut off or damaged: {end - start:,} bytes are left out")
                break
            start += reach
        return start

    def _end_at(self, block: _Block, end: int) -> None:
        self._write(block.address + 8, struct.pack("<Q", max(end, block.body) - block.address))

    def _read(self, address: int, size: int) -> bytes:
        self._file.seek(address)
        return self._file.read(size)

    def _write(self, address: int, content: bytes) -> None:
        self._file.seek(address)
        self._file.write(content)
