"""The user's data as UFL expressions in x and a symbolic time."""

import inspect
import numbers
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.classes import Tanh, Zero
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import InputError, SolverError, finite_number
from ..parallel import total, user_code
from ..symbolic.compiling import compile_form
from ..symbolic.switches import Switches, find_switches
from ..symbolic.symbols import Clock, Expr, MittagLeffler, Parameter, depends_on_space, terminals
from ..symbolic.time_functions import Factors, is_factor
from .boundaries import Condition, divide_boundary
from .measures import BoundaryMeasure
from .statement import Statement

Shape = tuple[int, ...]


class Data:
    """What a weak form is written in.

    Attributes:
        mesh, degree: The mesh and the polynomial degree.
        x, t: Position and time.
        force, diffusivity, friction, source, flux_source: F, κ, μ, g and g*.
        dx, ds, dS: Measures for cells, the boundary and interior facets. `ds("left")` is one
            boundary, by the name or number that a condition would use.
    """

    def __init__(self, problem: Statement) -> None:
        self.mesh = mesh = problem.mesh
        self.degree = problem.degree
        self.x = ufl.SpatialCoordinate(mesh)
        self.t = Clock(mesh)
        self.named: dict[str, Expr] = {}
        self._functions_of_time: list[tuple[MittagLeffler, Factors]] = []
        self._update = problem.update
        self.running = False
        vector, matrix = self.x.ufl_shape, self.x.ufl_shape * 2

        self.potential = self.add("potential", problem.potential)
        self.force = self.add("force", problem.force, vector)
        if depends_on_space(self.potential):
            self.force = self.named["potential"] = _force_of(self.potential)
        self.diffusivity = self.add("diffusivity", problem.diffusivity, (), matrix)
        self.friction = self.add("friction", problem.friction)
        self.source = self.add("source", problem.source)
        self.flux_source = self.add("flux_source", problem.flux_source, vector)
        self.exact = None if problem.exact is None else self.add("exact", problem.exact)

        self.parts = divide_boundary(mesh, problem.boundary, problem.facets)
        self.part_data = []
        for part in self.parts:
            datum = getattr(part.condition, fields(part.condition)[0].name)
            is_zero = isinstance(datum, numbers.Real) and datum == 0
            self.part_data.append(self.add(f"boundary.{part.name}", None if is_zero else datum))

        # One rule for every integral, so that splitting a form cannot change its value.
        rule = {"quadrature_degree": problem.quadrature_degree or 2 * problem.degree + 3}
        self.dx = ufl.Measure("dx", mesh, metadata=rule)
        self.ds = BoundaryMeasure(mesh, self.parts, rule)
        self.dS = ufl.Measure("dS", mesh, metadata=rule)

    def boundaries(self, kind: type[Condition]) -> list[tuple[Expr, ufl.Measure]]:
        """The datum and the measure of each boundary whose condition is of this kind."""
        return [
            (datum, self.ds.part(index))
            for index, (part, datum) in enumerate(zip(self.parts, self.part_data))
            if isinstance(part.condition, kind)
        ]

    def add(self, key: str, given: Any, *shapes: Shape) -> Expr:
        """Turn a number, callable, Function or list of them into an expression. None is zero."""
        shapes = shapes or ((),)
        if given is None:
            return ufl.zero(*shapes[0])
        with user_code(self.mesh.comm, key):
            e = self._as_ufl(key, given)
        if e.ufl_shape == (1,) and shapes[0] == ():
            e = e[0]
        elif e.ufl_shape == () and shapes[0] == (1,):
            e = ufl.as_vector([e])
        elif isinstance(given, numbers.Real) and given == 0 and shapes[0]:
            e = ufl.zero(*shapes[0])
        if e.ufl_shape not in shapes:
            wanted = " or ".join(map(_describe, shapes))
            reason = f"must be {wanted} in {len(self.x)}D, not {_describe(e.ufl_shape)}"
            raise InputError(reason, key)
        domain = self.mesh.ufl_domain()
        if any(u.function_space.mesh.ufl_domain() != domain for u in terminals(e, fem.Function)):
            raise InputError("is a Function on another mesh: interpolate it to this one", key)
        self.register(key, e)
        return e

    def register(self, key: str, e: Expr) -> None:
        self.named[key] = e
        for function in terminals(e, MittagLeffler):
            if not is_factor(function.argument):
                raise InputError("mittag_leffler needs a scalar function of t", key)
            self._functions_of_time.append((function, Factors([function])))

    def _as_ufl(self, key: str, given: Any) -> Expr:
        if isinstance(given, Expr):
            return given
        if callable(given):
            return self._as_ufl(key, given(*_arguments(given, self.x, self.t)))
        if isinstance(given, list | tuple) or np.ndim(given) > 0:
            return ufl.as_tensor([self._as_ufl(key, entry) for entry in given])
        return Parameter(self.mesh, finite_number(given, key))

    def switches(self, end: float) -> Switches:
        medium = [self.force, self.diffusivity, self.friction]
        return find_switches([*medium, self.source, self.flux_source, *self.part_data], end)

    def set_time(self, t: float) -> None:
        self.t.value = t
        if self._update is not None:
            with user_code(self.mesh.comm, "update", t):
                self._update(t)
        for function, values in self._functions_of_time:
            function.value = values(np.array([t]))[0, 0]

    def fail(self, key: str | None, reason: str, t: float) -> NoReturn:
        """Bad data are bad input while setting up, and a failed run later."""
        if not self.running:
            raise InputError(reason, key)
        raise SolverError(f"at t = {t:.6g}, {key or 'the form'} {reason}")

    def integrate(self, key: str, function: Callable[[Expr], Expr], t: float) -> float:
        """∫ function(datum) where the datum lives. It compiles, so keep it for diagnosis."""
        measures = {f"boundary.{part.name}": self.ds.part(i) for i, part in enumerate(self.parts)}
        form = compile_form(self.mesh, function(self.named[key]) * measures.get(key, self.dx))
        self.set_time(t)
        return float(total(self.mesh.comm, fem.assemble_scalar(form)))

    def blame(self, keys: list[str], t: float) -> str | None:
        """Which of these data is not finite at time t?"""
        sizes = ((key, self.integrate(key, lambda e: ufl.inner(e, e), t)) for key in keys)
        return next((key for key, size in sizes if not np.isfinite(size)), None)

    def is_negative(self, key: str, t: float) -> bool:
        """Is the datum below zero anywhere?"""
        return self.integrate(key, lambda e: ufl.min_value(e, 0), t) < 0

    def given(self, *wanted: str | type[Condition]) -> list[str]:
        """The keys of those data, or boundaries of those kinds, that are not zero."""
        keys = [key for key in wanted if isinstance(key, str)]
        keys += [f"boundary.{part.name}" for part in self.parts if type(part.condition) in wanted]
        return [key for key in keys if not isinstance(self.named.get(key), Zero | None)]


def _force_of(potential: Expr) -> Expr:
    if any(u.ufl_element().discontinuous for u in terminals(potential, fem.Function)):
        reason = "must be a continuous Function, since the force −∇V would miss its jumps"
        raise InputError(reason, "potential")
    # UFL's derivative of tanh overflows far from a steep step.
    capped = {
        node: ufl.tanh(ufl.max_value(ufl.min_value(node.ufl_operands[0], 40), -40))
        for node in unique_pre_traversal(potential)
        if isinstance(node, Tanh)
    }
    return expand_derivatives(-ufl.grad(ufl.replace(potential, capped) if capped else potential))


def _arguments(function: Any, x: Expr, t: Expr) -> tuple[Expr, ...]:
    """Both, unless it takes one argument: t if its name says so, and otherwise x."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:
        return x, t
    required = [p for p in parameters.values() if p.default is p.empty]
    if len(required) != 1 or required[0].kind is required[0].VAR_POSITIONAL:
        return x, t
    if required[0].name in ("t", "time"):
        return (t,)
    return (x, t) if "t" in parameters else (x,)


def _describe(shape: Shape) -> str:
    if len(shape) == 1:
        return f"a list of length {shape[0]}"
    return f"a {' × '.join(map(str, shape))} matrix" if shape else "a single value"
