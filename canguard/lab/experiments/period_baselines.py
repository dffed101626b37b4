"""The three period checks that the cumulative-sum paper measures itself against (its sections 5 and 8.3).

Each says for every arrival of one identifier whether it is judged abnormal. Times, periods and limits share one unit.
"""

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import kernel


def cycle_detection(times: NDArray[np.int64], period: float, tolerance: float) -> NDArray[np.bool_]:
    """Object to every interval that is further than `tolerance` from the period. One extra frame can spoil two."""
    abnormal = np.zeros(len(times), np.bool_)
    abnormal[1:] = np.abs(np.diff(times) - period) > tolerance
    return abnormal


def delayed_decision(times: NDArray[np.int64], period: float, alpha: float, beta: float) -> NDArray[np.bool_]:
    """Hold a frame that is over `alpha` early, and object if the next also comes before the period plus `beta` is up.

    The paper does not say where the count goes on after an objection. Here it is from the later of the two frames.
    """
    abnormal = np.zeros(len(times), np.bool_)
    _delay_decisions(times, period, alpha, beta, abnormal)
    return abnormal


@kernel
def _delay_decisions(
    times: NDArray[np.int64], period: float, alpha: float, beta: float, abnormal: NDArray[np.bool_]
) -> None:
    held = False
    for index in range(1, len(times)):
        if held and times[index] - times[index - 2] < period + beta:
            abnormal[index], held = True, False
        else:
            held = times[index] - times[index - 1] < period - alpha


def waszecki(times: NDArray[np.int64], period: float, jitter: float) -> NDArray[np.bool_]:
    """A leaky bucket: time fills it up to one period plus the worst jitter, and each frame takes a period out.

    The original counts in ticks of gcd(period, period - jitter); counting time itself needs no such divisor. What
    follows an objection is not published. Here the frame takes nothing out, or all later ones would be objected to.
    """
    abnormal = np.zeros(len(times), np.bool_)
    _drain_bucket(times, period, jitter, abnormal)
    return abnormal


@kernel
def _drain_bucket(times: NDArray[np.int64], period: float, jitter: float, abnormal: NDArray[np.bool_]) -> None:
    level = jitter
    for index in range(1, len(times)):
        level = min(level + (times[index] - times[index - 1]), period + jitter)
        if level < period:
            abnormal[index] = True
        else:
            level -= period


def interval_jitter(times: NDArray[np.int64], period: float) -> float:
    """The paper's formula 3: the furthest that an interval is from the period."""
    return float(np.abs(np.diff(times) - period).max())


def schedule_jitter(times: NDArray[np.int64], period: float) -> float:
    """The paper's formula 4: the furthest that a frame is from a schedule that starts with the first."""
    return float(np.abs(_lateness(times, period)).max())


def peak_to_peak_jitter(times: NDArray[np.int64], period: float) -> float:
    """From the earliest frame to the latest, rounded up. The bucket needs this much, which neither formula assures."""
    return float(np.ptp(_lateness(times, period)) // 1 + 1)


def _lateness(times: NDArray[np.int64], period: float) -> NDArray[np.float64]:
    return np.asarray(times - times[0] - period * np.arange(len(times)))
