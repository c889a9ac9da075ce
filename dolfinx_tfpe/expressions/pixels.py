"""How many pixels of a program's grids lie across each cell, so that none of them goes unread."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..arrays import Indices
from .interval_bounds import IntervalBounds
from .intervals import Range
from .multilinear import Multilinear
from .program import Program

# Points at a time, which bounds the memory. No cell gets more.
BATCH = 2**18


def pixels_across(program: Program, boxes: Mapping[Any, Range], near_gaps: bool = False) -> Any:
    """For each box, the most along any axis of any grid. With `near_gaps`, 0 if it has no gap."""
    arrays = {
        slot: step.arguments
        for slot, step in enumerate(program.steps)
        if isinstance(step.operation, Multilinear) and step.operation.marks_gaps == near_gaps
    }
    wanted = arrays if near_gaps else [i for indices in arrays.values() for i in indices]
    ranges = IntervalBounds(program, boxes, program.needed_for(wanted)).ranges
    found = np.zeros(len(boxes[0][0]))
    for slot, indices in arrays.items():
        counts = ranges[slot][1] > 0 if near_gaps else True
        for low, high in (ranges[i] for i in indices):
            found = np.fmax(found, (high - low) * counts)
    return found


def by_size(across: Any, dimension: int) -> Iterator[tuple[int, Indices]]:
    """The cells that have pixels, in batches, each with a number of points across that suits it."""
    # A few sizes, √2 apart, serve any mesh. The 0.99 keeps rounding from taking the next.
    sizes = np.ceil(2 ** (np.ceil(2 * np.log2(np.maximum(0.99 * across, 1))) / 2))
    sizes = np.minimum(sizes, BATCH ** (1 / max(dimension, 2))).astype(int) * (across > 0)
    for size in np.unique(sizes[sizes > 0]).tolist():
        cells, count = np.flatnonzero(sizes == size), BATCH // size**dimension
        yield from ((size, cells[first : first + count]) for first in range(0, len(cells), count))
