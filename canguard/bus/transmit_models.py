"""The ways in which one healthy sender sends an identifier, and how many excess frames each accounts for.

A minute of regular frames does not prove that an identifier is only periodic, so every model may explain an episode.
None explains content that the scheduled frames contradict, and so no attacker can hide in a lenient one.
The C in `firmware_notes` gives the same verdicts: change the two together.
"""

from canguard.bus.schedule import NS_PER_MS, NS_PER_US, is_near
from canguard.core.compiled import Record, kernel

MODEL_NAMES = ("periodic", "on request", "on change", "multi-rate", "multiplexed", "bursts", "event")
PERIODIC, ON_REQUEST, ON_CHANGE, MULTI_RATE, MULTIPLEXED, BURSTS, EVENT = range(len(MODEL_NAMES))
"""From the strictest to the most lenient. An identifier has the most lenient one that it has needed."""

MINIMUM_GAP = 10 * NS_PER_MS
"""Between changes, on average. Receivers read no faster."""
STANDARD_MINIMUM_GAP = 100 * NS_PER_MS
SLOW_PERIOD = 220 * NS_PER_MS
"""Slower groups announce a change with several frames."""
REPEATS_OF_A_CHANGE = 4
FRAMES_PER_RESTART = 2


@kernel
def by_restarted_timer(episode: Record) -> int:
    """An early frame that moves the schedule is the sender's own: nobody else can restart its timer."""
    return int(FRAMES_PER_RESTART * episode.restarts)


@kernel
def by_change(episode: Record, period: int) -> int:
    """Frames that bring new content, and their repeats, no faster than the minimum gap allows."""
    most = REPEATS_OF_A_CHANGE + (episode.until - episode.since) * NS_PER_US // MINIMUM_GAP
    if episode.undone > episode.with_changes or episode.changes > most:
        return 0
    return int(episode.changes * (REPEATS_OF_A_CHANGE if period > SLOW_PERIOD else 1))


@kernel
def exceeds_standard_gap(episode: Record, frames: int) -> bool:
    """Whether so many frames are far more than J1939 allows a group that is also sent on change."""
    return bool(frames >= 2 * max((episode.until - episode.since) * NS_PER_US // STANDARD_MINIMUM_GAP, 10))


@kernel
def has_even_pace(episode: Record, time_error: int) -> bool:
    """One sender at a faster rate leaves no shorter gap. A second one makes some beside each of the first's frames."""
    return bool(episode.pace > 0 and 5 * (episode.shortest + time_error) >= 4 * episode.pace and not episode.undone)


@kernel
def by_other_rate(episode: Record, schedule: Record, time_error: int) -> int:
    """A rate that glides, or a spell at another. Twice the rate must be known: copies midway look the same."""
    if (
        10 * (episode.shortest - time_error) > 6 * schedule.period
    ):  # a frame in between leaves a gap of half a period or less
        return int(episode.excess)
    known = is_near(episode.shortest, schedule.other_period, 20) and not episode.undone
    doubled = is_near(2 * episode.pace, schedule.period, 20)
    return int(episode.excess) if known or (has_even_pace(episode, time_error) and not doubled) else 0
