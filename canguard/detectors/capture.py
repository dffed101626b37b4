"""Notices about the capture itself, which limit what the detectors can see."""

from __future__ import annotations

import numpy as np

from canguard.bus.record import AFTER_LOSS, CLOCK_JUMP, MOVING_KMH, NO_SLOT, TICK, TOO_COARSE_MS
from canguard.core.compiled import Records, kernel, layout, records
from canguard.core.findings import Finding, Role, Rule
from canguard.core.frames import SECOND
from canguard.detectors.base import Check, Setup
from canguard.detectors.hits import NO_KEY, Hit, report

CLOCK = Rule("capture.clock", "info", Role.NOTE, hold_s=60)
LOSS = Rule("capture.loss", "info", Role.NOTE, hold_s=60)
GAP = Rule("capture.gap", "info", Role.NOTE, hold_s=60)
TIMESTAMPS = Rule("capture.timestamps", "info", Role.NOTE, hold_s=600)
MISSING = Rule("capture.missing", "info", Role.NOTE, hold_s=600)
LINK_DOWN = Rule("capture.link_down", "info", Role.NOTE)
LINK_UP = Rule("capture.link_up", "info", Role.NOTE)
CLOCK_JUMPED, FRAMES_LOST, LOG_GAP, TIMES_COARSE, FRAMES_MISSING = range(5)

SHORTEST_GAP = SECOND
NOTABLE_LOSS_PERCENT, NOTABLE_LOSS_S = 10, 5

STATE = layout(last=np.int64, clock_offset=np.int64, speed=np.float32, next_reminder=np.int64, lossy_since=np.int64)


class CaptureCheck(Check):
    rules = (CLOCK, LOSS, GAP, TIMESTAMPS, MISSING, LINK_DOWN, LINK_UP)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._state = records(1, STATE)

    def run(self, frames: Records, hits: Records) -> None:
        _check_capture(frames, hits, self._state)

    def explain(self, hit: Hit) -> Finding:
        if hit.code == FRAMES_LOST:
            return hit.finding(LOSS, "Frames were dropped before canguard could see them")
        if hit.code == TIMES_COARSE:
            message = "Timestamps are too coarse or bunched for timing, so fast groups are judged by count and content"
            return hit.finding(TIMESTAMPS, message, blur_ms=round(hit.seen))
        if hit.code == FRAMES_MISSING:
            message = f"About {hit.seen:.0f} % of the periodic frames are missing, as when a logger cannot keep up"
            return hit.finding(MISSING, message, loss_percent=round(hit.seen))
        if hit.code == LOG_GAP:
            return hit.finding(GAP, f"Nothing was recorded for {hit.seen:.1f} s{hit.at_speed}")
        jump = f"leapt {hit.seen:,.0f} s ahead" if hit.seen > 0 else f"stepped back by {-hit.seen:,.1f} s"
        return hit.finding(CLOCK, f"The clock {jump}; what follows is judged afresh", step_s=hit.seen)


@kernel
def _check_capture(frames: Records, hits: Records, states: Records) -> None:
    state = states[0]
    for frame in frames:
        if frame.marks & TICK:
            continue
        if frame.time_error_ms >= TOO_COARSE_MS and frame.time >= state.next_reminder:
            hit = report(hits, TIMES_COARSE, frame)
            hit.key, hit.frames, hit.speed, hit.seen = NO_KEY, 0, 0.0, frame.time_error_ms
            state.next_reminder = frame.time + SECOND
        if frame.slot != NO_SLOT and frame.loss_percent < NOTABLE_LOSS_PERCENT:
            state.lossy_since = frame.active_time
        elif frame.active_time - state.lossy_since > NOTABLE_LOSS_S * SECOND:
            hit = report(hits, FRAMES_MISSING, frame)
            hit.key, hit.frames, hit.speed, hit.seen = NO_KEY, 0, 0.0, frame.loss_percent
            state.lossy_since = frame.active_time
        gap = frame.time - state.last
        is_gap = gap > SHORTEST_GAP and state.speed > MOVING_KMH and frame.time_error_ms < TOO_COARSE_MS
        if is_gap or frame.marks & (CLOCK_JUMP | AFTER_LOSS):
            code = CLOCK_JUMPED if frame.marks & CLOCK_JUMP else FRAMES_LOST if frame.marks & AFTER_LOSS else LOG_GAP
            hit = report(hits, code, frame)
            hit.key, hit.frames, hit.speed = NO_KEY, 0, state.speed
            hit.seen = (gap + frame.clock_offset - state.clock_offset) / SECOND
            if code == LOG_GAP:
                hit.start = state.last
        state.last, state.clock_offset, state.speed = frame.time, frame.clock_offset, frame.speed
