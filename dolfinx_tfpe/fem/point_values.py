"""An expression at one point. NumPy works it out, so no point or mesh needs compiling for."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_pre_traversal

from .. import compat
from ..arrays import Floats
from ..errors import InputError
from ..expressions.symbols import Expr, Symbol
from ..expressions.time_functions import Factors, is_factor
from ..parallel import total
from .points import SLACK, Points, tabulate


class _InCells(Symbol):
    """Stands for a scalar, but has a value for each cell, as `Factors` has one for each time."""

    def __init__(self, mesh: Any, read: Any) -> None:
        super().__init__(mesh)
        self._read = read

    @property
    def value(self) -> Floats:
        return self._read()


class ValueAt:
    """Where cells meet, it is the mean over them: gradients and coefficients may jump there."""

    def __init__(self, space: fem.FunctionSpace, e: Expr, point: Any, key: str) -> None:
        self._mesh = mesh = space.mesh
        sites = Points.inside(space, [point], f"{key}.at").sites
        self._cells, self._reference = sites.cells, sites.reference
        self._count = float(total(mesh.comm, len(sites.cells)))
        e = expand_indices(expand_derivatives(e))
        self._map_cells(nudge=any(isinstance(n, classes.Grad) for n in unique_pre_traversal(e)))
        e = self._with_values(e, {})
        if not is_factor(e):
            raise InputError("has a term that cannot be evaluated at a point", key)
        self._values = Factors([e])

    def _map_cells(self, nudge: bool) -> None:
        mesh = self._mesh
        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        nodes = mesh.geometry.x[compat.geometry_dofmap(mesh)[self._cells], : mesh.geometry.dim]
        # Each cell's gradient needs the coefficient on that cell's side of a jump.
        inwards = np.mean(basix.geometry(element.cell_type), axis=0) - self._reference
        table = tabulate(element, 1, self._reference + nudge * SLACK * inwards)
        x, *tangents = np.einsum("dcn,cnx->dcx", table, nodes - nodes[:, :1])
        jacobian = np.stack(tangents, axis=-1)
        self._geometry = {
            classes.SpatialCoordinate: nodes[:, 0] + x,
            classes.Jacobian: jacobian,
            classes.JacobianInverse: np.linalg.pinv(jacobian),
        }

    def _with_values(self, e: Expr, done: dict[Expr, Expr]) -> Expr:
        if e not in done:
            if read := self._reader(e):
                done[e] = _InCells(self._mesh, read)
            elif e._ufl_is_terminal_ or isinstance(e, classes.Indexed):
                done[e] = e
            else:
                operands = [self._with_values(operand, done) for operand in e.ufl_operands]
                done[e] = e._ufl_expr_reconstruct_(*operands)
        return done[e]

    def _reader(self, e: Expr) -> Any:
        """For a component of x, of a Function or of its gradient: what gives its values."""
        base, indices = e.ufl_operands if isinstance(e, classes.Indexed) else (e, ())
        place = tuple(map(int, indices))
        if type(base) in self._geometry:
            values = self._geometry[type(base)][(slice(None), *place)]
            return lambda: values
        if isinstance(base, fem.Constant) and place:
            return lambda: base.value[place]
        if isinstance(base, classes.Grad):
            return self._function_reader(base.ufl_operands[0], place[:-1], place[-1])
        return self._function_reader(base, place, None)

    def _function_reader(self, f: Expr, place: tuple[int, ...], along: int | None) -> Any:
        if not (isinstance(f, fem.Function) and f.ufl_element().pullback == ufl.identity_pullback):
            return None
        dofmap = f.function_space.dofmap
        if dofmap.bs != np.prod(f.ufl_shape):
            return None
        table = tabulate(f.ufl_element().basix_element, 1, self._reference)
        basis = table[0]
        if along is not None:
            inverse = self._geometry[classes.JacobianInverse][:, :, along]
            basis = np.einsum("dcn,cd->cn", table[1:], inverse)
        component = np.ravel_multi_index(place, f.ufl_shape) if place else 0
        entries, array = dofmap.list[self._cells] * dofmap.bs + component, f.x.array
        return lambda: (basis * array[entries]).sum(axis=1)

    def share(self, t: float) -> float:
        """This rank's. The sum over all ranks is the value."""
        return float(self._values(np.full(len(self._cells), t)).sum()) / self._count
