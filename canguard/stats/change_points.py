"""Three tests for a change in the mean of a series: an EM mixture, CUSUM and adaptive CUSUM.

Each is a record, a step that starts it and a step that takes one value, all callable from kernels. The functions
`em`, `cusum` and `adaptive_cusum` run them over a whole series with the published parameters.

Source: the paper on change point models for attack detection in vehicle-to-infrastructure messages, sections III
and IV-C. docs/detectors.md derives the equations.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from canguard.core.compiled import Record, Records, kernel, layout, records
from canguard.core.errors import CanguardError

NORMAL_EXAMPLES = 7
ATTACK_EXAMPLES = 3
EXAMPLES = NORMAL_EXAMPLES + ATTACK_EXAMPLES
EM_ITERATIONS = 10
EM_THRESHOLD = 0.001
"""The paper calls a value an attack above this probability."""
_NEGLIGIBLE = 1e-12

MIXTURE = layout(
    values=(np.float64, EXAMPLES + 1),  # the examples, then the value being judged
    least_sigma=np.float64,
    first_mean=(np.float64, 2),  # where each fit starts; 0 is normal and 1 is attack
    first_sigma=(np.float64, 2),
    mean=(np.float64, 2),  # the latest fit
    sigma=(np.float64, 2),
    attack_share=np.float64,
    responsibility=(np.float64, EXAMPLES + 1),
)
CUSUM = layout(
    mean=np.float64,
    slack=np.float64,  # K
    limit=np.float64,  # H
    upper=np.float64,
    lower=np.float64,
    upper_run=np.int64,  # values since the sum was last zero
    lower_run=np.int64,
)
ADAPTIVE_CUSUM = layout(
    mean=np.float64,
    variance=np.float64,
    limit=np.float64,
    alpha=np.float64,
    least_shift=np.float64,
    smoothed=np.float64,
    upper=np.float64,
    lower=np.float64,
)


class Gaussian(NamedTuple):
    mean: float
    sigma: float


def em(series: ArrayLike, normal: Gaussian, attack: Gaussian, *, seed: int = 0) -> NDArray[np.float64]:
    """Return each value's probability of being an attack. Compare it with `EM_THRESHOLD`.

    >>> (em([10, 10, 14, 10], Gaussian(10, 0.001), Gaussian(15, 5)) > EM_THRESHOLD).tolist()
    [False, False, True, False]
    """
    values = _checked(series, normal.sigma, attack.sigma)
    rng = np.random.default_rng(seed)
    examples = np.concatenate([rng.normal(*normal, NORMAL_EXAMPLES), rng.normal(*attack, ATTACK_EXAMPLES)])
    probabilities = np.empty(len(values))
    _run_mixture(new_mixture(examples, normal, attack, min(normal.sigma, attack.sigma) / 10), values, probabilities)
    return probabilities


def cusum(
    series: ArrayLike, mean: float, sigma: float, *, shift: float = 1.0, limit: float = 5.0, follow: bool = True
) -> NDArray[np.int8]:
    """Return 1 where the mean is found to have risen, -1 where it has fallen, and 0 elsewhere.

    `shift` (δ) and `limit` (H) are in units of `sigma`. With `follow`, as published, an alarm moves the mean to the
    new level, so a lasting change alarms once; without, it alarms for as long as it lasts.

    >>> cusum([10, 10, 14, 14, 10], mean=10, sigma=0.1).tolist()
    [0, 0, 1, 0, -1]
    """
    values, state = _checked(series, sigma), records(1, CUSUM)
    start_cusum(state[0], float(mean), shift * sigma / 2, float(limit * sigma))
    alarms = np.empty(len(values), np.int8)
    _run_cusum(state, values, follow, alarms)
    return alarms


def adaptive_cusum(
    series: ArrayLike, mean: float, sigma: float, *, alpha: float = 0.025, limit: float = 5.0
) -> NDArray[np.int8]:
    """Like `cusum`, but the shift to look for is estimated as it goes, and the mean stays. The paper's σ² is mean/200.

    >>> adaptive_cusum([1, 1, 2, 2, 1], mean=1, sigma=0.07).tolist()
    [0, 0, 1, 1, 0]
    """
    values, state = _checked(series, sigma), records(1, ADAPTIVE_CUSUM)
    start_adaptive_cusum(state[0], float(mean), float(sigma), float(limit * sigma), float(alpha), 0.0)
    alarms = np.empty(len(values), np.int8)
    _run_adaptive_cusum(state, values, alarms)
    return alarms


def new_mixture(examples: ArrayLike, normal: Gaussian, attack: Gaussian, least_sigma: float) -> Records:
    """Return one `MIXTURE`, from seven normal and three attack examples. It keeps nothing from value to value."""
    state = records(1, MIXTURE)
    state["values"][0, :EXAMPLES] = examples
    state["first_mean"], state["first_sigma"] = zip(normal, attack, strict=True)
    state["least_sigma"] = least_sigma
    return state


@kernel
def step_mixture(mixture: Record, value: float) -> float:
    """Fit two Gaussians to the examples and this value, and return its probability of belonging to the attack."""
    mixture.values[EXAMPLES] = value
    mixture.attack_share = ATTACK_EXAMPLES / EXAMPLES
    for part in range(2):
        mixture.mean[part], mixture.sigma[part] = mixture.first_mean[part], mixture.first_sigma[part]
    for _ in range(EM_ITERATIONS):
        _expect(mixture)
        _maximise(mixture)
    _expect(mixture)
    return float(mixture.responsibility[EXAMPLES])


@kernel
def _expect(mixture: Record) -> None:
    # Work with the ratio of the densities: far from both means, each alone would be zero.
    prior_odds = (1 - mixture.attack_share) * mixture.sigma[1] / (mixture.attack_share * mixture.sigma[0])
    for index in range(EXAMPLES + 1):
        normal = (mixture.values[index] - mixture.mean[0]) / mixture.sigma[0]
        attack = (mixture.values[index] - mixture.mean[1]) / mixture.sigma[1]
        exponent = min((attack * attack - normal * normal) / 2, 500.0)
        mixture.responsibility[index] = 1 / (1 + prior_odds * math.exp(exponent))


@kernel
def _maximise(mixture: Record) -> None:
    for part in range(2):
        total, first_moment, second_moment = _NEGLIGIBLE, 0.0, 0.0
        for index in range(EXAMPLES + 1):
            weight = mixture.responsibility[index] if part else 1 - mixture.responsibility[index]
            offset = mixture.values[index] - mixture.mean[part]
            total += weight
            first_moment += weight * offset
            second_moment += weight * offset * offset
        move = first_moment / total
        mixture.mean[part] += move
        mixture.sigma[part] = math.sqrt(max(second_moment / total - move * move, mixture.least_sigma**2))
        if part:
            mixture.attack_share = min(total / (EXAMPLES + 1), 1 - _NEGLIGIBLE)


@kernel
def start_cusum(sums: Record, mean: float, slack: float, limit: float) -> None:
    sums.mean, sums.slack, sums.limit = mean, slack, limit
    sums.upper = sums.lower = 0.0
    sums.upper_run = sums.lower_run = 0


@kernel
def step_cusum(sums: Record, value: float, follow: bool) -> int:
    """Return 1 for a rise, -1 for a fall, or 0. An alarm clears the sums and, with `follow`, moves the mean."""
    sums.upper = max(sums.upper + value - sums.mean - sums.slack, 0.0)
    sums.lower = max(sums.lower - value + sums.mean - sums.slack, 0.0)
    sums.upper_run = sums.upper_run + 1 if sums.upper else 0
    sums.lower_run = sums.lower_run + 1 if sums.lower else 0
    if sums.upper > sums.limit:
        direction, excess = 1, sums.upper / sums.upper_run
    elif sums.lower > sums.limit:
        direction, excess = -1, sums.lower / sums.lower_run
    else:
        return 0
    start_cusum(sums, sums.mean + follow * direction * (sums.slack + excess), sums.slack, sums.limit)
    return direction


@kernel
def start_adaptive_cusum(
    sums: Record, mean: float, sigma: float, limit: float, alpha: float, least_shift: float
) -> None:
    sums.mean = sums.smoothed = mean
    sums.variance, sums.limit, sums.alpha, sums.least_shift = sigma * sigma, limit, alpha, least_shift
    sums.upper = sums.lower = 0.0


@kernel
def step_adaptive_cusum(sums: Record, value: float) -> int:
    """Return 1 for a rise, -1 for a fall, or 0. An alarm clears the sums."""
    sums.smoothed = sums.alpha * sums.smoothed + (1 - sums.alpha) * value
    shift = max(sums.alpha * abs(sums.smoothed - sums.mean), sums.least_shift)
    sums.upper = max(sums.upper + shift / sums.variance * (value - sums.mean - shift / 2), 0.0)
    sums.lower = max(sums.lower + shift / sums.variance * (sums.mean - value - shift / 2), 0.0)
    direction = 1 if sums.upper > sums.limit else -1 if sums.lower > sums.limit else 0
    if direction:
        sums.upper = sums.lower = 0.0
    return direction


def _checked(series: ArrayLike, *sigmas: float) -> NDArray[np.float64]:
    values = np.array(series, np.float64)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise CanguardError("a series must be one row of finite numbers: leave out the missing values")
    if not all(0 < sigma < math.inf for sigma in sigmas):
        raise CanguardError("a standard deviation must be above 0: for a constant series, give a small one")
    return values


@kernel
def _run_mixture(state: Records, values: NDArray[np.float64], probabilities: NDArray[np.float64]) -> None:
    for index in range(len(values)):
        probabilities[index] = step_mixture(state[0], values[index])


@kernel
def _run_cusum(state: Records, values: NDArray[np.float64], follow: bool, alarms: NDArray[np.int8]) -> None:
    for index in range(len(values)):
        alarms[index] = step_cusum(state[0], values[index], follow)


@kernel
def _run_adaptive_cusum(state: Records, values: NDArray[np.float64], alarms: NDArray[np.int8]) -> None:
    for index in range(len(values)):
        alarms[index] = step_adaptive_cusum(state[0], values[index])
