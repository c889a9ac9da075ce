"""Assembles scalar and linear forms, accurately even where their data jump inside cells.

Compiled code has one rule for all cells. So an integral with a border inside some cell is summed
by NumPy instead, under a rule that follows the border. So is one of an image finer than the mesh.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Floats
from ..expressions.grids import reads_grid
from ..expressions.program import Program
from ..model.cell_points import CellPoints, function_in
from ..model.data import Data
from ..model.jumps import Jumps
from ..model.places import Place
from ..model.switches import switches_in
from ..parallel import anywhere
from .exact_rules import compiled_with_rules
from .pixel_quadrature import pixel_quadrature, points_for_pixels

Quadrature = Iterable[tuple[CellPoints, Floats]]
"""Batches of points, with their weights in space."""


class SampledIntegral:
    """An integral that NumPy sums over given quadrature points, at the time that is set.

    Results are this rank's share.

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
    """A scalar or linear form, ready to be assembled. Results are this rank's share.

    Args:
        fields: The Functions that hold the solution. Borders that move with them are not followed.
    """

    def __init__(self, data: Data, form: ufl.Form, fields: Sequence[fem.Function] = ()) -> None:
        self._cut: list[SampledIntegral] = []
        whole = []
        for integral in form.integrals():
            if cut := _cut_integral(data, integral, fields) or _pixel_integral(data, integral):
                self._cut.append(cut)
            else:
                whole.append(integral)
        self._compiled = compiled_with_rules(data, ufl.Form(whole)) if whole else None

    def scalar(self) -> float:
        compiled = 0.0 if self._compiled is None else fem.assemble_scalar(self._compiled)
        return compiled + sum(integral.scalar() for integral in self._cut)

    def add_to(self, vector: Floats) -> None:
        """The vector has the ghosts."""
        if self._compiled is not None:
            fem.assemble_vector(vector, self._compiled)
        for integral in self._cut:
            integral.add_to(vector)


def _cut_integral(
    data: Data, integral: ufl.Integral, fields: Sequence[fem.Function]
) -> SampledIntegral | None:
    """None if no border passes through a cell, or if NumPy cannot evaluate the integral."""
    e, rule = integral.integrand(), data.dx.metadata() | integral.metadata()
    switches = switches_in(e, fields) if len(rule) == 1 and data.follows_jumps else None
    if switches is None or (place := _place_of(data.mesh, integral)) is None:
        return None
    program, degree = switches.program, rule["quadrature_degree"]
    across = points_for_pixels(place, e, degree)

    def batches(jumps: Jumps) -> Iterator[tuple[CellPoints, Floats]]:
        yield from (batch[1:] for batch in jumps.quadrature(degree))
        if across is None:
            yield from (batch[1:] for batch in jumps.elsewhere(degree))
        else:
            is_whole = ~np.isin(np.arange(len(across)), jumps.cut)
            yield from pixel_quadrature(place, across * is_whole)

    def borders() -> Jumps:
        return Jumps(place, switches, data.t.value)

    if switches.move:
        return SampledIntegral(data, program, lambda: batches(borders()))
    jumps = borders()
    if not anywhere(data.mesh.comm, len(jumps.cut) > 0):
        return None
    uses = itertools.count()
    # What is assembled once, as a linear term is, need not hold all its points at a time.
    kept = functools.cache(lambda: list(batches(jumps)))
    return SampledIntegral(data, program, lambda: kept() if next(uses) else batches(jumps))


def _pixel_integral(data: Data, integral: ufl.Integral) -> SampledIntegral | None:
    """None unless it reads an image that is finer than the forms' rule."""
    e, rule = integral.integrand(), data.dx.metadata() | integral.metadata()
    place = _place_of(data.mesh, integral) if len(rule) == 1 and reads_grid(e) else None
    if place is None or (across := points_for_pixels(place, e, rule["quadrature_degree"])) is None:
        return None
    return SampledIntegral(data, Program([e]), lambda: pixel_quadrature(place, across))


def _place_of(mesh: dolfinx.mesh.Mesh, integral: ufl.Integral) -> Place | None:
    """None unless it is over cells, or over boundary facets in 2D or 3D, and by MeshTags if any."""
    kind, where, tags = integral.integral_type(), integral.subdomain_id(), integral.subdomain_data()
    chosen = None
    if where != "everywhere":
        if not hasattr(tags, "indices"):
            return None
        chosen = tags.indices[np.isin(tags.values, where)]
    if kind == "cell":
        return Place(mesh, cells=chosen)
    if kind != "exterior_facet" or mesh.topology.dim == 1:
        return None
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    return Place(mesh, facets if chosen is None else np.intersect1d(facets, chosen))
