"""Which signal a DBC's later statements mean.

They name a signal by its message and its name, yet one name may stand for several signals, usually in different
branches of a multiplexer. Tools then write a statement either once for them all, or once for each in their order.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

Ranges = tuple[tuple[int, int], ...]


class Selection(NamedTuple):
    """When a multiplexed signal is present."""

    multiplexer: str | None
    """None for the message's main multiplexer."""
    ranges: Ranges

    def includes(self, value: int | None) -> bool:
        return value is not None and any(low <= value <= high for low, high in self.ranges)


@dataclass(eq=False)
class SignalEntry:
    """What is known of a signal besides the layout that cantools reads."""

    alias: str
    """Its name for cantools, which is unique in the file."""
    message_alias: int
    name: str
    length: int
    branch: int | None
    """The multiplexer's value on its own line, as in `m3`."""
    is_multiplexer: bool
    is_float: bool
    selection: Selection | None = None
    labels_alias: str | None = None
    """The signal under which cantools has this one's labels."""
    attributes: dict[str, str] = field(default_factory=dict)


@dataclass
class Namesakes:
    """The signals of one name in one message, mostly just one, and the statements about that name in file order."""

    signals: list[SignalEntry] = field(default_factory=list)
    label_lists: list[tuple[str, str]] = field(default_factory=list)
    """The text of each, and the alias under which it went to cantools."""
    attributes: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    float_lengths: list[int | None] = field(default_factory=list)
    """None where a statement says integer."""
    selections: list[Selection] = field(default_factory=list)

    def add_labels(self, text: str) -> SignalEntry:
        """Return the signal under which cantools is to read them. It keeps the last list of each."""
        signal = self.signals[min(len(self.label_lists), len(self.signals) - 1)]
        self.label_lists.append((text, signal.alias))
        return signal

    def resolve(self) -> bool:
        """Give each signal what was said of it. False if labels or attributes had to be left out as ambiguous."""
        self._resolve_floats()
        self._resolve_selections()
        is_clear = True
        if self.label_lists:
            owners = self._owners([text for text, _ in self.label_lists])
            is_clear &= bool(owners)
            for signal, position in owners:
                signal.labels_alias = self.label_lists[position][1]
        for name, values in self.attributes.items():
            owners = self._owners(values)
            is_clear &= bool(owners)
            for signal, position in owners:
                signal.attributes[name] = values[position]
        return is_clear or not self.signals

    def _owners(self, statements: Sequence[object]) -> list[tuple[SignalEntry, int]]:
        """Each signal with the position of its statement; nothing if that cannot be told."""
        if len(statements) == len(self.signals):
            return [(signal, position) for position, signal in enumerate(self.signals)]
        if len(self.signals) == 1 or len(set(statements)) == 1:
            return [(signal, -1) for signal in self.signals]
        return []

    def _resolve_floats(self) -> None:
        if self.float_lengths and len(self.signals) in (1, len(self.float_lengths)):
            for signal, position in self._owners(self.float_lengths):
                signal.is_float |= self.float_lengths[position] is not None
        else:  # integers get no statement, so only the length tells which are meant
            lengths = set(self.float_lengths)
            for signal in self.signals:
                signal.is_float |= signal.length in lengths

    def _resolve_selections(self) -> None:
        pairs = list(zip(self.signals, self.selections, strict=False))
        if len(self.signals) == len(self.selections) and all(each.includes(signal.branch) for signal, each in pairs):
            for signal, selection in pairs:
                signal.selection = selection
            return
        branches = {signal.branch for signal in self.signals if signal.branch is not None}
        for signal in self.signals:
            if len(self.signals) == 1 and self.selections:
                signal.selection = _joined(self.selections)
            elif signal.branch is not None:
                signal.selection = self._selection_of(signal.branch, branches)

    def _selection_of(self, branch: int, branches: set[int]) -> Selection:
        """By the statements that hold this branch. Where they hold a namesake's too, only their multiplexer counts."""
        stated = [each for each in self.selections if each.includes(branch)]
        if not stated:
            return Selection(None, ((branch, branch),))
        selection = _joined(stated)
        if any(selection.includes(other) for other in branches if other != branch):
            return selection._replace(ranges=((branch, branch),))
        return selection


def _joined(selections: Sequence[Selection]) -> Selection:
    """A signal has one multiplexer, the last that is named, but its ranges may take several statements."""
    multiplexer = selections[-1].multiplexer
    ranges = (pair for each in selections if each.multiplexer == multiplexer for pair in each.ranges)
    return Selection(multiplexer, tuple(ranges))
