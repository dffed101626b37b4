"""The augmented Dickey-Fuller test, with a constant and a linear trend.

Each change of the series is regressed on the level before it and on the changes before that. If a high level pulls the
next change down, the series keeps returning to a line: it is stationary. The statistic is the t-value of that pull.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import kernel, shared

Series: TypeAlias = NDArray[np.float64]

MIN_VALUES = 10
"""A shorter series has hardly more changes than the regression has coefficients."""

_CRITICAL_10_PERCENT = (-3.12705, -2.5856, -3.925, -22.38)
"""A polynomial in 1 / observations, from J. G. MacKinnon, "Critical Values for Cointegration Tests" (2010)."""
_OTHER_COLUMNS = 4
"""Besides those of the earlier changes."""
_ROUNDING = 1e-20
"""A sum of squares below this share of the series' own is rounding error."""


def regression_table(longest: int) -> NDArray[np.float64]:
    """Room for `adf_statistic` to test series of up to so many values."""
    return np.empty((lag_count(max(longest, 1)) + _OTHER_COLUMNS, longest))


@kernel
def adf_statistic(series: Series, table: NDArray[np.float64]) -> float:
    """Return the statistic, or NaN if the series is too short, or so regular (constant, a line) that it has none."""
    if len(series) < MIN_VALUES:
        return math.nan
    columns, rows = _fill_regression(series, table)
    level, change = table[columns - 2][:rows], table[columns - 1][:rows]
    noise = _ROUNDING * _dot(series, series)
    freedom = len(change) - 1
    # Gram-Schmidt: what the other regressors leave of the last two columns is a regression with one coefficient.
    for index in range(columns - 2):
        column = table[index][:rows]
        if index < 2 or _dot(column, column) > noise:
            freedom -= 1
            for later in range(index + 1, columns):
                _remove(column, table[later][:rows])
    spread = _dot(level, level)
    if spread <= noise:
        return math.nan
    pull = _remove(level, change)
    unexplained = _dot(change, change)
    return pull * math.sqrt(spread * freedom / unexplained) if unexplained > noise else math.nan


@kernel
def critical_value(count: int) -> float:
    """The statistic at or below which a series of `count` values is stationary, with p <= 0.1."""
    inverse = 1 / (count - 1 - lag_count(count))
    limit, first, second, third = _CRITICAL_10_PERCENT
    return limit + inverse * (first + inverse * (second + inverse * third))


@shared
def lag_count(count: int) -> int:
    """How many earlier changes the regression takes: the rule of `adf.test` in R's tseries."""
    return int((count - 1) ** (1 / 3))


@kernel
def _fill_regression(series: Series, table: NDArray[np.float64]) -> tuple[int, int]:
    """Fill in constant, time, the earlier changes, level, and the change to be explained. Count columns and rows."""
    lags = lag_count(len(series))
    columns, rows = lags + _OTHER_COLUMNS, len(series) - 1 - lags
    for row in range(rows):
        now = row + lags
        table[0, row], table[1, row] = 1.0, row
        for lag in range(lags):
            table[2 + lag, row] = series[now - lag] - series[now - lag - 1]
        table[columns - 2, row], table[columns - 1, row] = series[now], series[now + 1] - series[now]
    return columns, rows


@kernel
def _remove(direction: Series, column: Series) -> float:
    """Subtract from `column` the multiple of `direction` that fits it best, and return that multiple."""
    multiple = _dot(direction, column) / _dot(direction, direction)
    for row in range(len(column)):
        column[row] -= multiple * direction[row]
    return multiple


@kernel
def _dot(left: Series, right: Series) -> float:
    total = 0.0
    for row in range(len(left)):
        total += left[row] * right[row]
    return total
