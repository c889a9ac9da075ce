"""Cheap looks at data: values without compiling, and bounds on many cells at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from .. import compat
from ..arrays import Floats, Indices
from ..expressions.compiling import compile_expression
from ..expressions.interval_bounds import IntervalBounds
from ..expressions.program import Program
from ..expressions.symbols import Expr, Labels
from ..model.data import Data
from ..model.places import Place

# Cells are numbered by neighbourhood, so runs of this many are bounded together first.
RUN = 16
BATCH = 20_000


class Sampler:
    """Gives expressions at the same points of each cell. Only those with Functions are compiled."""

    def __init__(self, data: Data, place: Place, entries: list[Expr], points: Floats) -> None:
        self._data, self._place, self._program = data, place, Program(entries)
        element = data.mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._table = element.tabulate(1, points)[..., 0]
        self._compiled = None
        if not all(isinstance(u.expression, Labels) for u in self._program.unknowns):
            # The position is never read. It ties any expression to the mesh.
            flat = [e[c] if c else e for e in entries for c in np.ndindex(e.ufl_shape)]
            self._compiled = compile_expression(
                data.mesh, ufl.as_vector([*flat, data.x[0]]), points
            )

    def __call__(self, cells: Indices) -> list[Floats]:
        """Each component at the time that is set, in a shape that fits (cells, points)."""
        program = self._program
        if self._compiled:
            values = self._compiled.eval(self._data.mesh, cells)
            return list(np.moveaxis(values.reshape(len(cells), self._table.shape[1], -1), 2, 0))[
                :-1
            ]
        needs_x = any(isinstance(leaf, int) for leaf in program.inputs)
        x = self.positions(cells) if needs_x else np.zeros((0, 0, 0))
        found = program.values(self._place.inputs(program, self._data.t.value, x, cells))
        return [np.atleast_2d(found[slot]) for slot in program.results]

    def positions(self, cells: Indices, slope: int = 0) -> Floats:
        """With shape (cells, points, axes). Or their `slope` along a reference axis, from 1."""
        nodes = compat.geometry_dofmap(self._data.mesh)[cells]
        by_axis = [axis[nodes] @ self._table[slope].T for axis in self._place.x.T]
        return np.moveaxis(np.array(by_axis), 0, 2)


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
