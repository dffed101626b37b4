"""The bus traffic files of Intrepid's Vehicle Spy 3, in which other buses and the adapter share the columns of CAN."""

import re

import numpy as np

from canguard.core.frames import CLASSIC_BYTES, FD, FD_BYTES, REMOTE
from canguard.sources.header_dates import header_date
from canguard.sources.tables import marks
from canguard.sources.tables.cells import bare, quoted
from canguard.sources.tables.dialect import Dialect
from canguard.sources.tables.header import Header, split
from canguard.sources.tables.rows import NO_FRAME, Rows, Table

_OTHER_BUS = re.compile(r"(?:J1708|J1850|LIN|ISO9141|UART|CGI|MOST|FlexRay|Ethernet|neoVI)(?![a-z])", re.IGNORECASE)
"""neoVI is listed as CAN, but carries the reports of the adapter itself."""
_FD_BITS = re.compile(r"([01])-[01]-[01]")
_SPACED_BYTES = re.compile(r"[0-9A-F]{2}(?: [0-9A-F]{2})* ?", re.IGNORECASE)
_DESCRIBED_ID = re.compile(r"\$([0-9]+E[0-9]+)$", re.IGNORECASE)
_MAYBE_A_NUMBER = re.compile(r"[0-9]+|[0-9.,]+E\+[0-9]+|#\w+!", re.IGNORECASE)
_ERROR_COUNTERS = re.compile(r"CAN Rx/Tx REGS.*", re.IGNORECASE)
_BUS_OFF = re.compile("bus ?off", re.IGNORECASE)
_REMOTE_NAMES = ("remote", "remoteedlbrsesi", "trgt")


def _fits(header: Header) -> bool:
    """There is a header for each kind of bus. That of J1850 calls the identifier PT, and may be the only one."""
    return header.has("abstimesec er description network b1 b8") and header.column("arbid", "pt") is not None


def _columns(table: Table) -> str:
    header = table.header
    extended = next((f",extended={name}" for name in ("xtd", "src") if header.has(name)), "")
    identifier = "arbid" if header.has("arbid") else "pt"
    return f"id={identifier},data={header.names.index('b1') + 1}-{extended}"


def _preamble(table: Table) -> list[list[str]]:
    return [split(line, table.header.delimiter) for line in table.above]


def _start_us(table: Table) -> int | None:
    rows = ([cell for cell in row if cell] for row in _preamble(table))
    fields = {row[0].lower(): row[1] for row in rows if len(row) > 1}
    return header_date(f"{fields.get('start date', '')} {fields.get('start time', '')}".encode())


def _remote_or_fd(cell: str) -> int:
    """In place of the remote flag may stand three bits, of which the first marks CAN FD."""
    return FD * int(bits[1]) if (bits := _FD_BITS.fullmatch(bare(cell))) else marks.flag(REMOTE)(cell)


class _RowRepair:
    """Marks and rewrites the rows that are not plain CAN frames, so that the layout fits them too."""

    def __init__(self, table: Table) -> None:
        header = table.header
        self._error, self._description, self._network, first = map(
            header.names.index, ("er", "description", "network", "b1")
        )
        self._id = header.column("arbid", "pt") or 0
        self._remote = header.column(*_REMOTE_NAMES)
        self._more = header.column("morebytes", "value")
        networks = [row for row in _preamble(table) if len(row) > 3 and row[3]]
        self._protocols = {row[2]: row[3] for row in networks} | {row[0]: row[3] for row in networks}
        """By each of the two names of a network: the hardware's, and the user's."""
        self._bytes = range(first, first + CLASSIC_BYTES)
        self._rows_are_full = 2 * sum(len(row) >= self._bytes.stop for row in table.sample) > len(table.sample)

    def __call__(self, rows: Rows) -> None:
        is_header = rows.where(self._error, lambda cell: bare(cell).lower() == "er")
        rows.mark(NO_FRAME * (is_header | rows.where(self._network, self._is_other_bus)))
        self._refuse_cut_rows(rows)
        failed = rows.where(self._error, lambda cell: bare(cell).upper() in ("T", "TRUE")) & ~rows.marked(NO_FRAME)
        rows.mark(NO_FRAME * rows.where(self._id, _ERROR_COUNTERS.fullmatch))
        repaired = {}
        for row in np.flatnonzero(failed).tolist():
            repaired[row] = rows.cells(row)[: self._id]
            is_bus_off = _BUS_OFF.search(rows.line(row))
            rows.marks[row] = marks.FAILED | (marks.OFF_BUS if is_bus_off else rows.marks[row])
        # A spreadsheet leaves the description "HS CAN $18E00000" alone.
        unusual = rows.where(self._description, _DESCRIBED_ID.search) & rows.where(self._id, _MAYBE_A_NUMBER.fullmatch)
        if self._remote is not None:
            unusual |= rows.where(self._remote, _FD_BITS.fullmatch)
        repaired |= {row: self._repaired(rows, row) for row in np.flatnonzero(unusual & ~failed).tolist()}
        np.minimum(rows.grid.widths, self._bytes.stop, out=rows.grid.widths)
        rows.rewrite(repaired)

    def _is_other_bus(self, cell: str) -> bool:
        network = bare(cell)
        return "CAN" not in self._protocols.get(network, "CAN").upper() or _OTHER_BUS.match(network) is not None

    def _refuse_cut_rows(self, rows: Rows) -> None:
        """No column gives the length, so a row that stops early would pass for a short frame."""
        cut = rows.grid.widths < (self._bytes.stop if self._rows_are_full else 0)
        if rows.unfinished:
            cut |= len("".join(f",{cell}" for cell in rows.cells(0)[self._bytes[-1] :])) < len(",FF")
            rows.unfinished = False  # settled
        rows.refuse(cut, lambda row: f"not a whole row: {quoted(rows.line(row))}")

    def _repaired(self, rows: Rows, row: int) -> list[str]:
        cells = rows.cells(row)
        cells += [""] * (self._bytes.stop - len(cells))
        if _MAYBE_A_NUMBER.fullmatch(cells[self._id]) and (described := _DESCRIBED_ID.search(cells[self._description])):
            cells[self._id] = described[1]
        data = cells[self._bytes.start : self._bytes.stop]
        if self._remote is not None and _FD_BITS.fullmatch(cells[self._remote]):
            more = "" if self._more is None else rows.cell(row, self._more)
            data = " ".join([*data, more if _SPACED_BYTES.fullmatch(more) else ""]).split()[: FD_BYTES + 1]
        return [*cells[: self._bytes.start], *data]


VEHICLE_SPY = Dialect(
    name="vehicle-spy",
    expected='Vehicle Spy\'s header ("Line,Abs Time(Sec),...")',
    header=_fits,
    title=r"Vehicle Spy \d+ Bus Traffic File|\bLine\W+Abs Time ?\(Sec\)\W+Rel Time ?\(Sec\)\W+Status\W+Er\b",
    settings="time=abstimesec,unit=s,times=clock,channel=network,base=hex",
    stated=_columns,
    markers={"er": marks.flag(marks.FAILED), **dict.fromkeys(_REMOTE_NAMES, _remote_or_fd)},
    only_start=_start_us,
    repairer=_RowRepair,
)
