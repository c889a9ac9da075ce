"""UFL expressions at points in cells, by NumPy, so that no point or mesh needs compiling for."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl import classes

from ..arrays import Floats, Indices
from ..errors import InputError
from ..expressions.program import Program, Unknown
from ..meshes.cell_map import CellMap, inverse, tabulate


class CellPoints:
    """Points in some cells, given by reference coordinates X as `CellMap` takes them.

    Args:
        normals: If the points lie on facets, each one's outward normal in the reference cell.
    """

    def __init__(
        self, mesh: dolfinx.mesh.Mesh, cells: Indices, X: Floats, normals: Floats | None = None
    ) -> None:
        self.cells, self.shape = cells, (len(cells), X.shape[-2])
        self._mesh, self._X, self._normals = mesh, X, normals
        self._tables: dict[tuple[Any, bool], Floats] = {}

    @cached_property
    def _map(self) -> CellMap:
        return CellMap.of(self._mesh, self.cells)

    @cached_property
    def x(self) -> Floats:
        return self._map.points(self._X)

    @cached_property
    def jacobians(self) -> Floats:
        return self._map.jacobians(self._X)

    @cached_property
    def inverses(self) -> Floats:
        return inverse(self.jacobians)

    def values(self, program: Program, t: Any, given: Mapping[Any, Any] = {}) -> list[Floats]:
        """The program's results, each in a shape that broadcasts to (cells, points)."""
        found = program.values(self.inputs(program, t, given))
        return [np.atleast_2d(found[slot]) for slot in program.results]

    def inputs(self, program: Program, t: Any, given: Mapping[Any, Any] = {}) -> dict[Any, Any]:
        """The values of the program's leaves. Those that are not `given` must pass `can_read`."""
        known = {"t": t, **given}
        return known | {leaf: self._read(leaf) for leaf in program.inputs if leaf not in known}

    def tested(self, test: Unknown, values: Floats) -> Any:
        """Σ values · φ over each cell's points, where `test` is the basis φ or a slope of it."""
        v, _, axis = _parts(test)
        return sum(
            np.einsum("...p,...pn->...n", values * factor, table, optimize=table.ndim == 2)
            for factor, table in self._basis(v, axis)
        )

    def _read(self, leaf: int | Unknown) -> Any:
        if isinstance(leaf, int):
            return self.x[leaf]
        if isinstance(leaf.expression, classes.Jacobian):
            return self.jacobians[leaf.component]
        if isinstance(leaf.expression, classes.JacobianInverse):
            return self.inverses[leaf.component]
        if isinstance(leaf.expression, classes.FacetNormal):
            if self._normals is None:
                raise InputError("a facet's normal is known only in integrals over a boundary")
            outwards = (self.inverses * self._normals.T[:, None, :, None]).sum(axis=0)
            return outwards[leaf.component] / np.linalg.norm(outwards, axis=0)
        f, component, axis = _parts(leaf)
        dofmap = f.function_space.dofmap
        column = np.ravel_multi_index(component, f.ufl_shape) if component else 0
        nodal = f.x.array[dofmap.list[self.cells] * dofmap.bs + column]
        return sum(
            factor * (nodal @ table.T if table.ndim == 2 else (table @ nodal[..., None])[..., 0])
            for factor, table in self._basis(f, axis)
        )

    def _basis(self, f: Any, axis: int | None) -> list[tuple[Any, Floats]]:
        """f's basis, or by the chain rule its slope along an axis, as a sum of factor · table."""
        key = element, has_slope = f.ufl_element(), axis is not None
        if key not in self._tables:
            self._tables[key] = tabulate(element.basix_element, self._X, int(has_slope))
        values, *slopes = self._tables[key]
        return list(zip(self.inverses[:, axis], slopes)) if has_slope else [(1.0, values)]


def can_read(unknown: Unknown) -> bool:
    """Is it a Jacobian, a facet's normal, or the value or gradient of a Lagrange or DG function?"""
    geometry = classes.Jacobian, classes.JacobianInverse, classes.FacetNormal
    if isinstance(unknown.expression, geometry):
        return True
    f = _parts(unknown)[0]
    if not isinstance(f, classes.FormArgument):
        return False
    element = f.ufl_element()
    is_plain = element.pullback == ufl.identity_pullback and not element.is_quadrature
    return is_plain and not element.is_mixed and element.block_size == np.prod(f.ufl_shape)


def function_in(unknown: Unknown) -> Any:
    """What it is a component of, or of whose gradient."""
    return _parts(unknown)[0]


def _parts(unknown: Unknown) -> tuple[Any, tuple[int, ...], int | None]:
    """A function, its component, and the axis along which it is differentiated, if any."""
    e, component = unknown
    if isinstance(e, classes.Grad):
        return e.ufl_operands[0], component[:-1], component[-1]
    return e, component, None
