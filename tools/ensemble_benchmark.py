"""Hold ELSCP against PyOD's LSCP and Isolation Forest on outlier benchmarks that have nothing to do with roads.

    uv run --extra roadside tools/ensemble_benchmark.py pyod/notebooks/data/*.mat

The files are ODDS sets, with the points in `X` and the labels in `y`, as PyOD's repository holds them. They have no
places, so ELSCP is given the local regions that LSCP finds. Only the weights then set the two apart.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from pyod.models.iforest import IForest
from pyod.models.lscp import LSCP
from scipy.io import loadmat
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

from canguard.stats.ensemble import Ensemble, Floats, base_detectors, competence, weights

MOST_POINTS = 800
"""LSCP scores only a few hundred a second."""


def areas(points: Floats, labels: Floats, seed: int) -> list[float]:
    """Return the AUC-ROC of ELSCP, LSCP and Isolation Forest, trained without labels on 60 % of the points."""
    size = min(len(points), MOST_POINTS)
    training = int(0.6 * size)
    known, new, _, truth = train_test_split(
        points, labels, train_size=training, test_size=size - training, stratify=labels, random_state=seed
    )
    scaler = StandardScaler().fit(known)
    known, new = scaler.transform(known), scaler.transform(new)
    pool = base_detectors(training)
    lscp = LSCP(pool, n_bins=len(pool), random_state=seed).fit(known)
    ensemble = Ensemble(known, np.zeros((training, 2)))
    local = np.vstack([competence(ensemble.training_scores[None, region]) for region in lscp._get_local_region(new)])
    scores = (
        (weights(local) * ensemble.standard_scores(new)).sum(axis=1),
        lscp.decision_function(new),
        IForest(random_state=seed).fit(known).decision_function(new),
    )
    return [roc_auc_score(truth, one) for one in scores]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", type=Path, nargs="+")
    parser.add_argument("--splits", type=int, default=2, help="of each set")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # LSCP warns of every region in which a detector is constant
    print(f"{'AUC-ROC':12}   ELSCP    LSCP IForest")
    rows = []
    for path in options.sets:
        data = loadmat(path)
        rows.append(np.mean([areas(data["X"], data["y"].ravel(), seed) for seed in range(options.splits)], axis=0))
        print(f"{path.stem:12}", *(f"{area:7.3f}" for area in rows[-1]), flush=True)
    print(f"{'mean':12}", *(f"{area:7.3f}" for area in np.mean(rows, axis=0)))


if __name__ == "__main__":
    main()
