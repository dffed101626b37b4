"""Headings that jump further than the vehicle can have turned. It cannot turn without moving.

A jump is held against the vehicle until the heading returns, or the movement bears it out. At a standstill that takes
care, for a course from satellites alone means nothing there: it wanders, or is latched and jumps with each flicker of
speed. So a jump at a crawl counts only from a receiver that has shown itself to be better.
"""

import math

import numpy as np

from canguard.core.compiled import Record, kernel, layout
from canguard.roadside.tracking.accuracy import WORST_DEGREES
from canguard.roadside.tracking.fixes import FIX, copy_fix, dead_reckoning, seconds_between, turn
from canguard.roadside.tracking.positions import TIMING_S, TRACK_LIFE_S

TURNING_RADIUS_M = 4.5
GRIP_MPS2 = 8.0
NOISE_DEGREES = 10.0
CRAWL_MPS = 3.0
"""Below this, the noise in a receiver's velocity can turn its course."""
REST_MPS = 0.5
STEADY_S, STEADY_VALUES = 2.0, 10
"""What shows how a receiver behaves at rest. Twice as long vouches for a heading that no movement has."""
NEXT_MESSAGE_S = 0.15
CHORD_M = 8.0
CHORD_DEGREES = 15.0
"""The movement bears a heading out if it agrees this well, over that distance."""

HEADINGS = layout(
    last=FIX,
    has_last=np.bool_,
    chord=FIX,  # where the movement is measured from
    east=np.float64,  # metres since, by the reported speed and heading
    north=np.float64,
    trusted=np.bool_,  # the heading has been borne out
    rest_heading=np.float64,
    rest_leeway=np.float64,  # degrees that it may have turned by creeping
    steady_s=np.float64,
    renewals=np.int64,  # messages in that time with a fresh value
    unchanged_s=np.float64,
    inertial=np.bool_,  # it measures its heading at rest, as with a gyro
    wanders=np.bool_,
    jumped=np.bool_,
    impossible=np.bool_,  # the receiver is no excuse for that jump
    broke_latch=np.bool_,
    before=np.float64,  # the heading that it jumped from
    offsets=np.float64,  # from that, summed over this window
    messages=np.int64,
)


@kernel
def follow_heading(headings: Record, fix: Record, accuracy: float) -> None:
    """`accuracy` is the heading's, in degrees."""
    if math.isnan(fix.speed + fix.heading):
        return
    last = headings.last
    if not headings.has_last or seconds_between(last, fix) > TRACK_LIFE_S:
        _start(headings, fix)
    else:
        if accuracy >= WORST_DEGREES and fix.speed < CRAWL_MPS:
            _excuse(headings)  # the receiver itself says that it has lost its heading
        if abs(turn(last.heading, fix.heading)) > max(NOISE_DEGREES, 2 * accuracy) + _greatest_turn(last, fix):
            _note_jump(headings, last, fix)
        else:
            _follow_rest(headings, last, fix)
        _follow_movement(headings, last, fix)
    # A latch may slip once, but it does not go on turning.
    if headings.jumped and (not headings.broke_latch or (fix.heading != last.heading and _stands(last, fix))):
        offset = abs(turn(headings.before, fix.heading))
        headings.offsets += min(offset, 180 - offset)  # some sources turn it about when reversing
        headings.messages += 1
    copy_fix(last, fix)


@kernel
def measure_jump(headings: Record) -> float:
    """End a window. Return the mean degrees by which its headings were off after an impossible jump."""
    offset = headings.offsets / max(headings.messages, 1)
    if headings.messages and offset < NOISE_DEGREES:
        headings.jumped = False
    headings.offsets, headings.messages = 0.0, 0
    return float(offset) if headings.jumped and headings.impossible else 0.0


@kernel
def _start(headings: Record, fix: Record) -> None:
    headings.has_last, headings.trusted, headings.jumped = True, False, False
    _start_chord(headings, fix)
    _start_rest(headings, fix)


@kernel
def _start_chord(headings: Record, fix: Record) -> None:
    copy_fix(headings.chord, fix)
    headings.east = headings.north = 0.0


@kernel
def _start_rest(headings: Record, fix: Record) -> None:
    headings.rest_heading = fix.heading
    headings.rest_leeway = headings.steady_s = headings.unchanged_s = 0.0
    headings.renewals = 0


@kernel
def _greatest_turn(last: Record, fix: Record) -> float:
    """Degrees. The steering limits a slow vehicle, and the tyres a fast one."""
    steering = max(last.speed, fix.speed) / TURNING_RADIUS_M
    grip = GRIP_MPS2 / max(min(last.speed, fix.speed), CRAWL_MPS)
    return math.degrees(min(steering, grip) * (seconds_between(last, fix) + TIMING_S))


@kernel
def _note_jump(headings: Record, last: Record, fix: Record) -> None:
    is_slow = min(last.speed, fix.speed) < CRAWL_MPS
    is_first = headings.trusted and not headings.jumped
    if is_first and not (is_slow and headings.wanders):
        headings.jumped, headings.before = True, last.heading
        headings.broke_latch = not headings.inertial and headings.unchanged_s >= STEADY_S and _stands(last, fix)
        headings.impossible = not is_slow or headings.inertial or headings.broke_latch
        _start_chord(headings, fix)
    elif is_slow and not (headings.jumped and headings.impossible):
        _excuse(headings)
    _start_rest(headings, fix)


@kernel
def _stands(last: Record, fix: Record) -> bool:
    """With no time for a flicker of speed in between."""
    return bool(last.speed + fix.speed == 0 and seconds_between(last, fix) < NEXT_MESSAGE_S)


@kernel
def _excuse(headings: Record) -> None:
    """This receiver's heading means nothing at a crawl. A jump that it made before still stands."""
    headings.wanders, headings.inertial, headings.trusted = True, False, False
    headings.jumped &= headings.impossible


@kernel
def _follow_rest(headings: Record, last: Record, fix: Record) -> None:
    """Learn what the receiver does with its heading at a standstill."""
    if fix.speed > REST_MPS or (headings.jumped and headings.impossible):
        _start_rest(headings, fix)
        return
    elapsed = seconds_between(last, fix)
    headings.rest_leeway += math.degrees(elapsed * fix.speed / TURNING_RADIUS_M)
    headings.steady_s += elapsed
    headings.unchanged_s += elapsed
    if fix.heading != last.heading:
        headings.renewals += 1
        headings.unchanged_s = 0.0
    if abs(turn(headings.rest_heading, fix.heading)) > NOISE_DEGREES + headings.rest_leeway:
        _excuse(headings)
    elif not headings.wanders and headings.steady_s >= STEADY_S and headings.renewals >= STEADY_VALUES:
        headings.inertial = headings.impossible = True
        headings.trusted |= headings.steady_s >= 2 * STEADY_S


@kernel
def _follow_movement(headings: Record, last: Record, fix: Record) -> None:
    east, north = dead_reckoning(last, fix)
    headings.east += east
    headings.north += north
    if math.hypot(headings.east, headings.north) >= CHORD_M:
        course = math.degrees(math.atan2(fix.x - headings.chord.x, fix.y - headings.chord.y))
        headings.trusted = abs(turn(math.degrees(math.atan2(headings.east, headings.north)), course)) < CHORD_DEGREES
        headings.jumped &= not headings.trusted
        _start_chord(headings, fix)
