"""The precedence graph of one second, as the detector sees it, for people to inspect."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from canguard.bus.record import CLOCK_JUMP, EXTENDED_KEY, NO_PGN, NO_SLOT, TOO_COARSE_MS
from canguard.core.compiled import Records
from canguard.core.frames import SECOND, format_id
from canguard.detectors.precedence.disorder import MOST_GENUINE_COMMANDS
from canguard.detectors.precedence.reports import ANY_SOURCE, state_masks
from canguard.detectors.protocol.torque_policy import Objection, object_to_torque_command
from canguard.j1939 import pgns
from canguard.j1939.addresses import describe_address
from canguard.j1939.catalogue import Catalogue
from canguard.j1939.identifier import make_id
from canguard.j1939.timing import is_command, is_conversation, is_obd
from canguard.outputs.text import printable
from canguard.stats.precedence_graph import MAX_NODES

if TYPE_CHECKING:
    import networkx as nx

Graph: TypeAlias = "nx.DiGraph"
ALL_BITS = (1 << 64) - 1
OVERFLOW = "other"
"""The node that all reports share once the detector's graph is full."""

_BLANKS = {"sender": "", "states": "", "differs": ""}


class Report(NamedTuple):
    pgn: int
    source: int
    states: int
    identifier: str = ""
    """Where no DBC names the group, this alone is the report."""

    @property
    def node(self) -> str:
        if self.identifier:
            return self.identifier
        return f"{self.pgn}-{self.source}-{self.states:016X}"


def window_graph(frames: Records, start: int, catalogue: Catalogue, published: bool = False) -> Graph:
    """The graph of the second from bus time `start`. `published` is the detector's setting of that name.

    A node is named for its report, so that it is the same in every window. An edge's weight is how often its head
    followed its tail.
    """
    import networkx as nx

    first, last = np.searchsorted(frames["time"], [start, start + SECOND])
    first += np.flatnonzero(frames["marks"][first:last] & CLOCK_JUMP).max(initial=0)
    reports = list(_reports(frames[first:last], catalogue, published))
    distinct = list(dict.fromkeys(reports))
    own = distinct[: MAX_NODES - 1] if len(distinct) > MAX_NODES else distinct
    nodes = {report: report.node for report in own}
    sequence = [nodes.get(report, OVERFLOW) for report in reports]
    graph = nx.DiGraph()
    graph.add_nodes_from(_described(own, catalogue))
    if len(own) < len(distinct):
        name = "Other reports"
        graph.add_node(OVERFLOW, label=name, group="Other", title=name, **_BLANKS)
    nx.set_node_attributes(graph, Counter(sequence), "frames")
    pairs = Counter(pair for pair in itertools.pairwise(sequence) if pair[0] != pair[1])
    graph.add_weighted_edges_from((*pair, weight) for pair, weight in pairs.items())
    graph.graph.update(ngfc=_flux_capacity(graph), ews=_skewness(list(pairs.values())))
    return graph


def _reports(frames: Records, catalogue: Catalogue, published: bool) -> Iterator[Report]:
    keys, bits = state_masks(catalogue)
    masks: dict[int, int] = dict(zip(keys.tolist(), bits.view(np.uint64).tolist(), strict=True))
    commands: Counter[int] = Counter()
    frames = frames[(frames["slot"] != NO_SLOT) & (frames["time_error_ms"] < TOO_COARSE_MS)]
    columns = frames[["key", "pgn", "source", "payload", "length"]].tolist()
    for row, (key, pgn, source, payload, length) in enumerate(columns):
        mask = masks.get(int(pgn << 9 | source), masks.get(pgn << 9 | ANY_SOURCE))
        if mask is None:
            if not (published or is_conversation(pgn) or is_obd(key)):
                yield Report(pgn, source, ALL_BITS, format_id(key & ~EXTENDED_KEY, key >= EXTENDED_KEY))
            continue
        states = (payload | ALL_BITS << 8 * length) & mask
        if states == mask:
            continue
        if is_command(pgn) and not published:
            commands[key] += 1
            objection = object_to_torque_command(frames[row]) if pgn == pgns.TSC1 else Objection.NONE
            if objection <= Objection.UNPROMPTED and commands[key] <= MOST_GENUINE_COMMANDS:
                continue
        yield Report(pgn, source, states | ALL_BITS & ~mask)


def _described(reports: list[Report], catalogue: Catalogue) -> Iterator[tuple[str, dict[str, Any]]]:
    """`differs` holds only the states that tell a report from others of its group and sender."""
    states = {report: _states(report, catalogue) for report in reports}
    for report in reports:
        if report.pgn == NO_PGN:
            name = f"Identifier {report.identifier}"
            yield report.node, {"label": name, "group": report.identifier, "title": name} | _BLANKS
            continue
        group = catalogue.find(make_id(report.pgn, report.source))
        name = _plain(group.name) if group else f"PGN {report.pgn}"
        siblings = [states[other] for other in reports if other[:2] == report[:2]]
        differs = ", ".join(state for state in states[report] if not all(state in each for each in siblings))
        sender = describe_address(report.source)
        yield report.node, {
            "label": f"{name} from {sender}" + f": {differs}" * bool(differs),
            "group": name,
            "title": _plain(group.title) if group and group.title else name,
            "sender": sender,
            "pgn": report.pgn,
            "source": report.source,
            "states": ", ".join(states[report]),
            "differs": differs,
        }  # fmt: skip


def _states(report: Report, catalogue: Catalogue) -> list[str]:
    group = None if report.identifier else catalogue.find(make_id(report.pgn, report.source))
    readings = group.decode(report.states.to_bytes(8, "little")) if group else []
    return [
        _plain(f"{each.parameter.name} = {each.label or each.status or format(each.value, 'g')}")
        for each in readings
        if each.parameter.is_state and each.status != "not_available"
    ]


def _plain(text: str) -> str:
    """XML cannot hold control codes, nor these two code points."""
    return printable(text).replace("\ufffe", "\ufffd").replace("\uffff", "\ufffd")


def _flux_capacity(graph: Graph) -> float:
    return float(sum(graph.in_degree(node) * graph.out_degree(node) for node in graph) / max(len(graph), 1) ** 3)


def _skewness(weights: list[int]) -> float:
    if len(set(weights)) < 2:
        return 0.0
    deviations = np.array(weights) - np.mean(weights)
    return float(np.mean(deviations**3) / np.mean(deviations**2) ** 1.5)
