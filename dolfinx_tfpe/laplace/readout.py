"""From the coefficients of a reduced model to the columns that are wanted."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..fem.points import Points
from ..fem.system import SemidiscreteSystem
from ..parallel import total
from .planned_model import PlannedModel
from .request import CurveRequest
from .transfer import Functionals


class Readout:
    """Linear functionals of the solution, the rows, and the curves that their values make.

    The rows are those on u, those on w, and the accounts of the balance that are wanted. A column
    that is not linear in u and w, or the density at points, needs all the coefficients as rows.
    """

    def __init__(self, system: SemidiscreteSystem, request: CurveRequest) -> None:
        self._system, self.request = system, request
        self._observables, parts = system.observables, system.data.parts
        request.check_columns(self._observables.names)
        names = [*(f"outflow_{part.name}" for part in parts), *system.balance.removed]
        booked = {name: (account, True) for account, name in enumerate(names)}
        booked |= {f"rate_{part.name}": (account, False) for account, part in enumerate(parts)}
        wanted = list(dict.fromkeys(request.columns))
        self._booked = {name: booked[name] for name in wanted if name in booked}
        linear = [name for name in wanted if name in self._observables.linear]
        self._outputs = self._observables.outputs(linear, near=system.initial)
        self._measured = [name for name in wanted if name not in (*linear, *booked)]
        self._points = None
        if request.points is not None:
            self._points = Points(self._observables.u.function_space, request.points)
        self._is_later = request.times > 0
        self.times = request.times[self._is_later]

    def project(self, planned: PlannedModel) -> Functionals:
        """The rows on the model's basis as it is now."""
        system, model, outputs = self._system, planned.model, self._outputs
        self._vectors, self._capacities = model.basis.vectors, planned.transformed.capacities
        count, terms, media = model.basis.count, len(self._capacities), len(system.media)
        accounts = [account for account, _ in self._booked.values()]
        has_u = bool(self._measured) or self._points is not None
        has_w = bool(self._measured) and self._observables.needs_w
        counts = len(outputs.on_u), len(outputs.on_w), len(accounts)
        ends = np.cumsum([0, *counts, has_u * (terms * count + media), has_w * count])
        of_u, of_w, booked, u, w = map(slice, ends[:-1], ends[1:])
        self._of_u, self._of_w, self._of_accounts, self._u, self._w = of_u, of_w, booked, u, w

        rows = Functionals.zeros(int(ends[-1]), terms, count, media, system.balance.count, u.start)
        is_decay = system.decays * np.equal(accounts, system.balance.count - 1)
        for k, (term, part) in enumerate(zip(self._capacities, planned.of_M)):
            own = system.by_medium(outputs.on_u)[term.medium][1]
            rows.on_u[k, of_u] = model.outputs(own * term.weights)
            if is_decay.any():
                masses = model.outputs(system.pattern.sum_by_column(model.parts[part].values)[None])
                rows.on_u[k, booked] = term.decay * np.outer(is_decay, masses)
        rows.on_w[of_w] = model.outputs(outputs.on_w)
        if accounts:
            by_part = model.booked[:, :, accounts].swapaxes(1, 2)
            rows.on_gain[:, booked] = by_part[planned.of_M]
            rows.on_w[booked] = np.tensordot(planned.transformed.factors, by_part[planned.of_B], 1)
        for r, (medium, start) in enumerate(system.by_medium(system.initial)):
            if medium.age:
                rows.on_start[r, of_u] = total(
                    system.comm, system.by_medium(outputs.on_u)[r][1] @ start
                )
                mass = total(system.comm, (medium.M @ start).sum())
                rows.on_start[r, booked] = medium.memory.decay * is_decay * mass
        rows.on_accounts[booked] = np.eye(system.balance.count)[accounts]
        rows.is_integrated[booked] = [is_sum for _, is_sum in self._booked.values()]
        if has_u:
            own = np.eye(u.stop - u.start)
            rows.on_u[:, u] = own[:, :-media].reshape(-1, terms, count).swapaxes(0, 1)
            rows.on_start[:, u] = own[-media:]
            rows.on_w[w] = np.eye(count)[: has_w * count]
        if self._points is not None:
            at_points = [self._density(self._nodal(unit))[self._is_later] for unit in own]
            self._at_points = np.transpose(at_points)
        return rows

    def densities(self, values: Floats) -> list[Floats]:
        """The nodal u for each time's values. The readout must have the coefficients."""
        return [self._nodal(y) for y in values[:, self._u]]

    def _nodal(self, coefficients: Floats) -> Floats:
        """From those of the basis for each capacity, followed by those of each medium's start."""
        system = self._system
        of_basis, of_starts = np.split(coefficients, [-len(system.media)])
        u = of_starts[:, None] * system.initial.reshape(len(of_starts), -1)
        for term, y in zip(self._capacities, np.split(of_basis, len(self._capacities))):
            if y.any():
                u[term.medium] += term.weights * (y @ self._vectors)
        return u.ravel()

    def table(self, values: Floats) -> Floats:
        """The curves at all the times, from the rows' values with shape (times after 0, rows)."""
        found = dict(zip(self._booked, values[:, self._of_accounts].T))
        found |= dict(zip(self._outputs.names, self._linear(values).T))
        if self._measured:
            found |= dict(zip(self._measured, self._measure(values).T))
        table = self._arranged(found, values[:, self._u], lambda at_points: at_points)
        if not self._is_later.all():
            initial, observables = self._system.initial, self._observables
            start = dict(zip(observables.names, observables.measure(0.0, initial)))
            for row, name in zip(table, self.request.columns):
                row[~self._is_later] = start[name]
            if self._points is not None:
                table[-1, ~self._is_later] = self._density(initial)[~self._is_later]
        if self._points is not None:
            table[-1, ~self._points.found] = np.nan
        return table

    def errors(self, values: Floats, table: Floats, sizes: Floats) -> Floats:
        """What errors of these sizes in the rows' values may do to the table."""
        found = dict(zip(self._booked, sizes[:, self._of_accounts].T))
        linear, count = self._linear(values), self._of_w.stop
        changes = np.zeros(linear.shape)
        for unit in np.eye(count):
            changes += abs(self._linear(values[:, :count] + unit * sizes[:, :count]) - linear)
        found |= dict(zip(self._outputs.names, changes.T))
        if self._measured:
            # The signs of the errors are not known, so two sets of them are tried.
            signs = np.ones((2, values.shape[1]))
            signs[1, ::2] = -1
            best = [table[self.request.names.index(c), self._is_later] for c in self._measured]
            tried = [abs(self._measure(values + own * sizes).T - best) for own in signs]
            found |= dict(zip(self._measured, np.sum(tried, axis=0)))
        return np.where(np.isnan(table), 0.0, self._arranged(found, sizes[:, self._u], abs))

    def _arranged(
        self, columns: dict[str, Floats], of_u: Floats, weigh: Callable[[Floats], Floats]
    ) -> Floats:
        """A table that is zero at t = 0. The density is `of_u` times the weighed basis."""
        rows = [columns[name] for name in self.request.columns]
        if self._points is not None:
            rows.append((weigh(self._at_points) * of_u).sum(axis=1))
        table = np.zeros((len(rows), len(self._is_later)))
        table[:, self._is_later] = rows
        return table

    def _linear(self, values: Floats) -> Floats:
        return self._outputs.columns(self.times, values[:, self._of_u], values[:, self._of_w])

    def _measure(self, values: Floats) -> Floats:
        """The columns that need the fields on the mesh."""
        observables, rows = self._observables, []
        for t, y in zip(self.times.tolist(), values):
            w = y[self._w] @ self._vectors if observables.needs_w else None
            rows.append(observables.measure(t, self._nodal(y[self._u]), w=w))
        return np.array(rows)[:, [observables.names.index(name) for name in self._measured]]

    def _density(self, u: Floats) -> Floats:
        assert self._points is not None
        self._observables.load(u)
        return total(self._system.comm, self._points.local_values(self._observables.u.x.array))
