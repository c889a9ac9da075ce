"""The values of data in many cells, in batches."""

import numpy as np
import ufl

from ..arrays import Floats, Indices
from ..expressions.compiling import compile_expression
from ..expressions.program import Program
from ..expressions.symbols import Expr
from ..model.cell_points import CellPoints, can_read
from ..model.data import Data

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
