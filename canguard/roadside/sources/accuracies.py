"""The accuracy that messages state for themselves, from the standards' codes to metres, m/s and degrees."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class _Code(NamedTuple):
    """A field of whole steps, which an export may have scaled or left as it was."""

    step: float
    unavailable: int
    deviations: float = 1.0


ROLES = ("accuracy", "speed_accuracy", "heading_accuracy")
"""In the order of `Messages.accuracy`."""
_ELLIPSE_95 = math.sqrt(-2 * math.log(0.05))
CODES = {
    "semimajor": _Code(0.05, 255),  # SAE J2735
    "semimajoraxisaccuracy": _Code(0.05, 255),
    "accuracysemimajor": _Code(0.05, 255),
    "semimajorconfidence": _Code(0.01, 4095, _ELLIPSE_95),  # ETSI TS 102 894-2
    "semimajoraxislength": _Code(0.01, 4095, _ELLIPSE_95),
    "speedconfidence": _Code(0.01, 127),
    "headingconfidence": _Code(0.1, 127),
}


def stated_accuracy(numbers: Floats, spelling: str, factor: float | None) -> Floats:
    """Where the header names no unit, a whole number in a standard's field is a code, and any other is scaled.

    To take a scaled number for a code only leaves the usual tolerance in place. The reverse would hide attacks.
    """
    numbers = np.where((numbers > 0) & (numbers < 1e6), numbers, np.nan)
    if (code := CODES.get(spelling)) is None:
        return numbers * (factor or 1)
    scaled = numbers * (factor or np.where(numbers % 1 == 0, code.step, 1))
    return np.where(scaled < (code.unavailable - 0.5) * code.step, scaled / code.deviations, np.nan)
