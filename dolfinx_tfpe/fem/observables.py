"""The numbers that are recorded after every step."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Floats
from ..errors import InputError
from ..expressions.compiling import compile_form
from ..expressions.symbols import Expr, Parameter, Symbol, terminals
from ..fractional.ageing import mobile_share
from ..model.places import reads_table
from ..model.quantities import Mean, PointValue, Quantity, expression_of
from ..parallel import anywhere, total, user_code
from .assembler import Assembler
from .functionals import Functional, PointFunctional
from .integrals import group_of, integral_on, size_of
from .moments import Moments
from .nodes import add_ghosts
from .outputs import Column, Outputs, spread_column, value_column
from .points import Points
from .table_guard import TableGuard

# A squared error below this may have underflowed in part.
_TINY_SQUARE = 1e-250


class Observables:
    """The columns of `observables.csv`, and their values for a state of the system.

    Attributes:
        names: The columns of a row, starting with t.
        moments, of_balance: The names of the mass, means and variances, and the places of what
            the balance books.
        needs_w: Whether any of them depends on w.
        u: The solution that was last measured, with its ghost values.
        extremes: Its smallest and largest nodal values.
    """

    def __init__(self, assembler: Assembler, probes: Sequence[Any], end: float = 0) -> None:
        self._end = end
        self._assembler, self._cache = assembler, assembler.cache.section("observables")
        data, problem = assembler.data, assembler.problem
        space = assembler.densities.space
        self.u, self._w = fem.Function(space, name="u"), fem.Function(assembler.space, name="w")
        self._moments = Moments(space, data, self._cache)
        self._probes = Points.inside(space, probes, "probes")
        axes = "xyz"[: len(data.x)]
        self.moments = ["mass", *(f"{kind}_{x}" for x in axes for kind in ("mean", "var"))]
        self._of_probes = [f"probe_{i}" for i in range(len(probes))]
        self.names = ["t", *self.moments, "min", *self._of_probes]
        booked = [f"{kind}_{part.name}" for kind in ("outflow", "rate") for part in data.parts]
        booked += assembler.balance.removed
        self.of_balance = slice(len(self.names), len(self.names) + len(booked))
        self.names += booked
        if data.exact is not None:
            # Near a node the error vanishes, so its square needs a richer rule than the forms do.
            dx = data.dx(degree=max(data.dx.metadata()["quadrature_degree"], 2 * data.degree + 4))
            self._error_unit = Symbol(data.mesh, 1.0)
            self._error = compile_form(
                data.mesh, ((self.u - data.exact) * self._error_unit) ** 2 * dx
            )
            self.names.append("error_l2")
        self._own: dict[str, Functional] = {}
        self._of_w: list[int] = []
        self._guards: dict[int, TableGuard] = {}
        for name, functional in problem.functionals.items():
            self._own[name] = self._functional(functional, self._claim(name, "functionals"))
        for name, quantity in problem.observables.items():
            self._own[name] = self._quantity(quantity, self._claim(name, "observables"))
        self.needs_w = bool(self._of_w)
        self.extremes = (0.0, 0.0)

    def _claim(self, name: str, section: str) -> str:
        key = f"{section}.{name}"
        if name in self.names or not (isinstance(name, str) and name.strip()):
            reason = f"needs a name that no other observable has. Taken: {', '.join(self.names)}"
            raise InputError(reason, key)
        self.names.append(name)
        return key

    def _functional(self, functional: Any, key: str) -> Functional:
        data = self._assembler.data
        with user_code(data.mesh.comm, key):
            form = functional(self.u, data.x, data.t)
            form = form if isinstance(form, ufl.Form) else form * data.dx
        if form.arguments() or not form.integrals():
            raise InputError("must be a scalar that is not identically zero", key)
        for integral in form.integrals():
            data.register(key, integral.integrand())
        return self._integral(form, [self.u], key)

    def _integral(self, form: ufl.Form, fields: list[fem.Function], key: str) -> Functional:
        integral = Functional(self._assembler.data, form, fields, key, self._cache)
        integral.check_finite()
        return integral

    def _quantity(self, quantity: Quantity, key: str) -> Functional:
        data, u, w = self._assembler.data, self.u, self._w
        with user_code(data.mesh.comm, key):
            e = expression_of(
                quantity, key, data.parameters, x=data.x, t=data.t, u=u, w=w, flux=data.flux(w)
            )
        data.register(key, e)
        if any(function is w for function in terminals(e, fem.Function)):
            self._of_w.append(len(self._own))
        if isinstance(quantity, PointValue):
            value = PointFunctional(data, e, quantity.at, [u, w], key, self._cache)
            self._guard(key, e, np.atleast_1d(quantity.at))
            return value
        group = None if quantity.on is None else group_of(data, quantity.on, f"{key}.on")
        self._guard(key, e, group)
        if isinstance(quantity, Mean):
            size = self._volume() if group is None else size_of(data, group, f"{key}.on")
            if size == 0:
                raise InputError("lies at radius 0, which has no area to average over", f"{key}.on")
            e = e * Parameter(data.mesh, 1 / size)
        return self._integral(integral_on(data, e, group, f"{key}.on"), [u, w], key)

    def _guard(self, key: str, e: Expr, where: Any) -> None:
        if reads_table(e):
            self._guards[len(self._own)] = guard = TableGuard(self._assembler.data, key, e, where)
            guard.check_run(self._end)

    def _volume(self) -> float:
        return float(total(self._assembler.comm, self._moments.vectors[0].sum()))

    def load(self, u: Floats) -> None:
        self._assembler.densities.spread(u, self.u)

    def measure(
        self,
        t: float,
        u: Floats,
        outflow: Floats | None = None,
        rates: Floats | None = None,
        w: Floats | None = None,
    ) -> list[float]:
        """`outflow` and `rates` are by the balance's accounts. Without w, what needs it is NaN."""
        comm, data = self._assembler.comm, self._assembler.data
        count = self._assembler.balance.count
        outflow, rates = (np.zeros(count) if a is None else a for a in (outflow, rates))
        if self.needs_w and w is None and t == 0:
            w = self.w_at_start(u)
        self.load(u)
        if self.needs_w and w is not None:
            self._assembler.unknowns.spread(w, self._w)
        if self._own and self._assembler.problem.update:
            data.set_time(t)
        values, count = self.u.x.array, len(self._moments.vectors)
        probes: Any = self._probes.local_values(values) if len(self._probes.found) else []
        shares = [self._moments.vectors @ values, probes, [f.share(t) for f in self._own.values()]]
        sums = total(comm, np.concatenate(shares)).tolist()
        lowest, highest = total(
            comm, [values.min(initial=np.inf), -values.max(initial=-np.inf)], MPI.MIN
        )
        self.extremes = float(lowest), -float(highest)

        probes, own = sums[count : count + len(probes)], sums[count + len(probes) :]
        for place, guard in self._guards.items():
            if data.running and t > 0 and math.isnan(own[place]):
                guard.explain(t)
        for place in self._of_w if w is None else ():
            own[place] = math.nan
        row = [t, *self._moments.columns(sums[:count], values), self.extremes[0], *probes]
        row += self.balance_columns(outflow, rates)
        return row + ([] if data.exact is None else [self._error_l2(t)]) + own

    def balance_columns(self, outflow: Floats, rates: Floats) -> list[float]:
        """The entries `of_balance` in a row."""
        walls, left = len(self._assembler.data.parts), outflow.tolist()
        return [*left[:walls], *rates[:walls].tolist(), *left[walls:]]

    @property
    def linear(self) -> list[str]:
        """The columns that `outputs` can give. The balance gives outflows, rates and removals."""
        own = [name for name, functional in self._own.items() if functional.is_affine]
        return [*self.moments, *self._of_probes, *own]

    def outputs(self, names: Sequence[str], near: Floats | None = None) -> Outputs:
        """Some of the `linear` columns. Variances keep their digits for densities `near` this."""
        rows: dict[fem.Function, list[Floats]] = {self.u: [], self._w: []}

        def place(field: fem.Function, vector: Floats) -> int:
            rows[field].append(vector)
            return len(rows[field]) - 1

        wants_spreads = any(name in self.moments[1:] for name in names)
        centre = self._mean(near) if wants_spreads and near is not None else self._moments.centre
        moment = functools.cache(lambda row: place(self.u, moments()[row]))
        moments = functools.cache(lambda: self._moments.about(centre))
        columns: list[Column] = []
        for name in names:
            if name in self._own and self._own[name].is_affine:
                columns.append(self._affine_column(self._own[name], place))
            elif name in self._of_probes:
                columns.append(value_column(place(self.u, self._probe(name))))
            elif name == "mass":
                columns.append(value_column(moment(0)))
            else:
                axis, is_variance = divmod(self.moments.index(name) - 1, 2)
                places = [moment(0), *(moment(2 * axis + k) for k in range(1, 2 + is_variance))]
                columns.append(spread_column(centre[axis], *places))
        on_u, on_w = (self._on_unknowns(field, vectors) for field, vectors in rows.items())
        return Outputs(names, on_u, on_w, columns)

    def _affine_column(self, functional: Functional, place: Callable[..., int]) -> Column:
        constants = total(self._assembler.comm, [term.constant for term in functional.terms])
        places = [
            (index, field is self._w, place(field, vector))
            for index, term in enumerate(functional.terms)
            for field, vector in term.vectors.items()
        ]

        def column(times: Floats, *values: Floats) -> Floats:
            a = functional.factors(times)
            return a @ constants + sum(a[:, i] * values[is_w][:, row] for i, is_w, row in places)

        return column

    def gradients(self, t: float, u: Floats, w: Floats) -> tuple[list[str], Floats, Floats]:
        """The names of the moments, probes and the user's columns, and their slopes by u and w."""
        mass, *first_and_second = self._moments.about(self._mean(u))
        self._assembler.unknowns.spread(w, self._w)
        comm, values = self._assembler.comm, self.u.x.array
        size = float(total(comm, mass @ values)) or math.inf
        on_u = [mass]
        on_u += [(v - total(comm, v @ values) / size * mass) / size for v in first_and_second]
        on_u += map(self._probe, self._of_probes)
        on_w = [np.zeros(len(self._w.x.array))] * len(on_u)
        for functional in self._own.values():
            on_u.append(functional.gradient(self.u, t))
            on_w.append(functional.gradient(self._w, t))
        names = [*self.moments, *self._of_probes, *self._own]
        return names, self._on_unknowns(self.u, on_u), self._on_unknowns(self._w, on_w)

    def _mean(self, u: Floats) -> list[float]:
        """The centre of mass, or else of the mesh. It loads u."""
        self.load(u)
        sums = total(self._assembler.comm, self._moments.vectors @ self.u.x.array).tolist()
        mean = self._moments.columns(sums, self.u.x.array)[1::2]
        return mean if np.isfinite(mean).all() else self._moments.centre

    def _probe(self, name: str) -> Floats:
        return self._probes.vector(self._of_probes.index(name), len(self.u.x.array))

    def _on_unknowns(self, field: fem.Function, vectors: list[Floats]) -> Floats:
        """Rows on this rank's unknowns, from its shares of vectors on the field's dofs."""
        assembler = self._assembler
        target = assembler.densities if field is self.u else assembler.unknowns
        rows = [target.add_up(add_ghosts(field.function_space, v)) for v in vectors]
        copies = assembler.densities.count if field is self.u else 1
        return np.reshape(rows, (len(rows), copies * assembler.size))

    def w_at_start(self, u: Floats) -> Floats | None:
        """None where the memory makes it infinite, as a power law does, or media differ."""
        problem = self._assembler.problem
        if not anywhere(self._assembler.comm, u.any()):
            return np.zeros(self._assembler.size)
        share = (
            mobile_share(problem.kernel, problem.materials[0].age) if problem.kernel else math.inf
        )
        return share * u if math.isfinite(share) else None

    def _error_l2(self, t: float) -> float:
        data = self._assembler.data
        data.set_time(t)
        for unit in 1.0, 1 / _TINY_SQUARE:
            self._error_unit.value = unit
            square = abs(float(total(data.mesh.comm, fem.assemble_scalar(self._error))))
            if not square < _TINY_SQUARE:
                break
        # Some exact solutions, such as that of a point release, are singular at t = 0.
        if t > 0 and not math.isfinite(square):
            data.refuse_undefined("exact", t)
        return math.sqrt(square) / unit
