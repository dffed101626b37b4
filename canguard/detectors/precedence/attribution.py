"""Which identifier, if any, made clearly more reports in a second than it normally does."""

import numpy as np

from canguard.bus.slots import SLOTS
from canguard.core.compiled import Record, Records, inlined, kernel, layout

MEMORY = 30
"""Normal seconds for which an identifier's busiest one is remembered."""
FASTEST_BROADCAST = 220
"""Frames in a second. No group is sent more often than every 5 ms."""
MOST_CHANGES = 25
"""Reports that a group which is sent on change may add in a busy second."""
UNEVEN_SHARE = 0.25

COUNTS = layout(reports=np.int64, commands=np.int64, uneven=np.int64, first=np.int64)
"""Of one identifier, in the present second."""
PEAK = layout(
    reports=np.int64,
    age=np.int64,
    runner_up=np.int64,  # the most since then, which takes over when the peak has grown old
    in_profile=np.int64,
)
"""Its busiest normal second."""
SENDER = layout(
    generation=np.int32,
    key=np.uint32,
    pgn=np.int32,
    is_named=np.bool_,
    is_active=np.bool_,
    mask=np.int64,
    last=np.int64,
    gap=np.int64,
    second=COUNTS,
    peak=PEAK,
)
ROSTER = layout(slots=np.int64, peak_total=np.int64, active=np.int64, active_slots=(np.int16, SLOTS))
"""The senders of the present second, so that thousands of random identifiers need not be gone through in each."""


@kernel
def begin_sender(roster: Record, sender: Record, frame: Record, most_in_profile: int) -> None:
    roster.slots = max(roster.slots, frame.slot + 1)
    roster.peak_total += most_in_profile - sender.peak.reports
    sender.generation, sender.key, sender.pgn = frame.generation, frame.key, frame.pgn
    sender.peak.reports = sender.peak.in_profile = most_in_profile
    sender.peak.age = sender.peak.runner_up = 0
    sender.second.reports = sender.second.commands = sender.second.uneven = 0


@inlined
def count_report(roster: Record, sender: Record, frame: Record) -> None:
    gap = frame.time - sender.last
    if not sender.second.reports:
        sender.second.first = frame.time
        _activate(roster, sender, frame)
    sender.second.reports += 1
    sender.second.uneven += 2 * abs(gap - sender.gap) > max(gap, sender.gap)
    sender.last, sender.gap = frame.time, gap


@inlined
def count_command(roster: Record, sender: Record, frame: Record) -> None:
    sender.second.commands += 1
    _activate(roster, sender, frame)


@inlined
def _activate(roster: Record, sender: Record, frame: Record) -> None:
    if not sender.is_active:
        sender.is_active, roster.active_slots[roster.active] = True, frame.slot
        roster.active += 1


@kernel
def forget_second(roster: Record, senders: Records) -> None:
    for index in range(roster.active):
        sender = senders[roster.active_slots[index]]
        sender.second.reports = sender.second.commands = sender.second.uneven = sender.is_active = 0
    roster.active = 0


@kernel
def remember_second(roster: Record, senders: Records) -> None:
    total = 0
    for slot in range(roster.slots):
        peak, reports = senders[slot].peak, senders[slot].second.reports
        peak.age += 1
        peak.runner_up = max(peak.runner_up, reports)
        if reports >= peak.reports:
            peak.reports, peak.age, peak.runner_up = reports, 0, 0
        elif peak.age >= MEMORY:
            peak.reports, peak.age, peak.runner_up = max(peak.runner_up, peak.in_profile), 0, 0
        total += peak.reports
    roster.peak_total = total


@kernel
def find_offender(roster: Record, senders: Records, factor: float, least_margin: int) -> int:
    """Return the slot with the greatest surplus that nothing innocent explains, or -1."""
    total, usual_total = 0, roster.peak_total
    for index in range(roster.active):
        total += senders[roster.active_slots[index]].second.reports
    offender, greatest = -1, 0.0
    for index in range(roster.active):
        slot = roster.active_slots[index]
        second, usual = senders[slot].second, senders[slot].peak.reports
        if second.reports > least_margin and not _has_one_even_sender(second):
            # When a logger delivers a backlog, or the vehicle wakes, all the others grow as well.
            growth = 1.0 if second.commands else max((total - second.reports) / max(usual_total - usual, 1), 1.0)
            margin = least_margin + MOST_CHANGES * (not second.commands)
            surplus = second.reports - (factor * usual + margin) * growth
            if surplus > greatest or (surplus == greatest and slot < offender):
                offender, greatest = slot, surplus
    return offender


@kernel
def _has_one_even_sender(second: Record) -> bool:
    """A controller that wakes or changes rate sends evenly. Frames slipped in between its own are uneven."""
    even = second.uneven < UNEVEN_SHARE * second.reports + 3
    return bool(even and second.reports <= FASTEST_BROADCAST and not second.commands)
