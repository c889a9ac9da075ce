"""The numbers that are recorded after every step."""

import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Floats
from ..errors import InputError
from ..expressions.compiling import compile_form
from ..expressions.symbols import Expr, Parameter, Symbol
from ..model.places import reads_table
from ..model.quantities import Mean, PointValue, Quantity, expression_of
from ..parallel import anywhere, total, user_code
from .assembler import Assembler
from .integrals import Integrated, group_of, measure_on, size_of, uses
from .moments import Moments
from .point_values import ValueAt
from .points import Points
from .table_guard import TableGuard

# A squared error below this may have underflowed in part.
_TINY_SQUARE = 1e-250


class Observables:
    """
    Attributes:
        names: The columns of a row, starting with t.
        needs_w: Whether any of them depends on w.
        u: The solution that was last measured, with its ghost values.
        extremes: Its smallest and largest nodal values.
    """

    def __init__(self, assembler: Assembler, probes: Sequence[Any], end: float = 0) -> None:
        self._end = end
        self._assembler, self._cache = assembler, assembler.cache.section("observables")
        data, problem = assembler.data, assembler.problem
        self.u, self._w = (fem.Function(assembler.space, name=name) for name in "uw")
        self._moments = Moments(assembler.space, data, self._cache)
        self._probes = Points.inside(assembler.space, probes, "probes")
        axes = "xyz"[: len(data.x)]
        self.names = [
            "t",
            "mass",
            *(f"{kind}_{x}" for x in axes for kind in ("mean", "var")),
            "min",
        ]
        self.names += [f"probe_{i}" for i in range(len(probes))]
        self.names += [f"{kind}_{part.name}" for kind in ("outflow", "rate") for part in data.parts]
        self.names += assembler.balance.removed
        if data.exact is not None:
            # Near a node the error vanishes, so its square needs a richer rule than the forms do.
            dx = data.dx(degree=max(data.dx.metadata()["quadrature_degree"], 2 * data.degree + 4))
            self._error_unit = Symbol(data.mesh, 1.0)
            self._error = compile_form(
                data.mesh, ((self.u - data.exact) * self._error_unit) ** 2 * dx
            )
            self.names.append("error_l2")
        self._own: list[Integrated | ValueAt] = []
        self._of_w: list[int] = []
        self._guards: dict[int, TableGuard] = {}
        for name, functional in problem.functionals.items():
            self._own.append(self._functional(functional, self._claim(name, "functionals")))
        for name, quantity in problem.observables.items():
            self._own.append(self._quantity(quantity, self._claim(name, "observables")))
        self.needs_w = bool(self._of_w)
        self.extremes = (0.0, 0.0)

    def _claim(self, name: str, section: str) -> str:
        key = f"{section}.{name}"
        if name in self.names or not (isinstance(name, str) and name.strip()):
            reason = f"needs a name that no other observable has. Taken: {', '.join(self.names)}"
            raise InputError(reason, key)
        self.names.append(name)
        return key

    def _functional(self, functional: Any, key: str) -> Integrated:
        data = self._assembler.data
        with user_code(data.mesh.comm, key):
            form = functional(self.u, data.x, data.t)
            form = form if isinstance(form, ufl.Form) else form * data.dx
        if form.arguments() or not form.integrals():
            raise InputError("must be a scalar that is not identically zero", key)
        for integral in form.integrals():
            data.register(key, integral.integrand())
        return Integrated(data, form, [self.u], key, self._cache)

    def _quantity(self, quantity: Quantity, key: str) -> Integrated | ValueAt:
        data, u, w = self._assembler.data, self.u, self._w
        with user_code(data.mesh.comm, key):
            e = expression_of(quantity, key, x=data.x, t=data.t, u=u, w=w, flux=data.flux(w))
        data.register(key, e)
        if uses(e, w):
            self._of_w.append(len(self._own))
        if isinstance(quantity, PointValue):
            value = ValueAt(self._assembler.space, e, quantity.at, key)
            self._guard(key, e, np.atleast_1d(quantity.at))
            return value
        group = None if quantity.on is None else group_of(data, quantity.on, f"{key}.on")
        measure = measure_on(data, group, f"{key}.on")
        self._guard(key, e, group)
        if isinstance(quantity, Mean):
            size = self._volume() if quantity.on is None else size_of(data, measure)
            if size == 0:
                raise InputError("lies at radius 0, which has no area to average over", f"{key}.on")
            e = e * Parameter(data.mesh, 1 / size)
        return Integrated(data, e * measure, [u, w], key, self._cache)

    def _guard(self, key: str, e: Expr, where: Any) -> None:
        if reads_table(e):
            self._guards[len(self._own)] = guard = TableGuard(self._assembler.data, key, e, where)
            guard.check_run(self._end)

    def _volume(self) -> float:
        return float(total(self._assembler.comm, self._moments.vectors[0].sum()))

    def load(self, u: Floats) -> None:
        self._assembler.unknowns.spread(u, self.u)

    def measure(
        self,
        t: float,
        u: Floats,
        outflow: Floats | None = None,
        rates: Floats | None = None,
        w: Floats | None = None,
    ) -> list[float]:
        """`outflow` and `rates` are by the ledger's accounts. Without w, what needs it is NaN."""
        comm, data, count = (
            self._assembler.comm,
            self._assembler.data,
            self._assembler.balance.count,
        )
        outflow, rates = (np.zeros(count) if a is None else a for a in (outflow, rates))
        if self.needs_w and w is None and t == 0:
            w = self._w_at_start(u)
        self.load(u)
        if self.needs_w and w is not None:
            self._assembler.unknowns.spread(w, self._w)
        if self._own and self._assembler.problem.update:
            data.set_time(t)
        values, count = self.u.x.array, len(self._moments.vectors)
        probes: Any = self._probes.local_values(values) if len(self._probes.found) else []
        shares = [self._moments.vectors @ values, probes, [own.share(t) for own in self._own]]
        sums = total(comm, np.concatenate(shares)).tolist()
        lowest, highest = total(comm, [u.min(initial=np.inf), -u.max(initial=-np.inf)], MPI.MIN)
        self.extremes = float(lowest), -float(highest)

        probes, own = sums[count : count + len(probes)], sums[count + len(probes) :]
        for place, guard in self._guards.items():
            if data.running and t > 0 and math.isnan(own[place]):
                guard.explain(t)
        for place in self._of_w if w is None else ():
            own[place] = math.nan
        walls, left = len(data.parts), outflow.tolist()
        row = [t, *self._moments.columns(sums[:count], values), self.extremes[0], *probes]
        row += [*left[:walls], *rates[:walls].tolist(), *left[walls:]]
        return row + ([] if data.exact is None else [self._error_l2(t)]) + own

    def _w_at_start(self, u: Floats) -> Floats | None:
        """None where the memory makes it infinite, as a power law does."""
        share = self._assembler.problem.kernel.at_start
        if math.isfinite(share):
            return share * u
        return None if anywhere(self._assembler.comm, u.any()) else u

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
