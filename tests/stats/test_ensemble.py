"""ELSCP, against a plain reading of the paper's algorithm and against PyOD's LSCP."""

import numpy as np
import pytest
from scipy import stats

pytest.importorskip("pyod")

from pyod.models.lscp import LSCP
from sklearn.metrics.pairwise import haversine_distances

from canguard.stats.ensemble import Ensemble, base_detectors, competence, running_average, score_stream, weights


def test_scores_are_those_of_the_algorithm_followed_point_by_point():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(220, 4))
    places = [70, 20] + points[:, :2] / 1000  # far north, where degrees are no measure of distance
    pool = [detector.fit(points[:200]) for detector in base_detectors(200)]
    raw = np.array([detector.decision_scores_ for detector in pool]).T
    known = stats.zscore(raw)
    new = stats.zmap(np.array([detector.decision_function(points[200:]) for detector in pool]).T, raw)
    expected = []
    for scores, distances in zip(new, haversine_distances(*np.split(np.radians(places), [200])).T, strict=True):
        local = known[np.argsort(distances)[:30]]
        correlations = np.array([stats.pearsonr(local.max(axis=1), column)[0] for column in local.T])
        counts, edges = np.histogram(correlations, len(pool))
        fullest = np.flatnonzero(counts == counts.max())[-1]
        chosen = (correlations >= edges[fullest]) & (correlations <= edges[fullest + 1])
        expected.append(np.average(scores[chosen], weights=stats.rankdata(correlations)[chosen]))
    assert Ensemble(points[:200], places[:200]).score(points[200:], places[200:]) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore")
def test_with_the_regions_of_lscp_and_equal_weights_the_scores_are_those_of_lscp():
    known, new = np.split(np.random.default_rng(1).standard_t(3, size=(120, 4)), [80])
    lscp = LSCP(base_detectors(80), n_bins=6, random_state=0).fit(known)
    regions = lscp._get_local_region(new)
    lscp._get_local_region = lambda points: regions
    ensemble = Ensemble(known, np.zeros((80, 2)))
    correlations = np.vstack([competence(ensemble.training_scores[None, region]) for region in regions])
    ours = np.mean(ensemble.standard_scores(new), axis=1, where=weights(correlations) > 0)
    # Between bins that are as full, PyOD's choice is an accident of its sorting.
    counts = np.sort([np.histogram(row, 6)[0] for row in correlations])
    clear = counts[:, -1] > counts[:, -2]
    assert clear.sum() > 15
    assert ours[clear] == pytest.approx(lscp.decision_function(new)[clear])


def test_detectors_that_are_equally_good_weigh_the_same():
    assert weights(np.zeros((1, 4))).tolist() == [[0.25] * 4]


def test_a_slide_is_scored_against_the_window_before_it():
    stream, learned = np.arange(25.0), []

    def scorer(known, new):
        learned.append((known.start, known.stop))
        return stream[new]

    assert score_stream(scorer, 25, window=6, slide=4, training=15).tolist() == stream[15:].tolist()
    assert learned == [(0, 15), (13, 19), (17, 23)]


def test_the_running_average_looks_only_back():
    assert running_average(np.array([2.0, 4, 0, 10]), 2).tolist() == [2, 3, 2, 5]
