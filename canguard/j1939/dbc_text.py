"""Sorting a DBC's statements before cantools reads its messages, signals and labels.

cantools refuses a whole file for a flaw that editors accept, such as labels of a deleted signal or an attribute with
no definition, and it builds a codec for each value of a multiplexer, of which there may be billions. So it is given
only layouts and labels, on their original lines and under aliases that it cannot confuse or refuse. Names, attributes,
comments, value types and multiplexing are read here.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from canguard.j1939.dbc_signals import Namesakes, Selection, SignalEntry
from canguard.j1939.parameters import MAX_PARAMETERS, fits_a_message

MAX_STATEMENTS = 500_000
MAX_TOKENS = 3_000_000
"""Words, numbers and signs in the layouts. A signal has about 22, and a label 2."""
MAX_MULTIPLEX_RANGES = 1024
MAX_NAMESAKES = 1024
"""Signals of one name in one message."""

EXTENDED_FLAG = 1 << 31
SIGNAL_ATTRIBUTES = ("SPN", "SystemSignalLongSymbol", "HighestValid", "Unverified")
"""Those that are used."""

_FLOAT_LENGTHS = {"1": 32, "2": 64}
"""By the number in SIG_VALTYPE_."""
_SAVVYCAN_FLOATS = {"2": ("0", 32), "3": ("0", 64), "5": ("1", 32), "6": ("1", 64)}
"""SavvyCAN long wrote these in place of the byte order. Each stands for a byte order and a length."""
_SAVVYCAN_TEXT = "4"

_STATEMENT = re.compile(
    r"(?:^|(?<=;))[^\S\n]*+(VERSION|BO_|SG_|SG_MUL_VAL_|FILTER|(?:NS|BS|BU|BO_TX|CM|BA|VAL|EV|ENVVAR|SIG|SIGTYPE|"
    r"SGTYPE|CAT)_[A-Z_]*+)(?=[\s:])",
    re.MULTILINE,
)
_UNREADABLE = "?"
"""Stands for a statement that makes no sense, so that cantools stops at its line."""
_TOKEN = re.compile(r'"(?:\\"|[^"])*+"?|[\w.]+|\S')
_COMMENT_END = re.compile(r'"\s*+(;|\Z)')
_MESSAGE = re.compile(r"BO_\s+(\d{1,10})\s+([\w-]+)\s*:\s*\d+\s*+[\w-]*")
_SIGNAL = re.compile(r"SG_\s+([\w-]++)\s*+(?:m(\d{1,20}))?([Mm]?)\s*:\s*(\d{1,9})\s*\|\s*(\d{1,9})\s*@\s*([0-6])(?!\d)")
_RECEIVERS = re.compile(r'"[\w, \t-]*+$', re.MULTILINE)
_BARE_FRACTION = re.compile(r"(?<=[(,\[|+-])\.(?=\d)")
_OF_A_SIGNAL = re.compile(r"(\w+)\s+(\d{1,10})\s+([\w-]+)")
_VALUE_TYPE = re.compile(r"\s*+:?\s*+([0-3])(?![\w.])")
_RANGE = re.compile(r"(\d{1,20})\s*+-\s*+(\d{1,20})")
_MESSAGE_COMMENT = re.compile(r'CM_\s+BO_\s+(\d{1,10})\s*"(.*)"', re.DOTALL)
_ATTRIBUTE = re.compile(
    r'\w+\s+"(\w+)"\s*+(?:BO_\s+(\d{1,10})\s|SG_\s+(\d{1,10})\s+([\w-]++))?\s*+"?((?<=")[^"\n]*(?=")|[^";]*)'
)
_FRAME_FORMATS = re.compile(r'BA_DEF_\s+BO_\s+"VFrameFormat"\s+ENUM([^;]*)')


@dataclass
class MessageEntry:
    identifier: int
    """With `EXTENDED_FLAG`."""
    name: str
    signals: list[SignalEntry] = field(default_factory=list)

    @property
    def can_id(self) -> int:
        return self.identifier & ~EXTENDED_FLAG

    @property
    def is_extended(self) -> bool:
        return bool(self.identifier & EXTENDED_FLAG)


@dataclass
class SortedDbc:
    layouts: str = ""
    """The text for cantools."""
    messages: list[MessageEntry] = field(default_factory=list)
    attributes: dict[tuple[int | None, str], str] = field(default_factory=dict)
    """Of a message, or with None of the file."""
    defaults: dict[str, str] = field(default_factory=dict)
    frame_formats: list[str] = field(default_factory=list)
    comments: dict[int, str] = field(default_factory=dict)
    ambiguous: list[str] = field(default_factory=list)
    """Names of several signals, whose labels or attributes could not be told apart."""

    def attribute(self, message: int | None, name: str) -> str:
        return self.attributes.get((message, name), "")

    def frame_format(self, message: int) -> str:
        stated = self.attribute(message, "VFrameFormat") or self.defaults.get("VFrameFormat", "")
        return {str(number): name for number, name in enumerate(self.frame_formats)}.get(stated, stated)


def sort_dbc(text: str) -> SortedDbc:
    """Raises ValueError past a limit."""
    sorter = _Sorter()
    kept = []
    for keyword, statement in _statements(text):
        layout = sorter.take(keyword, statement)
        kept.append(layout + "\n" * (statement.count("\n") - layout.count("\n")))
    dbc = sorter.dbc
    dbc.layouts = "".join(kept) + "\n"
    room = MAX_TOKENS - sum(map(_shared_label_tokens, sorter.namesakes.values()))
    if room < 0 or any(islice(_TOKEN.finditer(dbc.layouts), room, room + 1)):
        raise ValueError(f"its signals and labels have more than {MAX_TOKENS:,} words and signs, which is the limit")
    dbc.ambiguous = [name for (_, name), namesakes in sorter.namesakes.items() if not namesakes.resolve()]
    return dbc


def _shared_label_tokens(namesakes: Namesakes) -> int:
    """One list of labels counts again for each further signal that it serves."""
    unlisted = max(len(namesakes.signals) - len(namesakes.label_lists), 0)
    return unlisted * namesakes.label_lists[-1][0].count('"') if namesakes.label_lists else 0


def _statements(text: str) -> Iterator[tuple[str, str]]:
    """Cut the whole text before each keyword that starts a statement. Semicolons and quotes are too often amiss."""
    keyword, start, searched = "", 0, 0
    for count, found in enumerate(_STATEMENT.finditer(text)):
        if count == MAX_STATEMENTS:
            raise ValueError(f"it has more than {MAX_STATEMENTS:,} statements, which is the limit")
        end = found.start(1)
        in_comment = keyword == "CM_" and not _COMMENT_END.search(text, searched, end)
        if in_comment and (searched > start or '"' in text[start:end]):
            searched = end
            continue
        yield keyword, text[start:end]
        keyword, start, searched = found[1], end, end
    yield keyword, text[start:]


def _identifier(digits: str) -> int:
    """Some tools forget to flag a 29-bit identifier."""
    number = int(digits)
    return number | EXTENDED_FLAG if number > 0x7FF else number


class _Sorter:
    def __init__(self) -> None:
        self.dbc = SortedDbc()
        self.namesakes: dict[tuple[int, str], Namesakes] = defaultdict(Namesakes)
        self._message: MessageEntry | None = MessageEntry(0, "")  # cantools refuses a signal before any message
        self._signal_count = 0

    def take(self, keyword: str, statement: str) -> str:
        """Note what the statement says, and return what cantools is to see of it."""
        match keyword:
            case "BO_":
                return self._take_message(statement)
            case "SG_":
                return self._take_signal(self._message, statement) if self._message else ""
            case "VAL_" | "SIG_VALTYPE_" | "SG_MUL_VAL_":
                return self._take_detail(keyword, statement)
            case "CM_" if found := _MESSAGE_COMMENT.match(statement):
                self.dbc.comments[_identifier(found[1])] = found[2].replace('\\"', '"')
            case "BA_" if found := _ATTRIBUTE.match(statement):
                self._take_attribute(found)
            case "BA_DEF_DEF_" if found := _ATTRIBUTE.match(statement):
                self.dbc.defaults[found[1]] = found[5].strip()
            case "BA_DEF_" if found := _FRAME_FORMATS.match(statement):
                self.dbc.frame_formats = re.findall(r'"([^"]*)"', found[1])[:64]
        return ""

    def _take_message(self, statement: str) -> str:
        if not (found := _MESSAGE.match(statement)):
            return _UNREADABLE if statement.strip() != "BO_" else ""
        message = MessageEntry(_identifier(found[1]), found[2])
        # Editors park unused signals in a message of this name, mostly under an identifier that no frame can have.
        if message.can_id >= 1 << 29 or message.name == "VECTOR__INDEPENDENT_SIG_MSG":
            self._message = None
            return ""
        self._message = message
        self.dbc.messages.append(message)
        return f"BO_ {self._message_alias} _{self._message_alias}: 8 Vector__XXX{statement[found.end() :]}"

    @property
    def _message_alias(self) -> int:
        """The latest message's identifier for cantools, which logs a warning for each that it has seen before."""
        return len(self.dbc.messages) | EXTENDED_FLAG

    def _take_signal(self, message: MessageEntry, statement: str) -> str:
        if not (found := _SIGNAL.match(statement)):
            return _UNREADABLE if statement.strip() != "SG_" else ""
        name, branch, multiplexes, start, stated_length, mark = found.groups()
        byte_order, length = _SAVVYCAN_FLOATS.get(mark, (mark, int(stated_length)))
        if mark == _SAVVYCAN_TEXT or not fits_a_message(int(start), length):
            return ""
        self._signal_count += 1
        if self._signal_count > MAX_PARAMETERS:
            raise ValueError(f"it has more than {MAX_PARAMETERS:,} signals, which is the limit")
        namesakes = self.namesakes[message.identifier, name]
        if len(namesakes.signals) == MAX_NAMESAKES:
            raise ValueError(f"{message.name} has more than {MAX_NAMESAKES:,} signals named {name}, the limit")
        signal = SignalEntry(
            alias=f"_{self._signal_count}",
            message_alias=self._message_alias,
            name=name,
            length=length,
            branch=int(branch) if branch else None,
            is_multiplexer=bool(multiplexes),
            is_float=mark in _SAVVYCAN_FLOATS,
        )
        message.signals.append(signal)
        namesakes.signals.append(signal)
        rest = _RECEIVERS.sub('" Vector__XXX', _BARE_FRACTION.sub("0.", statement[found.end() :]), count=1)
        return f"SG_ {signal.alias} : {start}|{length}@{byte_order}{rest}"

    def _take_attribute(self, found: re.Match[str]) -> None:
        name, message, signals_message, signal, value = found.groups()
        if not signal:
            self.dbc.attributes[_identifier(message) if message else None, name] = value.strip()
        elif name in SIGNAL_ATTRIBUTES:
            self.namesakes[_identifier(signals_message), signal].attributes[name].append(value.strip())

    def _take_detail(self, keyword: str, statement: str) -> str:
        if not (found := _OF_A_SIGNAL.match(statement)):
            return ""
        namesakes, rest = self.namesakes[_identifier(found[2]), found[3]], statement[found.end() :].rstrip()
        if keyword == "SG_MUL_VAL_":
            _take_ranges(namesakes, found[3], rest)
        elif keyword == "SIG_VALTYPE_":
            if not (value_type := _VALUE_TYPE.match(rest)):
                return _UNREADABLE if namesakes.signals else ""
            namesakes.float_lengths.append(_FLOAT_LENGTHS.get(value_type[1]))
        elif namesakes.signals:
            signal = namesakes.add_labels(rest)
            ending = "" if ";" in rest.rpartition('"')[2] else ";"
            return f"VAL_ {signal.message_alias} {signal.alias}{rest}{ending}"
        return ""


def _take_ranges(namesakes: Namesakes, name: str, text: str) -> None:
    if len(words := text.split(maxsplit=1)) < 2:
        return
    multiplexer, listed = words
    ranges = tuple((int(each[1]), int(each[2])) for each in islice(_RANGE.finditer(listed), MAX_MULTIPLEX_RANGES + 1))
    if len(ranges) + sum(len(each.ranges) for each in namesakes.selections) > MAX_MULTIPLEX_RANGES:
        raise ValueError(f"{name} has more than {MAX_MULTIPLEX_RANGES:,} multiplexer ranges, the limit")
    if ranges:
        namesakes.selections.append(Selection(multiplexer, ranges))
