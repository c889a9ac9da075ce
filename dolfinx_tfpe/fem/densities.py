"""The density as a Function. It jumps where media meet, so each medium has its own vector."""

import basix.ufl
import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..model.materials import Materials
from .nodes import add_ghosts, owned_size
from .unknowns import Unknowns


class Densities:
    """Maps between a Function and the solver's vectors of u: the unknowns of each medium in turn.

    Attributes:
        count: The number of media.
        space: That of the Function: the problem's, or with several media its discontinuous twin.
    """

    def __init__(self, space: fem.FunctionSpace, unknowns: Unknowns, materials: Materials) -> None:
        self._nodal, self._unknowns, self.count = space, unknowns, len(materials)
        self.space = space
        if self.count > 1:
            element = space.ufl_element().basix_element
            twin = basix.ufl.element(
                element.family,
                element.cell_type,
                element.degree,
                element.lagrange_variant,
                discontinuous=True,
            )
            self.space, self._work = fem.functionspace(space.mesh, twin), fem.Function(space)
            cells = [np.flatnonzero(materials.of_cells == r) for r in range(self.count)]
            self._dofs = [(space.dofmap.list[own], self.space.dofmap.list[own]) for own in cells]

    def spread(self, u: Floats, function: fem.Function) -> None:
        """Write the density u into a Function of the `space`, ghosts included."""
        if self.count == 1:
            self._unknowns.spread(u, function)
            return
        for own, (nodes, dofs) in zip(np.split(u, self.count), self._dofs):
            self._unknowns.spread(own, self._work)
            function.x.array[dofs] = self._work.x.array[nodes]
        function.x.scatter_forward()

    def add_up(self, functional: Floats) -> Floats:
        """The transpose of `spread`, for a vector on the owned dofs of the `space`."""
        if self.count == 1:
            return self._unknowns.add_up(functional)
        size = len(self._work.x.array)
        sums = (np.bincount(n.ravel(), functional[dofs].ravel(), size) for n, dofs in self._dofs)
        return np.hstack([self._unknowns.add_up(add_ghosts(self._nodal, 1.0 * s)) for s in sums])

    def gather(self, function: fem.Function) -> Floats:
        """Undoes `spread`. A medium has no density outside its cells."""
        if self.count == 1:
            return self._unknowns.gather(function)
        values = function.x.array[: owned_size(self.space)]
        return self.add_up(values) / np.maximum(self.add_up(np.ones(len(values))), 1)
