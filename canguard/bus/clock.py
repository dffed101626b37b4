"""Bus time: a clock that never steps back, made from timestamps that may."""

import numpy as np

from canguard.bus.record import AFTER_PAUSE, BREAK, CLOCK_JUMP, REORDERED, TICK, WARMED_UP
from canguard.core.compiled import Record, inlined, layout
from canguard.core.frames import MILLISECOND, SECOND

HARMLESS_DISORDER = 5 * MILLISECOND
"""Drivers swap neighbouring frames now and then."""
LONGEST_DISORDER = 200 * MILLISECOND
"""A longer step back is a clock that was set, or the start of another log."""
PAUSE = 250 * MILLISECOND
"""A running vehicle's bus is never quiet for this long."""
LONGEST_PAUSE = 3600 * SECOND
WARM_UP = 2 * SECOND

CLOCK = layout(started=np.bool_, offset=np.int64, now=np.int64, last_frame=np.int64, unbroken_since=np.int64)


@inlined
def keep_time(clock: Record, frame: Record, timestamp: int) -> None:
    """Set the frame's bus time, and mark what happened to the clock before it."""
    time = timestamp - clock.offset
    if not clock.started:
        clock.started = True
        clock.now = clock.last_frame = time
        frame.marks |= AFTER_PAUSE
    elif frame.marks & TICK:
        pass
    elif time < clock.now - LONGEST_DISORDER:
        clock.offset += time - clock.now
        frame.marks |= CLOCK_JUMP
    elif time < clock.now - HARMLESS_DISORDER:
        frame.marks |= REORDERED
    elif time > clock.now + LONGEST_PAUSE:
        frame.marks |= CLOCK_JUMP
    clock.now = frame.time = max(clock.now, timestamp - clock.offset)
    frame.clock_offset = clock.offset
    if frame.marks & TICK:
        return
    if clock.now - clock.last_frame > PAUSE:
        frame.marks |= AFTER_PAUSE
    clock.last_frame = clock.now
    if frame.marks & BREAK:
        clock.unbroken_since = clock.now
    elif clock.now - clock.unbroken_since >= WARM_UP:
        frame.marks |= WARMED_UP
