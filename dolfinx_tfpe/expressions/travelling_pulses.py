"""Pulses in data that do not separate into Σ a(t) b(x), such as a flash or a spot that passes by.

The domain is covered by a few boxes. A stretch of time hides something if, in one of the boxes, the
bounds of a rough part of the datum go far beyond its bounds at the two ends of that stretch.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Floats
from .interval_bounds import IntervalBounds
from .intervals import Range
from .multilinear import Multilinear
from .program import SPACE, TIME, Program
from .timeline import KEPT, NEGLIGIBLE

# "Far beyond" means by this share of the range that the part is known to take.
HIDDEN = 0.25


def mixed_slots(program: Program) -> set[int]:
    """The slots of operations that may be rough in an argument that mixes time and space."""
    found = set()
    for slot, (operation, arguments, _, depends) in enumerate(program.steps):
        if operation and operation.name not in ("+", "*", "where", "^2"):
            deciding = [program.steps[i].depends for i in arguments]
            if operation.name == "/":
                deciding = deciding[1:]
            # Steps land on the frames of a grid, so only a moving one can hide anything.
            elif not isinstance(operation, Multilinear):
                deciding = [depends]
            if TIME | SPACE in deciding:
                found.add(slot)
    return found


class TravellingPulses:
    """Cuts time into stretches in which no pulse can pass unseen.

    `boxes` has the ranges of the inputs other than t, with an entry for each box.
    """

    def __init__(self, program: Program, boxes: Mapping[Any, Range]) -> None:
        self._program, self._boxes, self._origins = program, boxes, mixed_slots(program)
        self._seen: dict[int, tuple[float, float]] = {}

    def edges(self, start: float, end: float, most: int) -> Floats:
        """Times between which nothing hides. They stop early if over `most` need cutting."""
        low, high = np.array([start]), np.array([end])
        found = []
        while len(low):
            chosen = np.flatnonzero(self._hides(low, high) & (high - low > NEGLIGIBLE * high))
            if len(chosen) > most:
                end, chosen = low[chosen[KEPT]], chosen[:KEPT]
            # Off centre, so that a period does not keep meeting the same phase.
            middles = low[chosen] + 0.47 * (high - low)[chosen]
            found.append(middles)
            low = np.column_stack([low[chosen], middles]).ravel()
            high = np.column_stack([middles, high[chosen]]).ravel()
        edges = np.unique(np.concatenate(found))
        return np.append(edges[edges < end], end)

    def _hides(self, low: Floats, high: Floats) -> Floats:
        # Along the first axis: the stretch, its start and its end.
        times = np.array([low, low, high])[..., None], np.array([high, low, high])[..., None]
        found = IntervalBounds(self._program, {**self._boxes, "t": times}, origins=self._origins)
        hides = np.zeros(len(low), dtype=bool)
        for slot, flags in enumerate(found.flags):
            if flags.any():
                least, most, flags = np.broadcast_arrays(*found.ranges[slot], flags)
                with np.errstate(all="ignore"):
                    above = most[0] - np.fmax(most[1], most[2])
                    below = np.fmin(least[1], least[2]) - least[0]
                    allowed = HIDDEN * self._spread(slot, np.array([least[1:], most[1:]]))
                    hides |= ((np.fmax(above, below) > allowed) & (flags[0] > 0)).any(axis=1)
        return hides

    def _spread(self, slot: int, values: Floats) -> float:
        values = values[np.isfinite(values)]
        low, high = self._seen.get(slot, (np.inf, -np.inf))
        low, high = self._seen[slot] = values.min(initial=low), values.max(initial=high)
        return max(high - low, NEGLIGIBLE * abs(high))
