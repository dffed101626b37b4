"""ELSCP: outlier detectors, of which those that do best near a point are the ones believed about it.

Moso, Cormier, de Runz, Fouchal and Wandeto, "Streaming-Based Anomaly Detection in ITS Messages", Applied Sciences
13(12), 2023, section 2.3. Needs the extra `roadside`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pyod.models.hbos import HBOS
from pyod.models.lof import LOF
from scipy.stats import rankdata
from sklearn.neighbors import BallTree

Floats: TypeAlias = NDArray[np.float64]
Scorer: TypeAlias = Callable[[slice, slice], Floats]
"""Learns from the first rows of a stream that it is given, and scores the second."""

HISTOGRAM_BINS = (5, 10, 20)
NEIGHBOURS = (10, 20, 40)
"""The paper varies the detectors' parameters without naming them. These are PyOD's defaults, halved and doubled."""
REGION_SIZE = 30
"""As in PyOD's LSCP."""
_ROUNDING = 1e-9


def base_detectors(points: int, neighbours: Sequence[int] = NEIGHBOURS) -> list[Any]:
    """Return the pool, not yet fitted, for a training set of this size."""
    return [HBOS(n_bins=bins) for bins in HISTOGRAM_BINS] + [LOF(n_neighbors=min(k, points - 1)) for k in neighbours]


class Ensemble:
    """Algorithm 1, fitted to two or more `points`, whose `places` are (latitude, longitude) in degrees.

    The paper votes on the local region over random subsets of the features. The haversine distance exists for the
    pair (latitude, longitude) alone, so every vote is the same and one query stands for all.
    """

    def __init__(self, points: Floats, places: Floats, neighbours: Sequence[int] = NEIGHBOURS) -> None:
        self._detectors = [detector.fit(points) for detector in base_detectors(len(points), neighbours)]
        scores = np.column_stack([detector.decision_scores_ for detector in self._detectors])
        spread = scores.std(axis=0)
        self._mean, self._spread = scores.mean(axis=0), np.where(spread > _ROUNDING, spread, 1.0)
        self.training_scores = (scores - self._mean) / self._spread
        self._tree = BallTree(np.radians(places), metric="haversine")

    def standard_scores(self, points: Floats) -> Floats:
        """Return each detector's score of each point, on the scale of `training_scores`."""
        scores = np.column_stack([detector.decision_function(points) for detector in self._detectors])
        standard: Floats = (scores - self._mean) / self._spread
        return standard

    def score(self, points: Floats, places: Floats) -> Floats:
        """Return how far out each point lies, in standard deviations of the training scores."""
        size = min(REGION_SIZE, len(self.training_scores))
        regions = self._tree.query(np.radians(places), k=size, return_distance=False)
        chosen = weights(competence(self.training_scores[regions]))
        combined: Floats = (chosen * self.standard_scores(points)).sum(axis=1)
        return combined


def competence(local_scores: Floats) -> Floats:
    """Correlate each detector with the pseudo ground truth, the maximum of all. Axes: point, neighbour, detector."""
    truth = local_scores.max(axis=2, keepdims=True)
    truth = truth - truth.mean(axis=1, keepdims=True)
    centred = local_scores - local_scores.mean(axis=1, keepdims=True)
    scale = np.linalg.norm(centred, axis=1) * np.linalg.norm(truth, axis=1)
    correlations: Floats = (centred * truth).sum(axis=1) / np.where(scale > _ROUNDING, scale, np.inf)
    return correlations


def weights(correlations: Floats) -> Floats:
    """Weight by rank the detectors in the fullest bin of each row's histogram. Of bins as full, the better wins."""
    bins = correlations.shape[1]
    above_worst = correlations - correlations.min(axis=1, keepdims=True)
    width = np.maximum(above_worst.max(axis=1, keepdims=True), _ROUNDING) / bins
    bin_of = np.minimum((above_worst / width).astype(np.int64), bins - 1)
    company = (bin_of[:, :, None] == bin_of[:, None, :]).sum(axis=2)
    merit = company * bins + bin_of
    ranks = rankdata(correlations, axis=1) * (merit == merit.max(axis=1, keepdims=True))
    shares: Floats = ranks / ranks.sum(axis=1, keepdims=True)
    return shares


def score_stream(scorer: Scorer, length: int, window: int, slide: int = 50, training: int = 1000) -> Floats:
    """Score the points after the first `training`, each `slide` of them against the `window` points before.

    The first slide is scored against the whole training set.
    """
    slides = [
        scorer(slice(0 if start == training else max(start - window, 0), start), slice(start, start + slide))
        for start in range(training, length, slide)
    ]
    return np.concatenate([np.empty(0), *slides])


def unit_norm(points: Floats) -> Floats:
    """The paper's first stage: scale each point to length 1."""
    scaled: Floats = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), _ROUNDING)
    return scaled


def running_average(scores: Floats, length: int) -> Floats:
    """The paper's last stage: replace each score by the mean of the latest `length`."""
    sums = np.concatenate([[0.0], np.cumsum(scores)])
    ends = np.arange(1, len(sums))
    starts = np.maximum(ends - length, 0)
    means: Floats = (sums[ends] - sums[starts]) / (ends - starts)
    return means
