"""The integral of an expression in u and w. What is linear in them costs a dot product."""

import functools
from collections.abc import Sequence
from contextlib import suppress

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from ..arrays import Floats
from ..errors import InputError
from ..expressions.compiling import compile_form
from ..expressions.separation import ONE, separate
from ..expressions.symbols import Expr, Parameter, terminals, user_inputs
from ..expressions.time_functions import Factors
from ..meshes.groups import CellGroup, FacetGroup, Group, by_label
from ..model.boundaries import check_on_boundary
from ..model.data import Data
from ..model.measures import WeightedMeasure
from ..parallel import anywhere, total
from .assembly_cache import AssemblyCache, digest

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


class Integrated:
    """Σ_q a_q(t) (c_q + vectors that multiply the fields), and forms for what is left.

    Args:
        fields: The Functions that the form is a function of. They must be zero for now.
    """

    def __init__(
        self,
        data: Data,
        form: ufl.Form,
        fields: Sequence[fem.Function],
        key: str,
        cache: AssemblyCache,
    ) -> None:
        self._data, self._fields, self._key = data, fields, key
        self._linear: list[tuple[float, list[tuple[Floats, Floats]]]] = []
        factors: list[Expr | None] = []
        rest = []
        for (a, _), b in (separate(form, False) if form.integrals() else {}).items():
            if a is not None and all(self._is_affine(i.integrand()) for i in b.integrals()):
                # A form's signature does not say which of the fields it has.
                content = digest(b, [any(c is f for c in b.coefficients()) for f in fields])
                packed = cache((key, len(factors)), content, functools.partial(self._assemble, b))
                pairs = zip(np.split(packed[1:], len(fields)), (f.x.array for f in fields))
                self._linear.append((packed[0], [pair for pair in pairs if pair[0].any()]))
                factors.append(a)
            else:
                times = ONE if a is None else a
                rest += [i.reconstruct(integrand=times * i.integrand()) for i in b.integrals()]
        self._factors = None if all(a is ONE for a in factors) else Factors(factors)
        self._rest = compile_form(data.mesh, ufl.Form(rest)) if rest else None

    def _is_affine(self, e: Expr) -> bool:
        is_fixed = all(any(f is field for field in self._fields) for f in user_inputs(e))
        return is_fixed and _degree(e, dict.fromkeys(self._fields, 1)) < _NONLINEAR

    def _assemble(self, form: ufl.Form) -> Floats:
        """The constant, followed by each field's vector."""
        mesh, packed = self._data.mesh, np.zeros(1 + sum(f.x.array.size for f in self._fields))
        at_zero = expand_derivatives(ufl.replace(form, dict.fromkeys(self._fields, ufl.zero())))
        if at_zero.integrals():
            packed[0] = fem.assemble_scalar(compile_form(mesh, form))
        for field, vector in zip(self._fields, np.split(packed[1:], len(self._fields))):
            slope = expand_derivatives(ufl.derivative(form, field))
            if slope.integrals():
                fem.assemble_vector(vector, compile_form(mesh, slope))
        if anywhere(mesh.comm, not np.isfinite(packed).all()):
            self._data.refuse_undefined(self._key, 0.0)
        return packed

    def share(self, t: float) -> float:
        """This rank's. The sum over all ranks is the value."""
        terms = [c + sum(vector @ values for vector, values in pairs) for c, pairs in self._linear]
        value = sum(terms) if self._factors is None else self._factors(np.array([t]))[0] @ terms
        if self._rest is not None:
            self._data.set_time(t)
            value += fem.assemble_scalar(self._rest)
        return float(value)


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


def uses(e: Expr, field: fem.Function) -> bool:
    return any(function is field for function in terminals(e, fem.Function))


def measure_on(data: Data, group: CellGroup | FacetGroup | None, key: str) -> ufl.Measure:
    """Over all of a region or a boundary, even where it overlaps others."""
    if group is None:
        return data.dx
    mesh, dimension = data.mesh, data.mesh.topology.dim
    if isinstance(group, CellGroup):
        if not anywhere(mesh.comm, len(group.cells) > 0):
            raise InputError(f"'{group.name}' has no cells in the mesh", key)
        kind, entities = "dx", group.cells
    else:
        check_on_boundary(mesh, group, key)
        kind, entities, dimension = "ds", group.facets, dimension - 1
    tags = dolfinx.mesh.meshtags(mesh, dimension, np.unique(entities).astype(np.int32), 1)
    rule = data.dx.metadata()
    return WeightedMeasure(data.volume, kind, mesh, 1, metadata=rule, subdomain_data=tags)


def group_of(data: Data, label: str | int, key: str) -> CellGroup | FacetGroup:
    """A mesh file numbers regions and boundaries apart, so a label may need to say which it is."""
    names = {group.name for group in data.facet_groups}
    walls = [*data.facet_groups, *(part for part in data.parts if part.name not in names)]
    table, dot, rest = str(label).strip().partition(".")
    both: list[CellGroup | FacetGroup] = [*data.regions.groups, *walls]
    if dot and all(label != group.name for group in both):
        if table.lower() in ("regions", "region"):
            return data.regions.find(rest, key)
        if table.lower() == "boundary":
            return by_label(rest, walls, key, mesh=data.mesh)
    if _fits(label, data.regions.groups) and _fits(label, walls):
        cure = f'write "regions.{label}" or "boundary.{label}"'
        raise InputError(f"'{label}' is both a region and a boundary: {cure}", key)
    return by_label(label, both, key, kind="region or boundary")


def _fits(label: str | int, groups: Sequence[Group]) -> bool:
    with suppress(InputError):
        return bool(by_label(label, groups, ""))
    return False


def size_of(data: Data, measure: ufl.Measure) -> float:
    form = compile_form(data.mesh, Parameter(data.mesh, 1.0) * measure)
    return float(total(data.mesh.comm, fem.assemble_scalar(form)))
