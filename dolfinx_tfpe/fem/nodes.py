"""The nodes of a space: their values for an expression, and labels that outlast a partition."""

import dolfinx
import numpy as np
from dolfinx import fem

from ..arrays import Floats, Indices
from ..expressions.compiling import compile_expression
from ..expressions.symbols import Clock, Expr, terminals
from ..expressions.time_functions import Factors, is_factor
from .quadrature import CompiledForm


def owned_size(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_local


class NodalValues:
    """An expression's values at some owned dofs. A call gives them at the time that is set."""

    def __init__(self, space: fem.FunctionSpace, e: Expr, dofs: Indices) -> None:
        self._mesh, self._count = space.mesh, len(dofs)
        self._uniform = Factors([e]) if is_factor(e) and not terminals(e, Clock) else None
        if self._uniform is None:
            points = space.ufl_element().basix_element.points
            self._expression = compile_expression(space.mesh, e, points)
            place = np.empty(space.dofmap.list.max(initial=0) + 1, dtype=np.int64)
            place[space.dofmap.list.ravel()] = np.arange(space.dofmap.list.size)
            cells, within = np.divmod(place[dofs], len(points))
            self._cells, rows = np.unique(cells.astype(np.int32), return_inverse=True)
            self._entries = rows * len(points) + within

    def __call__(self) -> Floats:
        if self._uniform is not None:
            return np.full(self._count, self._uniform(np.zeros(1))[0, 0])
        if self._count == 0:
            return np.zeros(0)
        return self._expression.eval(self._mesh, self._cells).ravel()[self._entries]


def node_labels(space: fem.FunctionSpace) -> Indices:
    """A number for each owned dof that is the same on any number of ranks.

    It is the dof's last position in the dofmap, with the cells in their order of input.
    """
    dofmap, index_map = space.dofmap.list, space.dofmap.index_map
    cells = np.asarray(space.mesh.topology.original_cell_index, dtype=np.int64)[: len(dofmap)]
    positions = cells[:, None] * dofmap.shape[1] + np.arange(dofmap.shape[1])
    labels = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
    np.maximum.at(labels, dofmap.ravel(), positions.ravel())
    comm = space.mesh.comm
    ghosts = np.column_stack([index_map.ghosts, labels[index_map.size_local :]])
    for sent in comm.alltoall([ghosts[index_map.owners == rank] for rank in range(comm.size)]):
        np.maximum.at(labels, sent[:, 0] - index_map.local_range[0], sent[:, 1])
    return labels[: index_map.size_local]


def random_values(labels: Indices, seed: int) -> Floats:
    """Uniform numbers in [0, 1) that depend on the label and the seed alone, by SplitMix64."""
    start = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    z = start + labels.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((z ^ (z >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


def facet_dofs(space: fem.FunctionSpace, facets: Indices) -> Indices:
    """The owned dofs on these facets, and on those that other ranks pass."""
    dofs = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
    return dofs[dofs < owned_size(space)]


def assemble_owned(space: fem.FunctionSpace, form: CompiledForm) -> Floats:
    """A linear form's owned entries."""
    shares = np.zeros(owned_size(space) + space.dofmap.index_map.num_ghosts)
    form.add_to(shares)
    return add_ghosts(space, shares)


def add_ghosts(space: fem.FunctionSpace, shares: Floats) -> Floats:
    """The owned entries of the sum over the ranks of vectors that have the ghosts."""
    if space.mesh.comm.size == 1:
        return shares
    vector = dolfinx.la.vector(space.dofmap.index_map)
    vector.array[:] = shares
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return vector.array[: owned_size(space)].copy()


def facet_midpoints(mesh: dolfinx.mesh.Mesh, facets: Indices) -> Floats:
    middles = dolfinx.mesh.compute_midpoints(mesh, mesh.topology.dim - 1, facets)
    return middles[:, : mesh.geometry.dim]
