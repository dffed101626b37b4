"""The ELSCP paper's experiment, what sets its figure, and how the obstacle detector does on the same runs."""

import itertools
import math
import time
import warnings
from collections.abc import Callable, Sequence
from statistics import fmean, median, stdev
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from canguard.core.frames import SECOND
from canguard.lab.road.samples import (
    PAPER_SHARE,
    TRAINING,
    Sample,
    as_published,
    blocked_lane,
    lowered_speeds,
    metres_from,
    one_by_one,
    physical,
)
from canguard.lab.road.sensing import Floats
from canguard.lab.road.streams import Stream
from canguard.lab.tables import Cell, Table
from canguard.roadside.messages import Messages, Observation
from canguard.roadside.obstacles import ObstacleDetector

Scoring: TypeAlias = Callable[[str, Sample, int, int], Floats]
"""Scores a sample by a method, with a window and a seed."""

PAPER = {
    50: "0.78 / 0.22",
    100: "0.81 / 0.25",
    200: "0.85 / 0.31",
    300: "0.90 / 0.38",
    400: "0.91 / 0.42",
    500: "0.92 / 0.43",
    600: "0.93 / 0.44",
}
"""ELSCP's AUC-ROC and AUCPR by window, from its Table 3."""
HEADLINE_WINDOW = 300
"""Its headline is the figure at this window. The slow rivals run at no other."""
METHODS = ("ELSCP", "LSCP", "IForest")
SCORED, QUICK_SCORED = 1000, 200
"""PyOD's LSCP is too slow for more."""
NOMINAL_WINDOW, WIDE_NEIGHBOURS = 600, (300, 400, 500)
"""For the physical features. With few neighbours, LOF measures the gaps between points, not how far out they are."""
FOUND_WITHIN_M = 100.0
LOWERED, BLOCKED = "the paper's obstacle, speeds lowered in clean traffic", "a blocked lane"
COLUMNS = ("window", "method", "AUC-ROC", "AUCPR", "averaged ROC", "averaged PR", "messages/s", "paper")


def run_on(streams: Sequence[Stream], seed: int, quick: bool) -> list[Table]:
    ObstacleDetector(confirm=True)  # says what to install, if anything is missing
    from threadpoolctl import threadpool_limits

    rng, scored = np.random.default_rng(seed), QUICK_SCORED if quick else SCORED
    window = min(PAPER) if quick else HEADLINE_WINDOW
    runs = [
        (size, method) for size in PAPER for method in METHODS if size == window or (method == "ELSCP" and not quick)
    ]
    pair = [(window, "ELSCP"), (window, "IForest")]
    on_physics = [(NOMINAL_WINDOW, method) for method in ("ELSCP", "IForest", "Sum")]
    scenes = (lowered_speeds, blocked_lane)
    lowered, blocked = ([as_published(scene, stream, scored, rng) for stream in streams] for scene in scenes)
    in_turn = [one_by_one(stream, 2 * scored, rng) for stream in streams]
    slow, stuck = ([physical(scene, stream, scored, rng) for stream in streams] for scene in scenes)
    for method in METHODS:  # load the libraries before their threads are limited, and compile before timing
        _scores(
            method, Sample(rng.random((51, 4)), rng.random((51, 2)), np.zeros(51, bool)), slice(50), slice(50, 51), 0
        )
    with threadpool_limits(1):
        return [
            compare(LOWERED, lowered, sliding, runs, seed),
            compare(BLOCKED, blocked, sliding, runs, seed),
            detections(streams),
            compare(f"{LOWERED}, with a purged window", lowered, purged, pair[:1], seed),
            compare(f"{LOWERED}, one vehicle after another", in_turn, sliding, pair, seed),
            compare(f"{LOWERED}, with physical features", slow, fitted_once, on_physics, seed),
            compare(f"{BLOCKED}, with physical features", stuck, fitted_once, on_physics, seed),
        ]


def _scores(method: str, sample: Sample, known: slice | NDArray[np.intp], new: slice, seed: int) -> Floats:
    from pyod.models.iforest import IForest
    from pyod.models.lscp import LSCP

    from canguard.stats.ensemble import Ensemble, base_detectors

    class LeanLSCP(LSCP):  # type: ignore[misc]
        """Spared from scoring its training set, which takes most of its time and only sets a threshold."""

        def _get_decision_scores(self, rows: Floats) -> Floats:
            return np.asarray(super()._get_decision_scores(rows[:2] if rows is self.X_train_norm_ else rows))

    features, places, _ = sample
    if method == "ELSCP":
        return Ensemble(features[known], places[known]).score(features[new], places[new])
    pool = base_detectors(len(features[known]))
    model = LeanLSCP(pool, n_bins=len(pool), random_state=seed) if method == "LSCP" else IForest(random_state=seed)
    with warnings.catch_warnings(action="ignore"):  # LSCP warns of every region in which a detector is constant
        return np.asarray(model.fit(features[known]).decision_function(features[new]))


def sliding(method: str, sample: Sample, window: int, seed: int) -> Floats:
    from canguard.stats.ensemble import score_stream

    return score_stream(
        lambda known, new: _scores(method, sample, known, new, seed), len(sample.labels), window, training=TRAINING
    )


def purged(method: str, sample: Sample, window: int, seed: int) -> Floats:
    from canguard.stats.ensemble import score_stream

    def score(known: slice, new: slice) -> Floats:
        return _scores(method, sample, np.flatnonzero(~sample.labels[: known.stop])[-window:], new, seed)

    return score_stream(score, len(sample.labels), window, training=TRAINING)


def fitted_once(method: str, sample: Sample, window: int, seed: int) -> Floats:
    from canguard.stats.ensemble import Ensemble

    (features, places, _), known, new = sample, slice(window), slice(TRAINING, None)
    if method == "ELSCP":
        return Ensemble(features[known], places[known], WIDE_NEIGHBOURS).score(features[new], places[new])
    return features[new].sum(axis=1) if method == "Sum" else _scores(method, sample, known, new, seed)


WINDOWS: dict[Scoring, str] = {
    sliding: "Every method is refitted every 50 messages, to the window before them.",
    purged: "The window is the latest unaffected messages. That takes the labels, so no detector could do it.",
    fitted_once: "The window is drawn from the nominal run, and never slides. Sum just adds the features up.",
}


def compare(name: str, samples: list[Sample], scoring: Scoring, runs: Sequence[tuple[int, str]], seed: int) -> Table:
    """Each of the `runs` is a window and a method. At each window, ELSCP comes first."""
    from sklearn.metrics import average_precision_score, roc_auc_score

    from canguard.stats.ensemble import running_average

    usable = [sample for sample in samples if len(set(sample.labels[TRAINING:])) == 2]
    truths = [sample.labels[TRAINING:] for sample in usable]
    rows: list[tuple[Cell, ...]] = []
    rocs: dict[str, Floats] = {}
    for window, method in runs if usable else ():
        began = time.process_time()
        scores = [scoring(method, sample, window, seed + number) for number, sample in enumerate(usable)]
        rate = round(sum(map(len, scores)) / max(time.process_time() - began, 1e-6))
        averaged = [running_average(one, window) for one in scores]
        areas = [
            np.array(list(map(area, truths, version)))
            for version in (scores, averaged)
            for area in (roc_auc_score, average_precision_score)
        ]
        rocs[method] = areas[0]
        leads = rocs["ELSCP"] - rocs[method]
        lead = (None, None) if method == "ELSCP" else (round(fmean(leads), 3), _spread(leads, len(leads)))
        paper = PAPER[window] if method == "ELSCP" and scoring is sliding else None
        rows.append((window, method, *(round(fmean(one), 3) for one in areas), rate, paper, _spread(areas[0]), *lead))
    share = f"{fmean(truth.mean() for truth in truths):.1%}" if truths else "none"
    return Table(
        f"Outlier scores on {name} (simulated)",
        (*COLUMNS, "ROC sd", "ELSCP's lead", "its error"),
        rows,
        (
            f"Means over the {len(usable)} of {len(samples)} streams with an affected message among those scored."
            f" Affected: {share} (the paper: {PAPER_SHARE:.1%}). {WINDOWS[scoring]}",
            "Averaged: after the paper's last stage, a running mean of the scores in the window.",
            "ELSCP's lead is in AUC-ROC, stream by stream, with its standard error.",
            "The paper's headline: ELSCP 0.89 / 0.38, LSCP 0.86 / 0.29, Isolation Forest 0.78 / 0.22.",
        ),
    )


def _spread(values: Floats, averaged: int = 1) -> float | None:
    """The standard deviation of a mean of so many values."""
    return round(stdev(values.tolist()) / math.sqrt(averaged), 3) if len(values) > 1 else None


def first_reports(messages: Messages, nominal: Messages | None, confirm: bool) -> list[Observation]:
    detector = ObstacleDetector(nominal, confirm=confirm)
    return list({report.subject: report for report in reversed(detector.feed(messages) + detector.finish())}.values())


def detections(streams: Sequence[Stream]) -> Table:
    rows: list[tuple[Cell, ...]] = []
    for confirm, trained in itertools.product((False, True), (True, False)):
        delays, errors, false = [], [], 0
        began = time.process_time()
        for stream in streams:
            truth, nominal = stream.obstacle, stream.nominal if trained else None
            reports = first_reports(stream.blocked, nominal, confirm)
            for report in reports[::-1]:
                error = float(metres_from(truth, report.evidence["latitude"], report.evidence["longitude"]))
                if error <= FOUND_WITHIN_M and report.end >= truth.start_s * SECOND:
                    delays.append(report.detected / SECOND - truth.start_s)
                    errors.append(error)
                    reports.remove(report)
                    break
            false += len(reports) + len(first_reports(stream.clean, nominal, confirm))
        rate = sum(len(stream.blocked) + len(stream.clean) for stream in streams) / (time.process_time() - began)
        medians = (round(median(values)) if values else None for values in (delays, errors))
        found, training = f"{len(delays)} of {len(streams)}", "nominal run" if trained else "none"
        rows.append((training, found, false, *medians, round(rate), "ELSCP" if confirm else "nothing"))
    return Table(
        "The obstacle detector (simulated)",
        (
            "training",
            "obstacles found",
            "false places",
            "median delay s",
            "median error m",
            "messages/s",
            "confirmed by",
        ),
        rows,
        (
            f"Found: reported within {FOUND_WITHIN_M:g} m. Any other report, on a blocked or clean run, is false.",
            "Untrained, the detector spends the first two minutes of a run on learning the road.",
        ),
    )
