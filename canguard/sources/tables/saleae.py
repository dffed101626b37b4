"""The exports of Saleae Logic 1 and 2: a row for each frame, or a row for each field of one."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import Records, kernel, layout, records
from canguard.core.frames import CLASSIC_BYTES, EXTENDED, ID_MASK, MAX_CHANNELS, REMOTE
from canguard.sources.damage import UnreadableLogError
from canguard.sources.tables import cells, marks
from canguard.sources.tables.dialect import Content, Dialect
from canguard.sources.tables.header import Header
from canguard.sources.tables.rows import NO_FRAME, CellError, Rows, Table

_OTHER, _IDENTIFIER, _LENGTH, _BYTE, _CRC, _ERROR = range(6)
_TYPES = {"identifier_field": _IDENTIFIER, "control_field": _LENGTH, "data_field": _BYTE, "crc_field": _CRC}
_RESULTS = {
    _IDENTIFIER: re.compile(r"(?:Standard|Extended) CAN Identifier: (.+?)(?: \(RTR\))?"),
    _LENGTH: re.compile(r"Control Field: (.+?)(?: bytes)?"),
    _BYTE: re.compile(r"Data Field Byte: (.*)"),
    _CRC: re.compile(r"CRC value:.*()"),
    _ERROR: re.compile(r"Error()"),
}
_PARSERS: dict[int, Callable[[str], int]] = {
    _IDENTIFIER: lambda cell: cells.identifier(cell, 10),
    _LENGTH: cells.count,
    _BYTE: lambda cell: cells.byte(cell or "?", 10),
}
_VALUE_COLUMNS = {_IDENTIFIER: "identifier", _LENGTH: "numdatabytes", _BYTE: "data", _CRC: "crc"}
_AS_ASCII = re.compile(r"(?:Control Field: )?(?:'\d+'|\\[0tnr])(?: bytes)?|\\x[0-9A-Fa-f]{2}")
_FRAME = layout(
    is_open=np.bool_,
    time=np.int64,
    can_id=np.int64,
    marks=np.int64,
    length=np.int64,
    held=np.int64,
    data=(np.uint8, CLASSIC_BYTES),
)


def _fits(header: Header) -> bool:
    return any(
        map(header.has, ("packet type identifier control data", "decodedprotocolresult", "identifier numdatabytes"))
    )


def _columns(table: Table) -> str:
    """Numbers that are not decimal say so themselves. Only ASCII cannot be read: it shows the byte 0x33 as 3."""
    header = table.header
    data_column = header.column("control", "decodedprotocolresult", "data") or 0
    if any(_AS_ASCII.fullmatch(row[data_column]) for row in table.sample if len(row) > data_column):
        raise UnreadableLogError("its numbers are shown as ASCII. Export it again with the radix set to hexadecimal.")
    if header.has("control"):
        return "dlc=control"
    channel = next((f",channel={name}" for name in ("analyzername", "name") if header.has(name)), "")
    return (
        "id=decodedprotocolresult,data=decodedprotocolresult" if header.has("decodedprotocolresult") else ""
    ) + channel


class _Fields:
    """Gathers the fields of each analyser's current frame."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._analysers: dict[str, int] = {}
        self._frames = records(MAX_CHANNELS, _FRAME)

    def __call__(self, rows: Rows, time: NDArray[np.int64]) -> Content:
        result, name = self._header.column("decodedprotocolresult"), self._header.column("analyzername", "name")
        kinds, values = self._of_logic_2(rows) if result is None else _of_logic_1(rows, result)
        analysers = np.zeros(len(rows), np.int64) if name is None else rows.numbers(name, self._analyser)
        kinds[list(rows.faults)] = _OTHER
        content = Content(time, values, np.zeros(len(rows), np.int64), np.zeros((len(rows), CLASSIC_BYTES), np.uint8))
        broken = np.zeros(len(rows), np.bool_)
        has_crc = result is not None or self._header.has("crc")
        _gather(self._frames, analysers, kinds, has_crc, content, rows.marks, broken)
        rows.marks[[*rows.faults, *np.flatnonzero(broken)]] = 0
        rows.refuse(broken, "the frame up to here lacks a field")
        return content

    def _analyser(self, name: str) -> int:
        if name not in self._analysers and len(self._analysers) == MAX_CHANNELS:
            raise CellError(f"more than {MAX_CHANNELS} analysers")
        return self._analysers.setdefault(name, len(self._analysers))

    def _of_logic_2(self, rows: Rows) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        header = self._header
        columns = {kind: header.names.index(name) for kind, name in _VALUE_COLUMNS.items() if header.has(name)}
        kinds, values = np.zeros(len(rows), np.int64), np.zeros(len(rows), np.int64)
        if (column := header.column("type")) is not None:
            kinds = rows.numbers(column, lambda cell: _ERROR if cell == "can_error" else _TYPES.get(cell, _OTHER))
        for kind, each in columns.items():
            if column is None:
                kinds[rows.where(each, bool)] = kind
            if kind in _PARSERS:
                values = np.where(kinds == kind, rows.numbers(each, _PARSERS[kind], kinds == kind), values)
        for name, mark in (("extended", EXTENDED), ("remoteframe", REMOTE)):
            if header.has(name):
                rows.mark(rows.numbers(header.names.index(name), marks.flag(mark)))
        return kinds, values


def _of_logic_1(rows: Rows, column: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    def field(cell: str) -> int:
        for kind, pattern in _RESULTS.items():
            if parts := pattern.fullmatch(cell):
                flags = EXTENDED * cell.startswith("Extended") | REMOTE * cell.endswith("(RTR)")
                return flags << 48 | kind << 40 | (_PARSERS[kind](parts[1]) if kind in _PARSERS else 0)
        return _OTHER

    fields = rows.numbers(column, field)
    rows.mark(fields >> 48)
    return fields >> 40 & 0xFF, fields & 0xFFFFFFFF


@kernel
def _gather(
    frames: Records,
    analysers: NDArray[np.int64],
    kinds: NDArray[np.int64],
    has_crc: bool,
    content: Content,
    row_marks: NDArray[Any],
    broken: NDArray[np.bool_],
) -> None:
    """`content.can_id` comes with the value of each field. The row that ends a frame is given all of it."""
    for row in range(len(kinds)):
        frame, kind, value, flags = frames[analysers[row]], kinds[row], content.can_id[row], row_marks[row]
        row_marks[row] = NO_FRAME
        if kind == _ERROR:
            frame.is_open, row_marks[row], content.can_id[row] = False, marks.FAILED, 0
        elif kind == _IDENTIFIER:
            broken[row] = frame.is_open
            frame.is_open, frame.time, frame.can_id = True, content.time[row], value & ID_MASK
            frame.marks, frame.length, frame.held = flags | (EXTENDED if value > ID_MASK else 0), -1, 0
        elif kind == _LENGTH:
            frame.length = 0 if frame.marks & REMOTE else min(value, CLASSIC_BYTES)
        elif kind == _BYTE:
            frame.data[min(frame.held, CLASSIC_BYTES - 1)] = value
            frame.held += 1
        elif kind == _CRC:
            broken[row] = not frame.is_open
        if frame.is_open and (kind == _CRC if has_crc else frame.held == frame.length):
            frame.is_open, broken[row] = False, frame.held != frame.length
            content.time[row], content.can_id[row], content.length[row] = frame.time, frame.can_id, frame.held
            row_marks[row] = frame.marks
            for place in range(CLASSIC_BYTES):
                content.data[row, place] = frame.data[place]


SALEAE = Dialect(
    name="saleae",
    expected='the header of a CAN export of Saleae Logic ("Time [s],Packet,..." or "name,type,start_time,...")',
    header=_fits,
    settings="unit=s,times=clock,base=dec",
    stated=_columns,
    assembler=lambda table: None if table.header.has("control") else _Fields(table.header),
)
