"""How exact a vehicle's receiver is taken to be: as the standards ask, unless its messages say that it is worse."""

import numpy as np
from numpy.typing import NDArray

from canguard.core.compiled import Record, kernel, layout

USUAL_M, USUAL_MPS, USUAL_DEGREES = 1.5, 0.3, 4.0
"""What the tolerances allow for when nothing is stated."""
WORST_M, WORST_MPS, WORST_DEGREES = 10.0, 1.25, 12.5
"""A liar may state any accuracy, so no more is granted. The last two are the most that a CAM can express."""
FADING = 0.8
"""With each window, since a poor fix stays in the measurements for several."""

ACCURACY = layout(position=np.float64, speed=np.float64, heading=np.float64)


@kernel
def note_accuracy(accuracy: Record, stated: NDArray[np.float64]) -> None:
    """Take a row of `Messages.accuracy`."""
    accuracy.position = _widened(accuracy.position, stated[0], USUAL_M, WORST_M)
    accuracy.speed = _widened(accuracy.speed, stated[1], USUAL_MPS, WORST_MPS)
    accuracy.heading = _widened(accuracy.heading, stated[2], USUAL_DEGREES, WORST_DEGREES)


@kernel
def _widened(granted: float, stated: float, usual: float, worst: float) -> float:
    return max(min(stated, worst) if stated > granted else granted, usual)


@kernel
def fade_accuracy(accuracy: Record) -> None:
    accuracy.position *= FADING
    accuracy.speed *= FADING
    accuracy.heading *= FADING
