"""Reports: the states that one frame announces. They are the nodes of the precedence graph."""

import functools
import operator

import numpy as np
from numpy.typing import NDArray

from canguard.bus.slots import position_of
from canguard.core.compiled import Record, kernel
from canguard.j1939.catalogue import Catalogue
from canguard.j1939.timing import is_conversation, is_obd

ANY_SOURCE = 0x100


@functools.lru_cache(maxsize=4)  # a fleet has an engine for each log, and a DBC may have thousands of groups
def state_masks(catalogue: Catalogue) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return sorted keys of the J1939 groups, and for each the bits of the payload that hold states."""
    masks: dict[int, int] = {}
    for group in catalogue.groups:
        if group.pgn is not None:
            states = (parameter.mask for parameter in group.parameters if parameter.is_state)
            mask = functools.reduce(operator.or_, states, 0)
            masks.setdefault(group.pgn << 9 | (ANY_SOURCE if group.source is None else group.source), mask)
            masks.setdefault(group.pgn << 9 | ANY_SOURCE, mask)
    keys = sorted(masks)
    return np.array(keys, np.int64), np.array([masks[key] for key in keys], np.uint64).view(np.int64)


@kernel
def state_mask(keys: NDArray[np.int64], masks: NDArray[np.int64], frame: Record) -> tuple[int, bool]:
    """The bits of the frame that hold states, and whether a DBC names its group at all."""
    position = position_of(keys, frame.pgn << 9 | frame.source)
    if position < 0:
        position = position_of(keys, frame.pgn << 9 | ANY_SOURCE)
    return (masks[position], True) if position >= 0 else (0, False)


@kernel
def is_unnamed_report(frame: Record) -> bool:
    """Without a layout, the identifier alone is the report. The frames of a conversation report nothing."""
    return not (is_conversation(frame.pgn) or is_obd(frame.key))


@kernel
def states_of(frame: Record, mask: int) -> int:
    """The frame's states, with missing bytes read as not available. Equal to `mask` where it reports none."""
    missing = -1 << 8 * frame.length if frame.length < 8 else 0
    return int((frame.payload | missing) & mask)
