"""The user's observables as functionals of u and w. What is linear in them is a dot product."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from ..arrays import Floats
from ..errors import InputError
from ..expressions.program import Program
from ..expressions.separation import ONE, separate
from ..expressions.symbols import Expr, user_inputs
from ..expressions.time_functions import Factors
from ..meshes.cell_map import SLACK, centre
from ..model.cell_points import CellPoints, can_read
from ..model.data import Data
from ..parallel import anywhere, total
from .assembly_cache import AssemblyCache, digest
from .points import Points
from .quadrature import CompiledForm, SampledIntegral

_NONLINEAR = 2
_KEEP_THE_DEGREE = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Grad,
    classes.Conj,
    classes.Real,
)


class AffineTerm(NamedTuple):
    """An affine term of a functional: factor(t) · (constant + Σ vector · field).

    It is this rank's share, on its dofs and ghosts.
    """

    factor: Expr
    constant: float
    vectors: dict[fem.Function, Floats]


class Functional:
    """A scalar form in some fields, split into affine terms and a rest that is assembled anew.

    Args:
        fields: The Functions that the form is a function of.
        key: The observable's, for messages and for the cache.
    """

    def __init__(
        self,
        data: Data,
        form: ufl.Form,
        fields: Sequence[fem.Function],
        key: str,
        cache: AssemblyCache,
    ) -> None:
        self._data, self._form, self._fields = data, form, fields
        self._key, self._cache = key, cache
        self._point: list[float] = []
        self._slopes: dict[fem.Function, Any] = {}

    @functools.cached_property
    def _parts(self) -> tuple[list[tuple[Expr, ufl.Form]], ufl.Form]:
        """The affine forms with their factors, and the rest."""
        affine, rest = [], []
        for (a, _), b in (separate(self._form, False) if self._form.integrals() else {}).items():
            if a is not None and all(self._is_affine(i.integrand()) for i in b.integrals()):
                affine.append((a, b))
            else:
                times = ONE if a is None else a
                rest += [i.reconstruct(integrand=times * i.integrand()) for i in b.integrals()]
        return affine, ufl.Form(rest)

    def _is_affine(self, e: Expr) -> bool:
        is_fixed = all(any(f is field for field in self._fields) for f in user_inputs(e))
        return is_fixed and _degree(e, dict.fromkeys(self._fields, 1)) < _NONLINEAR

    @property
    def is_affine(self) -> bool:
        """Do the `terms` make up all of it?"""
        return not self._parts[1].integrals()

    @functools.cached_property
    def terms(self) -> list[AffineTerm]:
        return [self._term(index, *part) for index, part in enumerate(self._parts[0])]

    def _term(self, index: int, factor: Expr, form: ufl.Form) -> AffineTerm:
        # A form's signature does not say which of the fields it has.
        has = [any(c is field for c in form.coefficients()) for field in self._fields]
        fields = [field for field, is_in in zip(self._fields, has) if is_in]
        content = digest(form, has, self._point)
        packed = self._cache((self._key, index), content, lambda: self._packed(form, fields))
        vectors = np.split(packed[1:], np.cumsum([f.x.array.size for f in fields[:-1]], dtype=int))
        return AffineTerm(factor, packed[0], dict(zip(fields, vectors)))

    def _packed(self, form: ufl.Form, fields: list[fem.Function]) -> Floats:
        """The constant, followed by each field's vector."""
        at_zero = expand_derivatives(ufl.replace(form, dict.fromkeys(fields, ufl.zero())))
        constant = self._compiled(at_zero).scalar() if at_zero.integrals() else 0.0
        vectors = [self._vector(self._slope(form, field), field) for field in fields]
        return np.concatenate([[constant], *vectors])

    def check_finite(self) -> None:
        numbers: list[Any] = [x for _, c, vectors in self.terms for x in (c, *vectors.values())]
        if anywhere(self._data.mesh.comm, not all(np.isfinite(x).all() for x in numbers)):
            self._data.refuse_undefined(self._key, 0.0)

    @functools.cached_property
    def _factors(self) -> Factors | None:
        factors = [term.factor for term in self.terms]
        return None if all(a is ONE for a in factors) else Factors(factors)

    @functools.cached_property
    def _rest(self) -> CompiledForm | SampledIntegral:
        return self._compiled(self._parts[1])

    def factors(self, times: Floats) -> Floats:
        """Those of the `terms`, with shape (times, terms)."""
        if self._factors is None:
            return np.ones((len(times), len(self.terms)))
        return self._factors(times)

    def share(self, t: float) -> float:
        """This rank's share of the value, for the fields as they are."""
        sums = [c + sum(v @ f.x.array for f, v in vectors.items()) for _, c, vectors in self.terms]
        value = sum(sums) if self._factors is None else self.factors(np.array([t]))[0] @ sums
        if not self.is_affine:
            self._data.set_time(t)
            value += self._rest.scalar()
        return float(value)

    def gradient(self, field: fem.Function, t: float) -> Floats:
        """This rank's share of the derivative by a field's dofs, for the fields as they are."""
        vector = np.zeros(field.x.array.size)
        for a, term in zip(self.factors(np.array([t]))[0], self.terms):
            vector += a * term.vectors.get(field, 0)
        if not self.is_affine:
            if field not in self._slopes:
                self._slopes[field] = self._slope(self._parts[1], field)
            self._data.set_time(t)
            vector += self._vector(self._slopes[field], field)
        return vector

    def _slope(self, form: ufl.Form, field: fem.Function) -> Any:
        slope = expand_derivatives(ufl.derivative(form, field))
        return self._compiled(slope) if slope.integrals() else None

    def _vector(self, slope: CompiledForm | SampledIntegral | None, field: fem.Function) -> Floats:
        vector = np.zeros(field.x.array.size)
        if slope is not None:
            slope.add_to(vector)
        return vector

    def _compiled(self, form: ufl.Form) -> CompiledForm | SampledIntegral:
        return CompiledForm(self._data, form, self._fields)


class PointFunctional(Functional):
    """An expression at a point. Where cells meet it is their mean, since gradients jump there."""

    def __init__(
        self,
        data: Data,
        e: Expr,
        point: Any,
        fields: Sequence[fem.Function],
        key: str,
        cache: AssemblyCache,
    ) -> None:
        mesh, program = data.mesh, Program([e])
        super().__init__(data, e * ufl.dx(mesh), fields, key, cache)
        self._point = np.ravel(point).tolist()
        sites = Points.inside(fields[0].function_space, [point], f"{key}.at").sites
        if not all(map(can_read, program.unknowns)):
            raise InputError("has a term that cannot be evaluated at a point", key)
        X = sites.reference[:, None]
        points = CellPoints(mesh, sites.cells, X)
        if any(isinstance(u.expression, classes.Grad) for u in program.unknowns):
            # Each cell's gradient needs the coefficient on that cell's side of a jump.
            inner = CellPoints(mesh, sites.cells, X + SLACK * (centre(mesh.basix_cell()) - X))
            points.x, points.jacobians = inner.x, inner.jacobians
        self._quadrature = [(points, 1 / total(mesh.comm, len(sites.cells)))]
        self._whole = SampledIntegral(data, program, lambda: self._quadrature)

    def share(self, t: float) -> float:
        self._data.t.value = t
        return self._whole.scalar()

    def _compiled(self, form: ufl.Form) -> SampledIntegral:
        e = sum(integral.integrand() for integral in form.integrals())
        return SampledIntegral(self._data, Program([e]), lambda: self._quadrature)


def _degree(e: Expr, known: dict[Expr, int]) -> int:
    """As a polynomial in the fields, of which `known` holds the 1s."""
    if e not in known:
        degrees = [_degree(operand, known) for operand in e.ufl_operands] or [0]
        if isinstance(e, classes.Product):
            known[e] = sum(degrees)
        elif isinstance(e, classes.Division):
            known[e] = degrees[0] + _NONLINEAR * degrees[1]
        elif isinstance(e, classes.Conditional):
            known[e] = max(_NONLINEAR * degrees[0], *degrees[1:])
        else:
            known[e] = max(degrees) * (1 if isinstance(e, _KEEP_THE_DEGREE) else _NONLINEAR)
    return min(known[e], _NONLINEAR)
