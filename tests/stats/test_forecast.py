import json
import math

import numpy as np
import pytest
from scipy import optimize, signal, stats
from statsmodels.tsa.adfvalues import mackinnoncrit
from statsmodels.tsa.holtwinters import Holt, SimpleExpSmoothing
from statsmodels.tsa.stattools import adfuller

from canguard.core.errors import CanguardError
from canguard.stats import forecast as forecasts
from canguard.stats import stationarity
from canguard.stats.forecast import Workspace, band_factor, smooth
from canguard.stats.stationarity import MIN_VALUES, critical_value, lag_count

pytestmark = pytest.mark.filterwarnings("ignore:adfuller currently returns:FutureWarning")
both_methods = pytest.mark.parametrize("trending", [False, True], ids=["simple", "holt"])


def forecast(series):
    return forecasts.forecast(series, Workspace.for_series_of(len(series)))


def best_fit(series, trending):
    return forecasts.best_fit(series, trending, Workspace.for_series_of(len(series)))


def adf_statistic(series):
    return stationarity.adf_statistic(series, stationarity.regression_table(len(series)))


def seeded(seed, count=30):
    """Noise, on top of some mix of a random walk and a slope."""
    random = np.random.default_rng(seed)
    walk = random.choice([0, 0.3, 3]) * random.normal(size=count).cumsum()
    return 50 + random.normal(size=count) + walk + random.choice([0, 0.5]) * np.arange(count)


def statsmodels_adf(series):
    return adfuller(series, maxlag=lag_count(len(series)), autolag=None, regression="ct")


def scipy_squared_error(parameters, series, trending):
    """Smoothing is an ARIMA model, so its errors are a linear filter of the differences."""
    alpha, beta = parameters
    feedback = [1, alpha + alpha * beta - 2, 1 - alpha] if trending else [1, alpha - 1]
    return np.sum(signal.lfilter([1], feedback, np.diff(series, 1 + trending)) ** 2)


@pytest.fixture
def r_results(shared):
    return json.loads((shared / "reference" / "forecasts.json").read_text())


@pytest.mark.parametrize("count", [MIN_VALUES, 11, 20, 27, 28, 30, 60])
def test_adf_statistic_and_critical_value_agree_with_statsmodels(count):
    for seed in range(10):
        series = seeded(seed, count)
        statistic, _, _, observations, *_ = statsmodels_adf(series)
        assert adf_statistic(series) == pytest.approx(statistic, rel=1e-7)
        assert critical_value(count) == pytest.approx(mackinnoncrit(1, "ct", observations)[2])


def test_holt_is_used_unless_statsmodels_finds_the_series_stationary():
    samples = [seeded(seed) for seed in range(60)]
    expected = [result[0] > result[4]["10%"] for result in map(statsmodels_adf, samples)]
    assert [forecast(series).trending for series in samples] == expected
    assert set(expected) == {True, False}


@both_methods
def test_smoothing_agrees_with_statsmodels(trending):
    for seed in range(10):
        series = seeded(seed)
        fit = best_fit(series, trending)
        start = {"initialization_method": "known", "initial_level": series[int(trending)]}
        if trending:
            model = Holt(series[2:], initial_trend=series[1] - series[0], **start)
            expected = model.fit(fit.alpha, fit.beta, optimized=False)
        else:
            expected = SimpleExpSmoothing(series[1:], **start).fit(fit.alpha, optimized=False)
        result = smooth(series, trending, fit)
        assert result.value == pytest.approx(expected.forecast(1)[0])
        assert result.deviation == pytest.approx(np.std(expected.resid, ddof=1))
        assert fit.squared_error == pytest.approx(expected.sse)


@both_methods
@pytest.mark.parametrize("count", [5, 12, 30])
def test_scipy_finds_no_better_parameters(trending, count):
    starts = [(0.3, 0.1), (0.05, 0.9), (0.9, 0.9), (0.9, 0.05)]
    for seed in range(10):
        series = seeded(seed, count)
        searches = [
            optimize.minimize(scipy_squared_error, start, (series, trending), bounds=[(0, 1)] * 2) for start in starts
        ]
        fit = best_fit(series, trending)
        assert 0 <= min(fit.alpha, fit.beta) <= max(fit.alpha, fit.beta) <= 1
        assert fit.squared_error == pytest.approx(scipy_squared_error((fit.alpha, fit.beta), series, trending))
        assert fit.squared_error <= min(search.fun for search in searches) * (1 + 1e-5)


def test_adf_statistic_and_decision_agree_with_r(r_results):
    for case in r_results:
        series = np.array(case["series"])
        assert lag_count(len(series)) == case["adf"]["lags"]
        assert adf_statistic(series) == pytest.approx(case["adf"]["statistic"], rel=1e-8)
        assert forecast(series).trending == (case["adf"]["p"] > 0.1)


@both_methods
def test_forecasts_and_bands_agree_with_r(r_results, trending):
    for case in r_results:
        series, expected = np.array(case["series"]), case["holt" if trending else "simple"]
        fit = best_fit(series, trending)
        value, deviation, _ = smooth(series, trending, fit)
        half_width = band_factor(0.9) * deviation
        assert fit.squared_error <= expected["sse"] * (1 + 1e-8)
        assert (value - half_width, value, value + half_width) == pytest.approx(
            (expected["lower90"], expected["forecast"], expected["upper90"]), abs=deviation / 1000
        )


@pytest.mark.parametrize("count", [1, 2, 5, 30])
@pytest.mark.parametrize("level", [0.0, 0.1, -3e9])
def test_a_constant_series_is_forecast_exactly(count, level):
    assert forecast(np.full(count, level)) == (level, 0.0, False)


def test_an_empty_series_has_no_forecast():
    assert math.isnan(forecast(np.empty(0)).value)


def test_a_series_too_short_for_the_test_is_smoothed_simply():
    assert forecast(np.arange(MIN_VALUES - 1.0)) == (MIN_VALUES - 2, 0.0, False)


def test_an_exact_ramp_is_continued():
    assert forecast(0.1 * np.arange(30)) == pytest.approx((3.0, 0.0, True))


@pytest.mark.parametrize("odd_one", range(30))
def test_one_odd_value_in_a_constant_series_gives_a_usable_band(odd_one):
    series = np.full(30, 0.1)
    series[odd_one] = 0.2
    value, deviation, _ = forecast(series)
    assert 0 <= value <= 0.3
    assert 0 < deviation < 0.1


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_the_unit_of_a_series_does_not_matter(scale, offset):
    for seed in range(10):
        plain, moved = forecast(seeded(seed)), forecast(seeded(seed) * scale + offset)
        assert ((moved.value - offset) / scale, moved.deviation / scale, moved.trending) == pytest.approx(plain, 1e-4)


def test_what_a_workspace_held_before_does_not_matter():
    workspace = Workspace.for_series_of(30)
    for seed, count in enumerate([30, 20, 12, 30, 5]):
        assert forecasts.forecast(seeded(seed, count), workspace) == forecast(seeded(seed, count))


@pytest.mark.parametrize("confidence", [0.5, 0.9, 0.999])
def test_the_band_is_two_sided(confidence):
    assert band_factor(confidence) == pytest.approx(stats.norm.interval(confidence)[1])


@pytest.mark.parametrize("confidence", [0, 1, 90, math.nan])
def test_a_confidence_that_is_no_share_is_refused(confidence):
    with pytest.raises(CanguardError, match="between 0 and 1"):
        band_factor(confidence)
