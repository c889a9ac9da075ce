"""Error indicators: which cells are to blame for an error in the density or in a curve.

A cell's own error is the part of the reference solution in its top degree. A curve weights that by
a dual solution, as in Becker and Rannacher's dual-weighted residual method. Since the weights only
choose cells, one steady dual at the rate 1/t stands in for the one that runs backwards in time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices
from ..diagnostics.indicators import CellNorms
from ..errors import SolverError
from ..parallel import total
from ..running.curve_errors import Timetable
from ..running.simulation import Simulation
from .reference import MeshPair

# Errors made before t count by (earlier / t)^FADING. At 1, the first instants after a release
# would draw all the cells.
FADING = 1.5
# Steps whose ages agree within this factor share their indicators.
AGE_RATIO = 4.0
# Times within this factor share a dual problem.
DUAL_RATIO = 16.0
# So many dual problems are solved for one mesh. The curves that err most come first.
MOST_DUALS = 4
# A dual solution must show tails far below its peak.
DUAL_REDUCTION = 1e-10
# Where two boundaries meet, about this share of a cell's flux may be booked to the wrong one.
AT_JUNCTION = 0.1
# Once less than this share of the mass is there, errors are relative to that share.
DRAINED = 1e-2


@dataclass(frozen=True, eq=False)
class CellShares:
    """An error that is too large, and the cells that it comes from.

    Attributes:
        excess: The error as a multiple of what is allowed.
        shares: Each cell's share of its square.
    """

    excess: float
    shares: Floats


class Indicators:
    """Error indicators by cell, which are gathered along the reference's run.

    Afterwards it gives the `CellShares` of an error at any time.

    Attributes:
        norms: For Functions of the reference's densities.
        t, sizes, amounts, unresolved: For each step, its time, the L2 and L1 norms of u, and the
            L2 norm of its top degree.
    """

    def __init__(self, pair: MeshPair, run: Simulation, timetable: Timetable) -> None:
        self._pair, self._run, self._timetable = pair, run, timetable
        self._system, self._u = run.system, run.system.observables.u
        self.norms = CellNorms(run.problem, self._u.function_space)
        self._root_volumes = np.sqrt(self.norms.whole(np.ones(len(self._u.x.array))))
        self._on_the_way = np.zeros(len(self._root_volumes))
        self._junctions = self._cells_at_junctions()
        self._by_age: dict[tuple[int, bool], Floats] = {}
        self._duals: dict[int, dict[str, Floats]] = {}
        self.t: list[float] = []
        self.sizes: list[float] = []
        self.amounts: list[float] = []
        self.unresolved: list[float] = []
        self._most = 0.0

    def _cells_at_junctions(self) -> Indices:
        """The owned cells with a node on two boundaries, between which its flux is divided."""
        system, marks = self._system, np.zeros(self._system.size)
        marks[system.dirichlet.dofs] = np.count_nonzero(system.balance.shares, axis=0) > 1
        return np.flatnonzero(self._by_cell(marks)[0])

    def observe(self, t: float) -> None:
        whole, top = self.norms.whole(self._u.x.array), self.norms.top_degree(self._u.x.array)
        sums = [whole.sum(), np.sqrt(whole) @ self._root_volumes, top.sum()]
        square, amount, unresolved = total(self._system.comm, sums)
        self._most = max(self._most, amount)
        if t > 0:
            size = float(scale(square**0.5, amount, self._most)) or math.inf
            local, divided, cells = np.sqrt(top) / size, np.zeros(len(top)), self._junctions
            rises = np.ptp(self._u.x.array[self._u.function_space.dofmap.list[cells]], axis=1)
            divided[cells] = AT_JUNCTION * rises * self._root_volumes[cells] / size
            kept = (self.t[-1] / t) ** FADING
            self._on_the_way = kept * self._on_the_way + (1 - kept) * local
            rows, key = np.array([local, self._on_the_way, divided]), self.group(t)
            self._by_age[key] = np.maximum(self._by_age.get(key, 0.0), rows)
        self.t.append(t)
        self.sizes.append(square**0.5)
        self.amounts.append(amount)
        self.unresolved.append(unresolved**0.5)

    def group(self, t: float) -> tuple[int, bool]:
        share = self._timetable.ages(t) / self._timetable.wanted[-1]
        return math.ceil(math.log(share, AGE_RATIO)), bool(self._timetable.holds(t))

    def _near(self, t: float) -> Floats:
        """The cells' errors at the first step from t on, on the way there, and at junctions."""
        row = min(max(int(np.searchsorted(self.t, t)), 1), len(self.t) - 1)
        return self._by_age[self.group(self.t[row])]

    def of_density(self, t: float, excess: float, local_share: float) -> CellShares:
        """`local_share` of the squared error lies in the cells that make it. The rest spreads."""
        pair = self._pair
        local, way = (pair.on_mesh(errors**2) for errors in self._near(t)[:2])
        spread = _mixed([way, way * steepness(pair), 1.0 * pair.jumps])
        return CellShares(excess, local_share * _mixed([local]) + (1 - local_share) * spread)

    def of_curves(self, misses: Sequence[tuple[float, str, float]]) -> list[CellShares]:
        """For each excess, column and time, as far as `MOST_DUALS` goes."""
        end, names = self._timetable.wanted[-1], sorted({name for _, name, _ in misses})
        goals, seen = [], set()
        for excess, name, t in sorted(misses, reverse=True):
            if (key := (name, self.group(t))) in seen:
                continue
            seen.add(key)
            is_flux = name.startswith(("outflow_", "rate_"))
            errors, weights = self._near(t)[: 2 + is_flux].sum(axis=0), []
            for span in self._timetable.ages(t), t:
                order = round(math.log(span / end, DUAL_RATIO))
                if order not in self._duals and len(self._duals) < MOST_DUALS:
                    self._duals[order] = self._dual_weights(names, t, end * DUAL_RATIO**order)
                nearest = min(self._duals, key=lambda known: abs(known - order))
                weights += list(self._duals[nearest][name])
            goals.append(
                CellShares(excess, _mixed([self._pair.on_mesh((errors * w) ** 2) for w in weights]))
            )
        return goals

    def _dual_weights(self, names: Sequence[str], t: float, span: float) -> dict[str, Floats]:
        """For each column, two rows of weights, from z with (Φ(1/span) M + B(t))ᵀ z = its slope.

        The top degree of z weights an error that diffuses. One that is carried along counts
        wherever z does not vanish.
        """
        system, s = self._system, np.array([1 / span], dtype=complex)
        pattern, fixed = system.pattern, system.dirichlet.dofs
        rates = [np.nan_to_num(m.memory.phi(s).real[0], nan=1 / span) for m in system.media]
        flat = system.operator.at(np.array([t * (1 - 1e-9)]))[0]
        flat = flat + sum(rate * medium.flat for rate, medium in zip(rates, system.media))
        A = flat[: pattern.entries]
        stiffness = self._by_cell(abs(A[pattern.diagonal]) / system.mass_diagonal)[0]
        stiffness /= self._root_volumes
        solver = system.solver(1, fixed, {})
        solver.set(np.array([[[0.0], [1.0]]]), np.array([system.M.values, pattern.transposed(A)]))
        weights = {}
        for name, (load, z) in self._dual_data(names, t, flat, max(rates) * span).items():
            load = (load - pattern.column_sums(A, z)) * system.dirichlet.free
            try:
                z = z + solver.solve(load[None], DUAL_REDUCTION)[0]
            except SolverError:
                z = np.ones(system.size)
            whole, top = self._by_cell(z)
            weights[name] = np.array([stiffness * top, whole])
        solver.destroy()
        return weights

    def _dual_data(
        self, names: Sequence[str], t: float, flat: Floats, u_per_w: float
    ) -> dict[str, tuple[Floats, Floats]]:
        """For each column, the dual problem's load and its values at the fixed unknowns."""
        system, u = self._system, self._run.loop.u
        balance, nothing = system.balance, np.zeros(system.size)
        w = u.reshape(-1, system.size).mean(axis=0) / u_per_w
        data = {
            name: (u_per_w * of_u.reshape(-1, system.size).sum(axis=0) + of_w, nothing)
            for name, of_u, of_w in zip(*system.observables.gradients(t, u, w))
        }
        data |= dict.fromkeys(balance.removed, data["mass"])
        for account, (part, load) in enumerate(zip(system.data.parts, balance.leaking(flat))):
            values = nothing.copy()
            values[system.dirichlet.dofs] = balance.shares[account]
            data[f"outflow_{part.name}"] = data[f"rate_{part.name}"] = load, values
        return {name: data.get(name, data["mass"]) for name in names}

    def _by_cell(self, z: Floats) -> Floats:
        """The L2 norm in each cell of a vector on the unknowns, and that of its top degree."""
        self._system.observables.load(np.tile(z, len(self._system.media)))
        return np.sqrt([self.norms.whole(self._u.x.array), self.norms.top_degree(self._u.x.array)])


def scale(size: Floats, amount: Floats, most: float) -> Floats:
    """The L2 norm against which an error counts: that of u, unless u has drained away."""
    return size * np.maximum(1, DRAINED * most / np.maximum(amount, 1e-300))


def steepness(pair: MeshPair) -> Floats:
    """An error spreads from a cell by its gradient, 1/h times its size. Not so from a release."""
    corners = pair.mesh.whole.points[pair.mesh.whole.cells]
    centres, widths = corners.mean(axis=1), np.ptp(corners, axis=1).max(axis=1)
    distances = [np.linalg.norm(centres - point, axis=1) for point in pair.points]
    return ((np.min(distances, axis=0) if distances else 1.0) / widths) ** 2


def _mixed(squares: Sequence[Floats]) -> Floats:
    """The mean of the shares that each array gives its cells. Without any, all cells are alike."""
    shares = [own / own.sum() for own in squares if 0 < own.sum() < math.inf]
    return np.mean(shares, axis=0) if shares else np.full(len(squares[0]), 1 / len(squares[0]))
