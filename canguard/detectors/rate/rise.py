"""Decides, by one of the change-point methods, whether a series' surplus frames are a sustained rise."""

from statistics import NormalDist

import numpy as np

from canguard.core.compiled import Record, Records, kernel, layout
from canguard.stats.change_points import (
    ADAPTIVE_CUSUM,
    ATTACK_EXAMPLES,
    CUSUM,
    NORMAL_EXAMPLES,
    Gaussian,
    new_mixture,
    start_adaptive_cusum,
    start_cusum,
    step_adaptive_cusum,
    step_cusum,
    step_mixture,
)

METHODS = ("em", "cusum", "adaptive-cusum")
BY_EM, BY_CUSUM, BY_ADAPTIVE_CUSUM = range(3)

# The methods see the surplus in units of the rise that must be found: 0 is normal, and 1 is an attack.
SIGMA = 0.25
RAISED = 0.5
"""Above this, a second speaks for an attack."""
CEILING = 1.5
"""A huge burst is no better proof of a lasting rise than a clear one."""
LIMIT = 5 * SIGMA
LEAST_PROBABILITY = 0.9
NORMAL_SECONDS = 3
"""This many ordinary seconds in a row end a rise."""

RISE = layout(
    seconds=np.int64,  # since it began; 0 while there is none
    raised=np.int64,
    normal=np.int64,
    total=np.float64,
    confirmed=np.bool_,
    cusum=CUSUM,
    adaptive=ADAPTIVE_CUSUM,
)


def rise_mixture() -> Records:
    """The examples are evenly spaced quantiles, so that no verdict depends on a seed."""
    normal, attack = Gaussian(0.0, SIGMA), Gaussian(1.0, SIGMA)
    parts = (normal, NORMAL_EXAMPLES), (attack, ATTACK_EXAMPLES)
    examples = [NormalDist(*part).inv_cdf((index + 0.5) / count) for part, count in parts for index in range(count)]
    return new_mixture(examples, normal, attack, SIGMA)


@kernel
def follow_rise(rise: Record, mixture: Record, method: int, value: float) -> None:
    """Take one second's value. A rise begins with a raised second, and is confirmed once the method alarms."""
    if not rise.seconds:
        if value <= RAISED:
            return
        rise.raised, rise.total, rise.confirmed = 0, 0.0, False
        start_cusum(rise.cusum, 0.0, RAISED, LIMIT)
        # The same limit, as a log-likelihood ratio.
        start_adaptive_cusum(rise.adaptive, 0.0, SIGMA, LIMIT / SIGMA**2, 0.9, 2 * RAISED)
    value = min(value, CEILING)
    rise.seconds += 1
    rise.total += value
    rise.raised += value > RAISED
    rise.normal = 0 if value > RAISED else rise.normal + 1
    if rise.normal >= NORMAL_SECONDS:
        rise.seconds = 0
    elif method == BY_EM:
        rise.confirmed = step_mixture(mixture, rise.total / rise.seconds) > LEAST_PROBABILITY
    elif method == BY_CUSUM:
        rise.confirmed |= step_cusum(rise.cusum, value, False) > 0
    else:
        rise.confirmed |= step_adaptive_cusum(rise.adaptive, value) > 0
