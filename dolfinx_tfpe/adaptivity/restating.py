"""States a problem again, on a refined mesh or in another degree."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import GeometricQuantity
from ufl.domain import extract_domains

from ..errors import InputError
from ..expressions.formulas.formula import Formula
from ..expressions.symbols import Expr, MittagLeffler, terminals
from ..fem.assembler import Assembler
from ..fem.initial import initial_vector
from ..fem.transfer import Transfer, can_transfer
from ..meshes.bisection import can_bisect
from ..meshes.nested import Nested
from ..model.conditions import Condition
from ..model.data import Data
from ..model.forms import WeakForm
from ..model.problem import Problem
from ..model.quantities import Quantity
from ..model.starts import Dirac, Nodal, Random
from ..parallel import anywhere, user_code

_DATA = """alpha decay initial force potential diffusivity friction reaction source flux_source
    exact boundary regions observables functionals""".split()  # noqa: SIM905


def first_mesh(problem: Problem) -> Nested:
    data = problem._data
    return Nested.first(problem.mesh, data.facet_groups, data.regions.of_mesh, data.periodic_axes)


def with_start_as_function(problem: Problem) -> Problem:
    """Values at the nodes of one space say nothing of those of another."""
    if not isinstance(problem.initial, Nodal | Random):
        return problem
    assembler, u = Assembler(problem), fem.Function(problem.space)
    assembler.unknowns.spread(initial_vector(assembler), u)
    assembler.destroy()
    return replace(problem, initial=u)


class Restated:
    """A problem stated again on a refined mesh, or in another degree.

    `problem` is the original on `nested`, whose first mesh must be the original's.
    The user's Functions and Constants get copies there, which `refresh` brings up to date.
    """

    def __init__(self, original: Problem, nested: Nested, degree: int, **changes: Any) -> None:
        self._original, self._nested = original, nested
        self._copies: dict[Any, Any] = {}
        self._transfers: dict[fem.Function, tuple[Transfer, np.ndarray]] = {}
        if degree != original.degree:
            changes["degree"] = degree
            if original.quadrature_degree:
                changes["quadrature_degree"] = original.quadrature_degree + 2 * (
                    degree - original.degree
                )
        if nested.given is None:
            data = {key: changes.get(key, getattr(original, key)) for key in _DATA}
            changes |= {key: self._moved(key, datum) for key, datum in data.items()}
            changes |= {"mesh": nested.mesh, "facets": None, "cell_groups": None}
            changes["update"] = original.update and self._update
        self.problem = replace(original, **changes) if changes else original
        if nested.given is None and original.form is not WeakForm:
            self._check_form()

    def _update(self, t: float) -> None:
        assert self._original.update is not None
        self._original.update(t)
        self.refresh()

    def refresh(self) -> None:
        for old, new in self._copies.items():
            if isinstance(old, fem.Function):
                transfer, seen = self._transfers[old]
                if anywhere(self._nested.comm, not np.array_equal(seen, old.x.array)):
                    seen[:] = old.x.array
                    transfer(old, new)
            elif isinstance(old, fem.Constant) and not isinstance(old, MittagLeffler):
                new.value = old.value

    def _moved(self, key: str, given: Any) -> Any:
        if isinstance(given, Expr):
            return self._expression(key, given)
        if isinstance(given, ufl.Form):
            return ufl.Form([self._integral(key, integral) for integral in given.integrals()])
        if isinstance(given, Mapping):
            return {name: self._moved(f"{key}.{name}", entry) for name, entry in given.items()}
        if isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object):
            return [self._moved(key, entry) for entry in given]
        if isinstance(given, Condition | Quantity | Dirac) and is_dataclass(given):
            entries = {f.name: self._moved(key, getattr(given, f.name)) for f in fields(given)}
            return replace(given, **entries)
        if callable(given) and not key.endswith(".memory") and not isinstance(given, Formula):
            return self._function(key, given)
        return given

    def _function(self, key: str, given: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(given)
        def moved(*arguments: Any, **named: Any) -> Any:
            return self._moved(key, given(*arguments, **named))

        return moved

    def _integral(self, key: str, integral: ufl.Integral) -> ufl.Integral:
        if integral.subdomain_data() is not None:
            reason = "uses tags of the first mesh. Pass them as `facets` or `cell_groups`, and "
            raise InputError(reason + "use `observables`, or do without mesh_tolerance.", key)
        integrand = self._expression(key, integral.integrand())
        return integral.reconstruct(integrand=integrand, domain=self._nested.mesh.ufl_domain())

    def _expression(self, key: str, e: Expr) -> Expr:
        bound = terminals(e, (fem.Function, fem.Constant, GeometricQuantity))
        for old in filter(self._is_left_behind, bound):
            if old not in self._copies:
                self._copies[old] = self._copy(key, old)
        copies = {old: self._copies[old] for old in bound if old in self._copies}
        return ufl.replace(e, copies) if copies else e

    def _is_left_behind(self, terminal: Any) -> bool:
        if isinstance(terminal, MittagLeffler):
            return any(map(self._is_left_behind, terminals(terminal.argument, fem.Constant)))
        return self._original.mesh.ufl_domain() in terminal.ufl_domains()

    def _copy(self, key: str, old: Any) -> Any:
        mesh = self._nested.mesh
        if isinstance(old, GeometricQuantity):
            return type(old)(mesh.ufl_domain())
        if isinstance(old, MittagLeffler):
            return MittagLeffler(mesh, old.order, self._expression(key, old.argument))
        if isinstance(old, fem.Constant):
            return fem.Constant(mesh, np.array(old.value))
        if not (can_transfer(old.function_space) and can_bisect(self._nested.whole)):
            raise InputError(
                "is a Function that cannot be carried to a refined mesh: that takes Lagrange or DG "
                "elements on simplices. Interpolate it to those, or give a formula.",
                key,
            )
        space = fem.functionspace(mesh, old.ufl_element())
        transfer = Transfer(old.function_space, space, self._nested.origins)
        self._transfers[old] = transfer, old.x.array.copy()
        return transfer(old)

    def _check_form(self) -> None:
        problem, first = self.problem, self._original.mesh.ufl_domain()
        u, v = ufl.TrialFunction(problem.space), ufl.TestFunction(problem.space)
        with user_code(problem.mesh.comm, "form"):
            form = problem.form(Data(problem._data))
            integrals = (
                form.mass(u, v) + form.operator(u, v) + form.reaction(u, v) + form.load(v)
            ).integrals()
        for integral in integrals:
            if first in (integral.ufl_domain(), *extract_domains(integral.integrand())):
                reason = "uses the first mesh, or a Function or Constant on it. Build it from "
                raise InputError(
                    reason + "`self.data` alone, or do without mesh_tolerance.", "form"
                )
