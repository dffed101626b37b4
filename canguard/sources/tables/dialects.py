"""The tables that tools write, in the order in which they are tried."""

import re
from datetime import UTC, datetime

from canguard.core.frames import CLASSIC_BYTES, EXTENDED, FD, REMOTE, SECOND
from canguard.sources.header_dates import header_date
from canguard.sources.tables import cells, marks, names
from canguard.sources.tables.dialect import Dialect, joined
from canguard.sources.tables.header import Header
from canguard.sources.tables.marks import AFTER_LOSS, FAILED, STANDARD
from canguard.sources.tables.rows import NO_FRAME, Table
from canguard.sources.tables.saleae import SALEAE
from canguard.sources.tables.vehicle_spy import VEHICLE_SPY


def _above(table: Table, pattern: str) -> str:
    """The group of a pattern in the last line above the header that has it."""
    return next((found[1] for line in reversed(table.above) if (found := re.search(pattern, line))), "")


PYTHON_CAN = Dialect(
    name="python-can-csv",
    expected='python-can\'s header ("timestamp,arbitration_id,extended,...")',
    header="timestamp arbitrationid extended remote error dlc data",
    settings="time=timestamp,id=arbitrationid,unit=s,times=clock,id-base=hex,data-base=base64",
)


def _savvycan_columns(table: Table) -> str:
    """Trust the rows over the header on whether there is a direction: a header is often pasted in afterwards."""
    header, shift = table.header, 0
    place = header.names.index("extended") + 1
    texts = [row[place].lower() for row in table.sample if len(row) > place]
    if header.column("bus") == place and 2 * sum(text in ("rx", "tx") for text in texts) > len(texts):
        shift = 1
    elif header.column("dir") == place and 2 * sum(map(str.isdigit, texts)) > len(texts):
        lengths = [row[place + 2] for row in table.sample if len(row) > place + 2]
        shift = -any(len(text) == 2 and not (text.isdecimal() and int(text) > CLASSIC_BYTES) for text in lengths)
    bus, length, data = (header.names.index(name) + 1 + shift for name in ("bus", "len", "d1"))
    return f"channel={bus},length={length}" + f",data={data}-" * (shift != 0 or not names.byte_columns(header))


SAVVYCAN = Dialect(
    name="savvycan",
    expected='SavvyCAN\'s header ("Time Stamp,ID,Extended,...")',
    header="timestamp id extended bus len d1",
    settings="time=timestamp,id=id,unit=us,times=clock,base=hex",
    stated=_savvycan_columns,
    counts_ticks=True,
)


def _busmaster_modes(table: Table) -> str:
    mode = _above(table, r"\*(SYSTEM|ABSOLUTE|RELATIVE) MODE\*")
    columns = "" if table.header.cells else "time=1,channel=3,id=4,type=5,dlc=6,data=7-,"
    times = {"RELATIVE": ",times=gaps", "": ""}.get(mode, ",times=clock")
    return f"{columns}base={_above(table, r'[*](HEX|DEC)[*]') or 'hex'}{times}"


def _busmaster_start(line: str) -> int | None:
    found = re.match(r"\W*START DATE AND TIME (\d+):(\d+):(\d+) ([\d:]+)", line)
    return header_date(f"{found[3]}-{found[2]}-{found[1]} {found[4]}".encode()) if found else None


BUSMASTER = Dialect(
    name="busmaster",
    expected='BUSMASTER\'s header ("***<Time><Tx/Rx>...")',
    header=lambda header: header.has("time txrx canid dlc databytes") and header.cells[0] == "<Time>",
    row=r"\d+:\d\d:\d\d:\d{3,4},[RT]x,\d+,(?:0x)?[0-9A-F]+,[sx]",
    stated=_busmaster_modes,
    types=marks.words(s=STANDARD, x=EXTENDED, sr=STANDARD | REMOTE, xr=EXTENDED | REMOTE),
    remarks=r"\*\*\*",
    modes=r"\*\*\*(?:HEX|DEC|\w+ MODE)\*\*\*",
    start=_busmaster_start,
    shows_time_of_day=lambda table: not _above(table, r"\*(ABSOLUTE|RELATIVE) MODE\*"),
)

CANKING = Dialect(
    name="canking",
    expected='CanKing\'s header ("Chn Identifier Flg DLC ...")',
    header=lambda header: header.has("chn flg time") and names.names_frames(header),
    settings="unit=s",
    usual="base=dec",  # in hex it pads with zeros
    markers={"flg": marks.else_standard(marks.letters(X=EXTENDED, R=REMOTE, F=FD))},
    remarks=r"Logging (?:stopped|started)",
)


def _kvaser_bases(table: Table) -> str:
    bases = {part: _above(table, rf"Format of {part} field\W+(HEX|DEC)") for part in ("id", "data")}
    return ",".join(f"{part}-base={base}" for part, base in bases.items() if base)


def _kvaser_flags(cell: str) -> int:
    """The bits of CANlib."""
    bits = cells.number("flags", cell, 10)
    known = {0x1: REMOTE, 0x2: STANDARD, 0x4: EXTENDED, 0x20: FAILED, 0x600: AFTER_LOSS, 0x10000: FD}
    return sum(mark for mask, mark in known.items() if bits & mask)


def _kvaser_start(table: Table) -> int | None:
    """To the second, which is all that `AbsTime` gives by default."""
    time, moment = table.header.column("time"), table.header.column("abstime")
    if time is None or moment is None or not table.sample or len(row := table.sample[0]) <= max(time, moment):
        return None
    seconds, first = re.match(r"\d{1,9}\b", row[time]), header_date(row[moment].encode())
    return (first // SECOND - int(seconds[0])) * SECOND if seconds and first else None


KVASER_CSV = Dialect(
    name="kvaser-csv",
    expected='Kvaser\'s header ("Time,Channel,id,Flags,DLC,Data0,...")',
    header="time channel flags dlc data0 counter",
    settings="time=time,unit=s",
    stated=_kvaser_bases,
    markers={"flags": _kvaser_flags},
    modes=r"Format of \w+ field",
    only_start=_kvaser_start,
)

MEMORATOR = Dialect(
    name="memorator",
    expected='the header of Kvaser\'s plain text ("Time Chan Identifier Flags DLC Data Counter")',
    header="time chan identifier flags dlc data counter",
    title="Kvaser Memorator Log",
    settings="unit=s,times=clock",
    stated=_kvaser_bases,
    markers={"flags": marks.letters(R=REMOTE, F=FD, **{"#": AFTER_LOSS})},
    remarks=r"=+$|DateTime:|\S+\s+Trigger \(",
    modes=r"Format of \w+ field",
)


def _cl2000_digits(table: Table) -> int:
    """Its time formats 0 to 6 begin with the milliseconds, and each adds the next larger part."""
    if stated := _above(table, r"# Time format: ([0-6])"):
        return (3, 5, 7, 9, 11, 13, 17)[int(stated)]
    column = table.header.names.index("timestamp")
    counts = sorted(sum(map(str.isdigit, row[column])) for row in table.sample if len(row) > column)
    return counts[len(counts) // 2] if counts else 0


def _cl2000_start(line: str) -> int | None:
    try:
        found = re.search(r"# Time: (\d{8}T\d{6})", line)
        return found and int(datetime.strptime(found[1], "%Y%m%dT%H%M%S").replace(tzinfo=UTC).timestamp()) * SECOND
    except ValueError:
        return None


CL2000 = Dialect(
    name="cl2000",
    expected='the header of a CSS Electronics logger ("Timestamp;Type;ID;Data")',
    header=lambda header: header.has("timestamp id data"),
    title=r"# Logger type: |^\d\dT\d{9};",
    needs_title=True,
    settings="base=hex",
    markers={
        "type": lambda cell: EXTENDED if cells.number("type", cell, 10) & 1 else STANDARD,
        "lost": marks.flag(AFTER_LOSS),
    },
    start=_cl2000_start,
    calendar_digits=_cl2000_digits,
)

IXXAT = Dialect(
    name="ixxat",
    expected='the header of canAnalyser or MiniMon ("Time (abs)","State",... or "Time","Identifier (hex)",...)',
    header=lambda header: (
        any(map(header.has, ("no state timeabs", "no state timerel", "time format flags")))
        and names.names_frames(header)
    ),
    usual="unit=s",
    markers={
        "state": marks.letters(E=EXTENDED, F=FD),
        **dict.fromkeys(["idhex", "iddec", "identifierhex"], lambda cell: NO_FRAME * (cell in ("Status", "Info"))),
    },
)


def _cancasexl_event(cell: str) -> int:
    if not re.fullmatch(r".+ \(\w+\)", cell):
        raise cells.unreadable("event", cell)
    return FAILED if re.match("CAN.*err", cell, re.IGNORECASE) else 0 if cell.startswith("CAN (") else NO_FRAME


CANCASEXL = Dialect(
    name="cancasexl",
    expected='the header of a CANcaseXL log (";Timestamp [s],Timediff[us],Trigger Type,...")',
    header="triggertype eventtype data",
    row=r"[\d.]+,[^,]*,[^,]*,CAN \(\w+\),[RT]X ch:",
    settings="time=1,channel=5,dlc=6,id=8,data=10-,unit=s,times=clock,base=hex",
    markers={"4": _cancasexl_event, "7": marks.words(id=STANDARD, idx=EXTENDED)},
)

CANHACKER = Dialect(
    name="canhacker",
    expected='CANHacker\'s header ("Time ID DLC Data Comment")',
    header=lambda header: header.names == ["time", "id", "dlc", "data", "comment"] and header.delimiter == " ",
    settings="data=4-,unit=s,times=clock,wrap=60s,base=hex",
)

CABANA = Dialect(
    name="cabana",
    expected='Cabana\'s header ("time,addr,bus,data")',
    header="time addr bus data",
    settings="id=addr,unit=s,data-base=hex",
    usual="id-base=dec",
)

CANBOAT = Dialect(
    name="canboat",
    expected="a line of canboat (time,priority,PGN,source,destination,length,bytes)",
    row=r"\d[-\d:.T ]*[:.]\d+(?:Z|[-+][\d:]+)?,[0-7],\d{1,6},\d{1,3},\d{1,3},(?!0)\d{1,4}(?:,[0-9a-f]{2})+,*$",
    settings="time=1,priority=2,pgn=3,source=4,destination=5,length=6,data=7-,base=dec,data-base=hex,times=clock",
    remarks="#",
)

_PCAN_TYPE = "DT|FD|FB|FE|BI|RR"
_PCAN_ROWS = {
    r"\d+\),[\d.]+,\d+,[RT]x,\w+,-,\d": "channel=3,type=4,id=5,length=7,data=8-",  # 1.3
    r"\d+\),[\d.]+,\d\d?,[RT]x,\w+,\d": "channel=3,type=4,id=5,length=6,data=7-",  # 1.2
    r"\d+\),[\d.]+,[RT]x,\w+,\d": "type=3,id=4,length=5,data=6-",  # 1.1
    rf"[\d.]+,[\d.]+,(?:{_PCAN_TYPE}),\w+,[RT]x,\d": "type=3,id=4,length=6,data=7-",  # 2.0
    rf"[\d.]+,[\d.]+,(?:{_PCAN_TYPE}),\d+,\w+,[RT]x,-?,\d": "type=3,channel=4,id=5,dlc=8,data=9-",  # 2.1
}
_PCAN_MARKER = marks.words(
    **dict.fromkeys(["fb", "fe", "bi"], FD),
    **dict.fromkeys(["st", "ec", "ev", "warng"], NO_FRAME),
    rr=REMOTE,
    er=FAILED,
)


def _is_pcan(header: Header) -> bool:
    is_own = names.matches(header, "timeoffset(?:ms)?") or header.has("number time type reserved")
    return bool(is_own) and names.names_frames(header)


def _pcan_columns(table: Table) -> str:
    rows = [] if table.header.cells else [joined(row) for row in table.sample]
    return next(
        (f"time=2,{columns}" for row in rows for shape, columns in _PCAN_ROWS.items() if re.match(shape, row)), ""
    )


def _pcan_start(line: str) -> int | None:
    """Days since 30 December 1899."""
    found = re.search(r"\$STARTTIME=(\d{5}(?:\.\d+)?)", line)
    return round((float(found[1]) - 25_569) * 86_400_000) * 1000 if found else None


PCAN_CSV = Dialect(
    name="pcan-csv",
    expected="the header or a record of a PCAN trace",
    header=_is_pcan,
    row="|".join(_PCAN_ROWS),
    row_delimiters=",;\t",  # with blanks it is still a trace
    settings="unit=ms,times=clock,base=hex",
    stated=_pcan_columns,
    types=_PCAN_MARKER,
    remarks=";",
    start=_pcan_start,
)


def _scope_errors(cell: str) -> int:
    """A frame that nobody acknowledged is still whole."""
    return 0 if cells.bare(cell).lower() in ("", "-", "0", "no", "none", "ack", "false") else FAILED


OSCILLOSCOPE = Dialect(
    name="oscilloscope",
    expected="a header that names columns for time, identifier, data and CRC",
    header=lambda header: header.has("crc") and names.names_frames(header),
    usual="unit=s,base=hex",
    types=marks.words(r=REMOTE),
    markers={"errors": _scope_errors, "error": _scope_errors},
)


def _converter_defaults(table: Table) -> str:
    """asammdf writes seconds and decimal numbers, and CSS Electronics' converters seconds and hex."""
    if any(name.startswith(names.MF4_GROUP) for name in table.header.names):
        return "unit=s,base=dec"
    return "unit=s,base=hex" if table.header.has("timestampepoch") else ""


ANY_TABLE = Dialect(
    name="csv",
    expected="a header that names columns for time, identifier and data",
    header=names.names_frames,
    usual=_converter_defaults,
)

DIALECTS = (
    VEHICLE_SPY,
    SAVVYCAN,
    PYTHON_CAN,
    BUSMASTER,
    CANKING,
    KVASER_CSV,
    MEMORATOR,
    CL2000,
    IXXAT,
    CANCASEXL,
    CANHACKER,
    CABANA,
    SALEAE,
    PCAN_CSV,
    OSCILLOSCOPE,
    CANBOAT,
    ANY_TABLE,
)
