"""The fields that a run saves: the density u, its mobile part w, and the flux J."""

import functools
from collections.abc import Collection

import basix.ufl
import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..expressions.compiling import compile_expression
from ..fem.fields import Field
from ..fem.system import SemidiscreteSystem
from ..fractional.quadrature import INSIDE
from ..meshes.geometry import owned_cells


class SavedFields:
    """Turns vectors on a system's unknowns into finite element functions."""

    def __init__(self, system: SemidiscreteSystem) -> None:
        self._system, self._space = system, system.assembler.space

    def at(self, t: float, rows: Floats, names: Collection[str]) -> dict[str, Field]:
        """The named fields, from a row of u for each medium and one of w. A missing w is NaN."""
        media = len(self._system.media)
        fields = {"u": self.density(rows[:media].ravel())}
        if "w" in names or "flux" in names:
            w = rows[media] if len(rows) > media else np.full_like(rows[0], np.nan)
            fields["w"] = self._function(w, "w")
        if "flux" in names:
            fields["flux"] = self._flux(t, fields["w"])
        return fields

    def density(self, u: Floats) -> Field:
        densities = self._system.assembler.densities
        function = Field(densities.space, name="u")
        densities.spread(u, function)
        return function

    def w_at_start(self, u: Floats) -> Floats:
        """w at t = 0. It is NaN where the memory makes it infinite, as a power law does."""
        w = self._system.observables.w_at_start(u)
        return np.full(self._system.size, np.nan) if w is None else w

    def _function(self, values: Floats, name: str) -> Field:
        function = Field(self._space, name=name)
        self._system.assembler.unknowns.spread(values, function)
        return function

    def _flux(self, t: float, w: Field) -> Field:
        space, stand_in, expression = self._flux_expression
        stand_in.x.array[:] = w.x.array
        flux, cells = Field(space, name="flux"), owned_cells(space.mesh)
        # Where the data jump at t, w belongs to the time just before.
        self._system.data.set_time(t * (1 - INSIDE))
        if len(cells):
            dofs, size = space.dofmap.list[cells], space.mesh.geometry.dim
            values = expression.eval(space.mesh, cells).reshape(*dofs.shape, size)
            flux.x.array.reshape(-1, size)[dofs] = values
        flux.x.scatter_forward()
        return flux

    @functools.cached_property
    def _flux_expression(self) -> tuple[fem.FunctionSpace, fem.Function, fem.Expression]:
        """J at Gauss points, which are inside the cells, since data may jump on their sides."""
        mesh, degree = self._space.mesh, self._space.ufl_element().degree
        variant, shape = basix.LagrangeVariant.gl_centroid, (mesh.geometry.dim,)
        element = basix.ufl.element(
            "P", mesh.basix_cell(), degree, variant, shape=shape, discontinuous=True
        )
        w = fem.Function(self._space)
        flux = compile_expression(mesh, self._system.data.flux(w), element.basix_element.points)
        return fem.functionspace(mesh, element), w, flux
