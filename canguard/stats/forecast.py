"""One-step forecasts by exponential smoothing: simple for a stationary series, Holt's for any other.

Both follow a level and a trend. After each value, with `error` the value less its forecast `level + trend`:

    level += trend + alpha * error
    trend += alpha * beta * error

As in R's `HoltWinters`, simple smoothing starts at the first value and has no trend, Holt's starts at the second with
the first change as its trend, and alpha and beta in [0, 1] minimise the sum of the squared errors.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import kernel
from canguard.core.errors import CanguardError
from canguard.stats.stationarity import MIN_VALUES, Series, adf_statistic, critical_value, regression_table

# The search is over the square roots of alpha and beta, since the errors change fastest near 0.
_SURVEY_SIDE = 16
"""Points along each parameter in the first, coarse grid."""
_TOLERANCE = 1e-4
_MAX_MOVES = 100
_COMPASS = np.array([(-1.0, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)])
"""Directions of search. Simple smoothing takes the first two, which leave beta at 0."""
_ROOT_ALPHA, _ROOT_BETA, _LEVEL_GAIN, _TREND_GAIN, _LEVEL, _TREND, _SQUARES = range(7)
"""The rows of a table of trials, which has a column for each pair of parameters."""


class Forecast(NamedTuple):
    """The next value is expected within `value ± band_factor(confidence) * deviation`."""

    value: float
    deviation: float
    """Sample standard deviation of the one-step errors; 0 if there are fewer than two."""
    trending: bool
    """Holt's method was used."""


class Fit(NamedTuple):
    alpha: float
    beta: float
    squared_error: float


class Workspace(NamedTuple):
    """The tables that a forecast is worked out in, since a kernel allocates nothing."""

    regression: NDArray[np.float64]
    survey: NDArray[np.float64]
    neighbours: NDArray[np.float64]

    @classmethod
    def for_series_of(cls, longest: int) -> "Workspace":
        trials = [np.empty((_SQUARES + 1, count)) for count in (_SURVEY_SIDE**2, len(_COMPASS))]
        return cls(regression_table(longest), *trials)


def band_factor(confidence: float) -> float:
    """Half the width of the two-sided band that holds this share of normal errors, in standard deviations."""
    if not 0 < confidence < 1:
        raise CanguardError(f"a confidence must lie between 0 and 1, such as 0.9, but is {confidence}.")
    return NormalDist().inv_cdf((1 + confidence) / 2)


@kernel
def forecast(series: Series, workspace: Workspace) -> Forecast:
    """Forecast the next of a series of finite values, oldest first. An empty series gives NaN."""
    statistic = adf_statistic(series, workspace.regression)
    undecided = math.isnan(statistic)
    trending = not undecided and statistic > critical_value(len(series))
    fit = best_fit(series, trending, workspace)
    if undecided and len(series) >= MIN_VALUES:
        # Too regular for the test, such as a constant or an exact ramp: Holt's method has to fit clearly better.
        holt = best_fit(series, not trending, workspace)
        if holt.squared_error < fit.squared_error / 2:
            trending, fit = True, holt
    return smooth(series, trending, fit)


@kernel
def smooth(series: Series, trending: bool, fit: Fit) -> Forecast:
    """Forecast with given parameters. Holt's method needs two values or more."""
    if len(series) <= trending:
        return Forecast(math.nan, 0.0, trending)
    first, level, trend = _start(series, trending)
    mean = scatter = 0.0
    for index in range(first, len(series)):
        error = series[index] - (level + trend)
        level += trend + fit.alpha * error
        trend += fit.alpha * fit.beta * error
        surprise = error - mean
        mean += surprise / (index - first + 1)
        scatter += surprise * (error - mean)
    return Forecast(level + trend, math.sqrt(scatter / max(len(series) - first - 1, 1)), trending)


@kernel
def best_fit(series: Series, trending: bool, workspace: Workspace) -> Fit:
    """Find the parameters with the least squared error.

    The error often has several valleys, so a coarse grid is surveyed and every dip in it is followed down.
    """
    if len(series) <= trending:
        return Fit(0.0, 0.0, 0.0)
    width = _SURVEY_SIDE if trending else 1
    survey, trials = workspace.survey, _SURVEY_SIDE * width
    for trial in range(trials):
        survey[_ROOT_ALPHA, trial] = (trial // width + 0.5) / _SURVEY_SIDE
        survey[_ROOT_BETA, trial] = (trial % width + 0.5) / _SURVEY_SIDE if trending else 0.0
    _try_all(series, trending, survey, trials)
    best = Fit(0.0, 0.0, math.inf)
    for trial in range(trials):
        if _is_dip(survey[_SQUARES][:trials], width, trial):
            fit = _descend(series, trending, survey, trial, workspace.neighbours)
            if fit.squared_error < best.squared_error:
                best = fit
    return best


@kernel
def _descend(
    series: Series, trending: bool, survey: NDArray[np.float64], start: int, neighbours: NDArray[np.float64]
) -> Fit:
    """Move to the best neighbour for as long as one is better, and look closer whenever none is."""
    root_alpha, root_beta, squares = survey[_ROOT_ALPHA, start], survey[_ROOT_BETA, start], survey[_SQUARES, start]
    reach, directions = 0.5 / _SURVEY_SIDE, len(_COMPASS) if trending else 2
    for _ in range(_MAX_MOVES):
        for trial in range(directions):
            neighbours[_ROOT_ALPHA, trial] = _clipped(root_alpha + reach * _COMPASS[trial, 0])
            neighbours[_ROOT_BETA, trial] = _clipped(root_beta + reach * _COMPASS[trial, 1])
        _try_all(series, trending, neighbours, directions)
        before = squares
        for trial in range(directions):
            if neighbours[_SQUARES, trial] < squares:
                root_alpha, root_beta = neighbours[_ROOT_ALPHA, trial], neighbours[_ROOT_BETA, trial]
                squares = neighbours[_SQUARES, trial]
        if squares == before:
            if reach < _TOLERANCE:
                break
            reach /= 4
    return Fit(root_alpha * root_alpha, root_beta * root_beta, squares)


@kernel
def _try_all(series: Series, trending: bool, trials: NDArray[np.float64], count: int) -> None:
    """Fill in the squared error of the first trials. They advance side by side, so that the processor overlaps them."""
    first, level, trend = _start(series, trending)
    for trial in range(count):
        root_alpha, root_beta = trials[_ROOT_ALPHA, trial], trials[_ROOT_BETA, trial]
        trials[_LEVEL_GAIN, trial] = root_alpha * root_alpha
        trials[_TREND_GAIN, trial] = root_alpha * root_alpha * root_beta * root_beta
        trials[_LEVEL, trial], trials[_TREND, trial], trials[_SQUARES, trial] = level, trend, 0.0
    for index in range(first, len(series)):
        value = series[index]
        for trial in range(count):
            expected = trials[_LEVEL, trial] + trials[_TREND, trial]
            error = value - expected
            trials[_LEVEL, trial] = expected + trials[_LEVEL_GAIN, trial] * error
            trials[_TREND, trial] += trials[_TREND_GAIN, trial] * error
            trials[_SQUARES, trial] += error * error


@kernel
def _is_dip(squares: Series, width: int, trial: int) -> bool:
    """Whether a point of the survey is below those beside it. Of equals, the first counts."""
    here, column = squares[trial], trial % width
    return not (
        (trial >= width and squares[trial - width] <= here)
        or (trial + width < len(squares) and squares[trial + width] < here)
        or (column > 0 and squares[trial - 1] <= here)
        or (column + 1 < width and squares[trial + 1] < here)
    )


@kernel
def _start(series: Series, trending: bool) -> tuple[int, float, float]:
    """Return the index of the first value to be forecast, and the level and trend before it."""
    if trending:
        return 2, series[1], series[1] - series[0]
    return 1, series[0], 0.0


@kernel
def _clipped(root: float) -> float:
    return 0.0 if root < 0 else 1.0 if root > 1 else root
