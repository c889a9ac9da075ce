"""Cheap looks at data: values without compiling, and bounds on many cells at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from ..arrays import Floats, Indices
from ..expressions.compiling import compile_expression
from ..expressions.interval_bounds import IntervalBounds
from ..expressions.program import Program
from ..expressions.symbols import Expr
from ..model.cell_points import CellPoints, can_read
from ..model.data import Data
from ..model.places import Place

# Cells are numbered by neighbourhood, so runs of this many are bounded together first.
RUN = 16
BATCH = 20_000


class Sampler:
    """Evaluates expressions at the same reference points in each cell."""

    def __init__(self, data: Data, entries: list[Expr], points: Floats) -> None:
        self._data, self._points, self._program = data, points, Program(entries)
        self._compiled = None
        if not all(map(can_read, self._program.unknowns)):
            # The position is never read. It ties any expression to the mesh.
            flat = [e[c] if c else e for e in entries for c in np.ndindex(e.ufl_shape)]
            vector = ufl.as_vector([*flat, data.x[0]])
            self._compiled = compile_expression(data.mesh, vector, points)

    def __call__(self, cells: Indices) -> list[Floats]:
        """Each component at the time that is set, in a shape that fits (cells, points)."""
        mesh = self._data.mesh
        if self._compiled is None:
            return CellPoints(mesh, cells, self._points).values(self._program, self._data.t.value)
        values = self._compiled.eval(mesh, cells).reshape(len(cells), len(self._points), -1)
        return list(np.moveaxis(values, 2, 0))[:-1]


def batches(cells: Indices, size: int = BATCH) -> list[Indices]:
    return [cells[first : first + size] for first in range(0, len(cells), size)]


def suspects(
    place: Place, program: Program, t: float, may_fail: Callable[[IntervalBounds, Floats], Any]
) -> Indices:
    """Those of the place's cells that bounds cannot clear, on this rank.

    `may_fail` gets the bounds over some boxes, and the greatest width of a cell in each by axis.
    """
    chosen = np.arange(len(place.cells), dtype=np.int32)
    low, high = place.boxes
    ranges = dict(enumerate(zip(low, high))) | {u: place.range_of(u) for u in program.unknowns}
    for run in len(chosen), RUN**2, RUN, 1:
        if not len(chosen):
            break
        starts = np.arange(0, len(chosen), run)
        some = chosen if len(chosen) < len(place.cells) else slice(None)
        boxes = {
            leaf: (np.minimum.reduceat(a[some], starts), np.maximum.reduceat(b[some], starts))
            for leaf, (a, b) in ranges.items()
            if leaf in program.inputs
        }
        widths = np.maximum.reduceat(high[:, some] - low[:, some], starts, axis=1)
        with np.errstate(all="ignore"):
            fails = may_fail(IntervalBounds(program, boxes | {"t": (np.float64(t),) * 2}), widths)
        chosen = chosen[np.broadcast_to(fails, starts.shape).repeat(run)[: len(chosen)]]
    return chosen


def spot(x: Floats) -> str:
    """A position, for a message."""
    return ", ".join(f"{name} = {value + 0:.4g}" for name, value in zip("xyz", x))
