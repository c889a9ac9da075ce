"""Functions from one space to a larger one, on the same mesh or on its bisected cells."""

import basix
import numpy as np
from dolfinx import fem

from .. import compat
from ..arrays import Floats, Indices
from ..meshes.cell_map import CellMap, tabulate
from ..meshes.geometry import owned_cells


def can_transfer(space: fem.FunctionSpace) -> bool:
    """Are its dofs values at points?"""
    element = space.ufl_element()
    return (
        not (element.is_mixed or element.is_quadrature)
        and element.basix_element.family == basix.ElementFamily.P
        and element.basix_element.interpolation_is_identity
    )


class Transfer:
    """Prolongation from `source` to `target`, which is exact since the spaces are nested.

    `parents` has the source's cell for each of the target's, both in their order of input.
    """

    def __init__(
        self, source: fem.FunctionSpace, target: fem.FunctionSpace, parents: Indices | None
    ) -> None:
        self._source, self._target = source, target
        if target.mesh is source.mesh:
            return
        assert parents is not None
        coarse, dofs = source.mesh, target.dofmap.list
        self._owned = owned_cells(coarse)
        rows = np.asarray(coarse.topology.original_cell_index)[self._owned]
        self._order = np.argsort(np.concatenate(coarse.comm.allgather(rows)))
        points = target.tabulate_dof_coordinates()[:, : coarse.geometry.dim]
        self._cells = np.zeros(len(points), dtype=np.int64)
        self._cells[dofs] = parents[np.asarray(target.mesh.topology.original_cell_index), None]
        nodes = coarse.geometry.x[compat.geometry_dofmap(coarse), : coarse.geometry.dim]
        X = CellMap.through(coarse.basix_cell(), self._of_parents(nodes)).pull_back(points)
        self._basis = tabulate(source.ufl_element().basix_element, X)[0]

    def _of_parents(self, by_cell: Floats) -> Floats:
        """From a row for each of the source's cells, to one for each of the target's dofs."""
        whole = np.concatenate(self._source.mesh.comm.allgather(by_cell[self._owned]))
        return whole[self._order[self._cells]]

    def __call__(self, u: fem.Function, out: fem.Function | None = None) -> fem.Function:
        out = fem.Function(self._target) if out is None else out
        if self._target.mesh is self._source.mesh:
            out.interpolate(u)
        else:
            dofmap = self._source.dofmap
            values = self._of_parents(u.x.array.reshape(-1, dofmap.bs)[dofmap.list])
            out.x.array[:] = np.einsum("pn,pnb->pb", self._basis, values).ravel()
        out.x.scatter_forward()
        return out
