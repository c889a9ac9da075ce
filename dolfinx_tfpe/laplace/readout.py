"""From the coefficients of a reduced model to the columns that are wanted."""

import numpy as np

from ..arrays import Floats
from ..fem.points import Points
from ..fem.system import SemidiscreteSystem
from ..parallel import total
from ..reduced.model import ReducedModel
from .request import CurveRequest


class Readout:
    """Linear functionals of the solution, the rows, and the curves that their values make.

    The rows are those on u, those on w, and the accounts of the balance that are wanted. A column
    that is not linear in u and w, or the density at points, needs all the coefficients as rows.
    """

    def __init__(self, system: SemidiscreteSystem, request: CurveRequest) -> None:
        self._system, self.request = system, request
        observables, parts = system.observables, system.data.parts
        request.check_columns(observables.names)
        names = [*(f"outflow_{part.name}" for part in parts), *system.balance.removed]
        booked = {name: (account, True) for account, name in enumerate(names)}
        booked |= {f"rate_{part.name}": (account, False) for account, part in enumerate(parts)}
        wanted = list(dict.fromkeys(request.columns))
        self._booked = {name: booked[name] for name in wanted if name in booked}
        linear = [name for name in wanted if name in observables.linear]
        self._outputs = observables.outputs(linear, near=system.initial)
        self._measured = [name for name in wanted if name not in (*linear, *booked)]
        self._points = None
        if request.points is not None:
            self._points = Points(observables.u.function_space, request.points)
        self.has_coefficients = bool(self._measured) or self._points is not None
        self._is_later = request.times > 0
        self.times = request.times[self._is_later]

    def project(self, model: ReducedModel, factors: Floats) -> None:
        """Take the rows to the model's basis as it is now. `factors` are those of B's parts.

        A row's transform is on_u · û + on_w · ŵ + on_gain · Φ ŵ + what the input itself books.
        If it `is_integrated`, that is divided by s.
        """
        self._basis, outputs, system = model.basis, self._outputs, self._system
        self.accounts = accounts = [account for account, _ in self._booked.values()]
        all_u = all_w = np.eye(model.basis.count)[: None if self.has_coefficients else 0]
        all_w = all_w[: None if self._measured and system.observables.needs_w else 0]
        on_u, on_w = model.outputs(outputs.on_u), model.outputs(outputs.on_w)
        ends = np.cumsum([0, *map(len, (on_u, on_w, all_u, all_w, accounts))])
        self._parts = of_u, of_w, u, w, self.booked = list(map(slice, ends[:-1], ends[1:]))
        self.on_u, self.on_w, self.on_gain = np.zeros((3, ends[-1], model.basis.count))
        self.on_u[of_u], self.on_w[of_w], self.on_u[u], self.on_w[w] = on_u, on_w, all_u, all_w
        booked = model.booked[:, :, accounts]
        self.on_gain[self.booked] = booked[0].T
        self.on_w[self.booked] = np.tensordot(factors, booked[1:], 1).T
        if system.decay:
            is_decay = np.equal(accounts, system.balance.count - 1)
            self.on_u[self.booked] = system.decay * np.outer(is_decay, model.masses)
        self.is_integrated = np.zeros(ends[-1], dtype=bool)
        self.is_integrated[self.booked] = [is_sum for _, is_sum in self._booked.values()]
        if self._points is not None:
            self._at_points = np.array([self._density(v) for v in model.basis.vectors])
            self._at_points = self._at_points.reshape(-1, len(self._is_later))[:, self._is_later].T

    def fields(self, values: Floats) -> Floats:
        """The nodal u for each row of values. The readout must have the coefficients."""
        return values[:, self._parts[2]] @ self._basis.vectors

    def table(self, values: Floats) -> Floats:
        """The curves at all the times, from the rows' values with shape (times after 0, rows)."""
        names, observables = self.request.names, self._system.observables
        table = np.empty((len(names), len(self._is_later)))
        table[:, self._is_later] = self._curves(values)
        if not self._is_later.all():
            start = dict(zip(observables.names, observables.measure(0.0, self._system.initial)))
            for row, name in zip(table, self.request.columns):
                row[~self._is_later] = start[name]
        if self._points is not None:
            table[-1, ~self._is_later] = self._density(self._system.initial)[~self._is_later]
            table[-1, ~self._points.found] = np.nan
        return table

    def errors(self, values: Floats, table: Floats, sizes: Floats) -> Floats:
        """What errors of these sizes in the rows' values may do to the table."""
        of_u, of_w, u, w, booked = self._parts
        found = dict(zip(self._booked, sizes[:, booked].T))
        linear, changes = self._linear(values), np.zeros((len(values), len(self._outputs.names)))
        for row in range(of_u.start, of_w.stop):
            moved = values[:, : of_w.stop].copy()
            moved[:, row] += sizes[:, row]
            changes += abs(self._linear(moved) - linear)
        found |= dict(zip(self._outputs.names, changes.T))
        if self._measured:
            # The signs of the errors are not known, so two sets of them are tried.
            signs = np.ones((2, values.shape[1]))
            signs[1, u.start + 1 : w.stop : 2] = -1
            best = [table[self.request.names.index(c), self._is_later] for c in self._measured]
            tried = [abs(self._measure(values + own * sizes).T - best) for own in signs]
            found |= dict(zip(self._measured, sum(tried)))
        rows = [found[name] for name in self.request.columns]
        if self._points is not None:
            rows.append((abs(self._at_points) * sizes[:, u]).sum(axis=1))
        errors = np.zeros(table.shape)
        errors[:, self._is_later] = rows
        return np.where(np.isnan(table), 0.0, errors)

    def _curves(self, values: Floats) -> list[Floats]:
        found = dict(zip(self._booked, values[:, self.booked].T))
        found |= dict(zip(self._outputs.names, self._linear(values).T))
        if self._measured:
            found |= dict(zip(self._measured, self._measure(values).T))
        rows = [found[name] for name in self.request.columns]
        if self._points is not None:
            rows.append((self._at_points * values[:, self._parts[2]]).sum(axis=1))
        return rows

    def _linear(self, values: Floats) -> Floats:
        of_u, of_w = self._parts[:2]
        return self._outputs.columns(self.times, values[:, of_u], values[:, of_w])

    def _measure(self, values: Floats) -> Floats:
        """The columns that need the fields on the mesh."""
        observables, vectors, (u, w) = (
            self._system.observables,
            self._basis.vectors,
            self._parts[2:4],
        )
        rows = [
            observables.measure(
                t, y[u] @ vectors, w=y[w] @ vectors if observables.needs_w else None
            )
            for t, y in zip(self.times.tolist(), values)
        ]
        return np.array(rows)[:, [observables.names.index(name) for name in self._measured]]

    def _density(self, u: Floats) -> Floats:
        assert self._points is not None
        observables = self._system.observables
        observables.load(u)
        return total(self._system.comm, self._points.local_values(observables.u.x.array))
