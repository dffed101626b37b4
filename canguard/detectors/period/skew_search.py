"""Looks for a step in each identifier's clock skew, against one steady identifier of another sender."""

from __future__ import annotations

import numpy as np

from canguard.bus.skew import LOGGER, ROUGHEST, TRACKS, History, Line, fit, largest_error, listen, offset_at
from canguard.core.compiled import Record, Records, inlined, kernel, layout, shared

SPANS = (7, 10, 14, 20, 28, 40)
"""Blocks for which a new skew has lasted. A large step shows in few, and a small one needs many."""
WARM_UP = 10
"""Blocks for which the old skew must have been steady."""
SMALLEST_DEPARTURE = 1500
"""Microseconds from the old line. Less cannot pass the test, which is therefore spared."""

SUSPECT = layout(
    other=np.int64,  # the track that it is measured against
    before=np.int64,  # blocks of the old skew
    after=np.int64,  # blocks of the new skew; 0 if there is no step
    since=np.int64,  # earlier blocks are not searched, so that one step is found once
)


@kernel
def search(
    frames: Records,
    position: int,
    until: int,
    step_ppm: float,
    bus: Records,
    streams: Records,
    tracks: Records,
    history: History,
    suspects: Records,
) -> int:
    """Go on until a block ends with a suspect, or block `until` begins. Returns the position reached."""
    while True:
        position = listen(frames, position, bus, streams, tracks, history)
        if position == len(frames):
            return position
        block, found = bus[0].block, False
        steadiest = _steadiest(tracks, -1)
        second = _steadiest(tracks, tracks[steadiest].sender)
        for track in range(TRACKS):
            suspect = suspects[track]
            suspect.after = 0
            suspect.other = second if tracks[track].sender == tracks[steadiest].sender else steadiest
            blocks = min(tracks[track].blocks, tracks[suspect.other].blocks, block - suspect.since)
            if blocks > WARM_UP and tracks[track].noise < 3 * ROUGHEST:
                found |= _find_step(history, suspect, track, block, blocks, step_ppm)
        if found or block >= until:
            return position


@inlined
def _steadiest(tracks: Records, but_sender: int) -> int:
    """The track to measure others against. A short one would hide their past, so length counts too."""
    best, lowest = LOGGER, np.inf
    for index in range(TRACKS):
        track = tracks[index]
        if track.blocks > 0 and track.sender != but_sender and track.noise + 50 < lowest * track.blocks:
            best, lowest = index, (track.noise + 50) / track.blocks
    return best


@inlined
def _find_step(history: History, suspect: Record, track: int, block: int, blocks: int, step_ppm: float) -> bool:
    other = suspect.other
    latest = offset_at(history, track, other, block - 1)
    for after in SPANS:
        before = min(blocks - after - handover(after), max(2 * after, 3 * WARM_UP))
        if before < max(WARM_UP, after // 2):
            break
        first = block - after - handover(after) - before
        old_rise = offset_at(history, track, other, first + before - 1) - offset_at(history, track, other, first)
        new_rise = latest - offset_at(history, track, other, block - after)
        if abs(new_rise / (after - 1) - old_rise / (before - 1)) * after < SMALLEST_DEPARTURE:
            continue
        new = fit(history, track, other, block - after, after)
        if new.roughness <= ROUGHEST and is_step(fit(history, track, other, first, before), new, step_ppm):
            suspect.before, suspect.after = before, after
            return True
    return False


@shared
def handover(after: int) -> int:
    """Blocks that are left out between the old line and the new, since they may hold the step."""
    return 1 + after // 8


@shared
def is_step(old: Line, new: Line, smallest_ppm: float) -> bool:
    """Two straight lines of different slope. An oscillator that warms up bends them instead."""
    size = abs(new.skew - old.skew)
    roughness = max(old.roughness, new.roughness)
    old_error = largest_error(old, old.roughness if old.blocks > new.blocks + 5 else roughness)
    error = (old_error**2 + largest_error(new, roughness) ** 2) ** 0.5
    straight = abs(new.bend) < size / 3 and abs(old.bend) < size / 4
    return bool(straight and roughness <= ROUGHEST and size > max(smallest_ppm, error))
