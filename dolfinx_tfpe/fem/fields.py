"""Saved fields: their values at any points, and their form as plain arrays."""

import functools
import math
import weakref
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..arrays import Floats, Indices
from ..errors import InputError
from ..meshes.cell_map import CellMap, tabulate
from ..meshes.geometry import distribute, owned_cells
from ..parallel import wait_for_all
from .points import Points

# This bounds the memory for the values of the basis functions.
POINTS_AT_ONCE = 250_000
# Coordinates that differ by less than this share of the largest are equal but for rounding.
ROUNDING = 1e-13


class Field(fem.Function):
    """A DOLFINx Function that can also be called with points, and pickled."""

    @classmethod
    def of(cls, function: fem.Function, name: str | None = None) -> "Field":
        """A view of a Function, with the same values in memory."""
        return cls(function.function_space, function.x, name or function.name)

    def copy(self) -> "Field":
        return Field.of(super().copy())

    __copy__ = copy

    def __call__(self, points: Any, *ufl_arguments: Any, **ufl_options: Any) -> Any:
        """The values at points, as `Result.at` gives them. UFL's u("+") works as usual."""
        if isinstance(points, str):
            return super().__call__(points, *ufl_arguments, **ufl_options)
        if self.function_space.mesh.comm.size > 1:
            # The ranks that do not call it could not be told apart from those that are late.
            raise InputError("no rank has the whole mesh. Call result.at(points) on all ranks")
        return values_at([self], points)[0]

    def __float__(self) -> float:
        raise TypeError(f"{self.name} is a field and not a number")

    __complex__ = __float__

    def __reduce__(self) -> tuple[Any, ...]:
        """Every rank gets the whole field."""
        wait_for_all(self.function_space.mesh.comm, "pickle a result")
        nodes = CellNodes.of(self.function_space)
        values = cell_values(self, even_element(nodes.shape, nodes.degree).points)
        return nodes.field, (values, self.name)


def values_at(functions: Sequence[fem.Function], points: ArrayLike) -> Floats:
    """The functions of one mesh at points, with NaN outside it. All ranks call this together.

    The shape is that of the functions, then of the points, then of a value.
    """
    mesh, value_shape = functions[0].function_space.mesh, functions[0].ufl_shape
    wait_for_all(mesh.comm, "evaluate a result")
    x, shape = _point_rows(points, mesh.geometry.dim)
    if mesh.comm.size > 1 and len(set(mesh.comm.allgather(zlib.crc32(x.tobytes())))) > 1:
        raise InputError("must be the same on all ranks", "points")
    size = math.prod(value_shape)
    values = np.zeros((len(functions), len(x), size))
    is_inside = np.isfinite(x).all(axis=1)
    finite = np.flatnonzero(is_inside)
    for start in range(0, len(finite), POINTS_AT_ONCE):
        rows, space = finite[start : start + POINTS_AT_ONCE], None
        for u, its in zip(functions, values):
            if u.function_space is not space:
                space = u.function_space
                located = Points(space, x[rows])
            for component in range(size):
                its[rows, component] = located.local_values(u.x.array[component::size])
        is_inside[rows] = located.found
    mesh.comm.Allreduce(MPI.IN_PLACE, values)
    values[:, ~is_inside] = np.nan
    return values.reshape(len(functions), *shape, *value_shape)


def _point_rows(points: ArrayLike, dimension: int) -> tuple[Floats, tuple[int, ...]]:
    """A row for each point, and the shape in which they were given."""
    try:
        x = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        raise InputError("must be an array of numbers", "points") from None
    if x.shape == (0,) or (dimension == 1 and (x.ndim < 2 or x.shape[-1] != 1)):
        return x.reshape(-1, dimension), x.shape
    if x.shape[-1:] != (dimension,):
        reason = f"need {dimension} coordinates along their last axis, but have shape {x.shape}"
        raise InputError(reason, "points")
    return x.reshape(-1, dimension), x.shape[:-1]


def even_element(shape: str, degree: int) -> Any:
    """Basix's discontinuous Lagrange element with evenly spaced nodes."""
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.equispaced
    cell = getattr(basix.CellType, shape)
    return basix.create_element(family, cell, degree, variant, discontinuous=True)


def whole_degree(space: fem.FunctionSpace) -> int:
    """The degree that describes both the functions and the shapes of the cells."""
    return max(space.ufl_element().degree, space.mesh.ufl_domain().ufl_coordinate_element().degree)


def cell_values(u: fem.Function, X: Floats) -> Floats:
    """A function at reference points of every cell on all ranks, by cell and point."""
    space, mesh = u.function_space, u.function_space.mesh
    basis = tabulate(space.ufl_element().basix_element, X)[0]
    # At a node, give its value exactly: rounding could make a zero negative.
    basis = np.where(abs(basis - basis.round()) < ROUNDING, basis.round(), basis)
    nodal = u.x.array.reshape(-1, *u.ufl_shape)[space.dofmap.list[owned_cells(mesh)]]
    return np.concatenate(mesh.comm.allgather(np.einsum("pn,cn...->cp...", basis, nodal)))


def cell_points(mesh: Any, X: Floats) -> Floats:
    """The coordinates that go with `cell_values`, by cell, point and axis."""
    mine = CellMap.of(mesh, owned_cells(mesh)).points(X).transpose(1, 2, 0)
    return np.concatenate(mesh.comm.allgather(mine))


# While a result is being pickled, its fields share one description of their mesh.
_IN_USE: "weakref.WeakValueDictionary[tuple[int, int], CellNodes]" = weakref.WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class CellNodes:
    """A mesh as the evenly spaced nodes of each cell, from which fields are built on one rank.

    Attributes:
        shape, degree: Of the cells and of the polynomials in them, such as "triangle" and 3.
        x: The coordinates by cell, node and axis, with the nodes in the order of `even_element`.
    """

    shape: str
    degree: int
    x: Floats

    @staticmethod
    def of(space: fem.FunctionSpace) -> "CellNodes":
        mesh, degree = space.mesh, whole_degree(space)
        shape, key = mesh.topology.cell_name(), (mesh.ufl_domain().ufl_id(), degree)
        if (nodes := _IN_USE.get(key)) is None:
            x = cell_points(mesh, even_element(shape, degree).points)
            nodes = _IN_USE[key] = CellNodes(shape, degree, x)
        return nodes

    def __reduce__(self) -> tuple[Any, ...]:
        return CellNodes, (self.shape, self.degree, self.x)

    def field(self, values: Floats, name: str) -> Field:
        """The discontinuous field with these values, by cell and node."""
        value_shape = values.shape[2:]
        if value_shape not in self._spaces:
            variant = basix.LagrangeVariant.equispaced
            element = basix.ufl.element(
                "P", self.shape, self.degree, variant, shape=value_shape, discontinuous=True
            )
            self._spaces[value_shape] = fem.functionspace(self._mesh, element)
        u = Field(self._spaces[value_shape], name=name)
        in_order = values[self._mesh.topology.original_cell_index]
        u.x.array.reshape(-1, *value_shape)[u.function_space.dofmap.list] = in_order
        return u

    @functools.cached_property
    def _spaces(self) -> dict[tuple[int, ...], fem.FunctionSpace]:
        return {}

    @functools.cached_property
    def _mesh(self) -> Any:
        """It has the lowest degree that gives the cells their shapes."""
        element, noise = even_element(self.shape, self.degree), ROUNDING * abs(self.x).max()
        for degree in range(1, self.degree + 1):
            lower = even_element(self.shape, degree)
            x = tabulate(element, lower.points)[0] @ self.x
            if abs(tabulate(lower, element.points)[0] @ x - self.x).max() <= 10 * noise:
                break
        cells, points = _joined(x, noise)
        return distribute(MPI.COMM_SELF, self.shape, degree, cells, points)


def _joined(x: Floats, noise: float) -> tuple[Indices, Floats]:
    """The nodes of each cell and their coordinates, where cells share the nodes that coincide."""
    from scipy.spatial import KDTree

    points, numbers = np.unique(x.reshape(-1, x.shape[2]), axis=0, return_inverse=True)
    smallest = np.linalg.norm(x[:, 1:] - x[:, :1], axis=2).min()
    pairs = KDTree(points).query_pairs(min(noise, smallest / 100), output_type="ndarray")
    first = np.arange(len(points))
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    used, cells = np.unique(first[numbers.ravel()], return_inverse=True)
    return cells.reshape(x.shape[:2]), points[used]
