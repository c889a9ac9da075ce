"""Assembles scalar and linear forms: by compiled code, or by NumPy under a rule of our own."""

from collections.abc import Callable, Iterable

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Floats
from ..expressions.compiling import compile_form
from ..expressions.program import Program
from ..model.cell_points import CellPoints, function_in
from ..model.data import Data

Quadrature = Iterable[tuple[CellPoints, Floats]]
"""Batches of points, with their weights in space."""


class SampledIntegral:
    """Σ weight · integrand(point) at the time that is set. Results are this rank's share.

    Args:
        program: The integrand, which is free of test functions or linear in one.
        quadrature: Gives the points and weights, for the time that is set.
    """

    def __init__(self, data: Data, program: Program, quadrature: Callable[[], Quadrature]) -> None:
        self._clock, self._program, self._quadrature = data.t, program, quadrature
        self._tests = [u for u in program.unknowns if isinstance(function_in(u), ufl.Argument)]

    def scalar(self) -> float:
        return sum(float(self._weighted(*batch, None).sum()) for batch in self._quadrature())

    def add_to(self, vector: Floats) -> None:
        """The vector has the ghosts."""
        for points, weights in self._quadrature():
            for test in self._tests:
                dofs = function_in(test).ufl_function_space().dofmap.list[points.cells]
                np.add.at(vector, dofs, points.tested(test, self._weighted(points, weights, test)))

    def _weighted(self, points: CellPoints, weights: Floats, test: object) -> Floats:
        """The factor of the test function, or of one of its slopes."""
        given = {other: np.float64(other is test) for other in self._tests}
        (values,) = points.values(self._program, self._clock.value, given)
        with np.errstate(invalid="ignore"):
            return np.broadcast_to(values * weights, points.shape)


class CompiledForm:
    """A scalar or linear form, ready to be assembled. Results are this rank's share."""

    def __init__(self, data: Data, form: ufl.Form) -> None:
        self._compiled = compile_form(data.mesh, form)

    def scalar(self) -> float:
        return fem.assemble_scalar(self._compiled)

    def add_to(self, vector: Floats) -> None:
        """The vector has the ghosts."""
        fem.assemble_vector(vector, self._compiled)
