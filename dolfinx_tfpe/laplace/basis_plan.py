"""How the basis is built: one real pole for each band of times, and some vectors from each.

A plan can be carried out again for other parameters, and its result is smooth in them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..fem.system import SemidiscreteSystem
from ..linear.options import Options
from ..parallel import anywhere, largest
from ..reduced.model import KRYLOV_REDUCTION, ReducedModel
from ..signals import check_stop
from .inputs import Input

# One pole serves values of Φ within this ratio. A wider band needs more vectors than an LU costs.
BAND_WIDTH = 300.0
# A plan is made anew once its poles are off by this factor.
OUTDATED = 5.0
# Relative to the largest ratio B_ii / M_ii. Below it, σ M + B may be singular to rounding.
LEAST_POLE = 1e-11
# A band begins with so many vectors for each input, and grows by this share but at least so many.
FIRST_DEPTH = 8
GROWTH = 0.25
LEAST_GROWTH = 4
# Arrays whose directions differ by less than this give the same Krylov space.
SAME_DIRECTION = 1e-14
# An iterative solve may leave this share of the accuracy that is wanted, but cannot do better than
# the second number. No estimate would see its error.
SHARE_OF_SOLVES = 0.1
FINEST_SOLVE = 1e-13


@dataclass(frozen=True)
class BasisPlan:
    """
    Attributes:
        poles: For each band from the fastest on, in units of the model's `stiffness`.
        slowest: For each band, the number of its slowest interval of time.
        extensions: Pairs of a band and a number of Krylov steps with its pole, in their order.
    """

    poles: tuple[float, ...]
    slowest: tuple[int, ...]
    extensions: tuple[tuple[int, int], ...] = ()

    @classmethod
    def for_rates(cls, rates: Mapping[int, float]) -> "BasisPlan":
        """From the typical |Φ| of each interval, in the units of the poles."""
        intervals = np.array(sorted(rates, reverse=True))
        logs = np.log([max(rates[j], LEAST_POLE) for j in intervals])
        logs = np.minimum.accumulate(logs)
        count = max(math.ceil(np.ptp(logs) / math.log(BAND_WIDTH)), 1)
        bands = np.minimum((count * (logs[0] - logs) / (np.ptp(logs) or 1)).astype(int), count - 1)
        members = [bands == band for band in np.unique(bands)]
        poles = tuple(math.exp(logs[own].mean()) for own in members)
        first = [
            (band, depth) for band in range(len(poles)) for depth in (FIRST_DEPTH, LEAST_GROWTH)
        ]
        return cls(poles, tuple(int(intervals[own][-1]) for own in members), tuple(first))

    def band_of(self, interval: int) -> int:
        return sum(interval < slowest for slowest in self.slowest[:-1])

    def suits(self, rates: Mapping[int, float]) -> bool:
        """Whether the poles still lie among the rates of their bands."""
        for band, pole in enumerate(self.poles):
            own = [max(rate, LEAST_POLE) for j, rate in rates.items() if self.band_of(j) == band]
            if not own or abs(np.log(own).mean() - math.log(pole)) > math.log(OUTDATED):
                return False
        return True

    def continues(self, other: "BasisPlan") -> bool:
        """Whether its basis begins with the other's."""
        done = other.extensions
        return not done or (self.poles, self.extensions[: len(done)]) == (other.poles, done)

    def grown(self, band: int) -> "BasisPlan":
        depth = sum(steps for own, steps in self.extensions if own == band)
        more = band, max(round(GROWTH * depth), LEAST_GROWTH)
        return replace(self, extensions=(*self.extensions, more))


NO_BASIS = BasisPlan((), ())


class PlannedModel:
    """A reduced model whose basis follows a plan.

    It takes over an `earlier` one's basis if B and the inputs are multiples of that one's. So a
    change in the memory, or in a diffusivity alone, costs no solve on the mesh.

    Args:
        factors: Those of B's parts.
        accuracy: The smallest share of a curve's peak that matters.

    Attributes:
        stiffness: The largest ratio B_ii / M_ii.
        sizes: For each band, the numbers of free vectors before and after its
            last extension. The difference between those two models estimates the error.
    """

    model: ReducedModel

    def __init__(
        self,
        system: SemidiscreteSystem,
        factors: Floats,
        inputs: Sequence[Input],
        options: Options,
        accuracy: float,
        earlier: "PlannedModel | None",
    ) -> None:
        self.system, self.factors, self.inputs = system, factors, inputs
        self._options, self._accuracy = options, accuracy
        comm, pattern = system.comm, system.pattern
        B = factors @ system.operator.parts[:, : pattern.entries]
        self.stiffness = largest(comm, B[pattern.diagonal] / system.mass_diagonal) or 1.0
        arrays = [B, *(term.vector for term in inputs), system.dirichlet.free]
        self._directions = [*(a / (largest(comm, a) or 1.0) for a in arrays), system.M.values]
        self._kinds = pattern, accuracy, [term.fixes for term in inputs]
        self._band = -1
        if earlier is not None and self._is_multiple_of(earlier):
            self.model = ReducedModel(system, options, earlier.model.basis)
            self._plan: BasisPlan = earlier._plan
            self._starts: Floats = earlier._starts
            self.sizes: dict[int, tuple[int, int]] = earlier.sizes
            self._latest: dict[int, slice] = earlier._latest
        else:
            self._begin()

    def _is_multiple_of(self, other: "PlannedModel") -> bool:
        pairs = zip(self._directions, other._directions)
        return self._kinds == other._kinds and not anywhere(
            self.system.comm,
            any(
                abs(a - b).max(initial=0) > SAME_DIRECTION * abs(a).max(initial=0) for a, b in pairs
            ),
        )

    def _begin(self) -> None:
        self.model, self._band = ReducedModel(self.system, self._options), -1
        self._plan, self.sizes, self._latest = NO_BASIS, {}, {}
        self._starts = np.array([load for term in self.inputs for load in self._loads(term)])
        for term in self.inputs:
            if term.fixes:
                self.model.basis.embed(term.vector)

    def again(self) -> "PlannedModel":
        """The same model, after `release`."""
        arguments = self.system, self.factors, self.inputs, self._options, self._accuracy
        return PlannedModel(*arguments, self)

    def follow(self, plan: BasisPlan) -> None:
        """Make the basis that of the plan. What has been built of it is kept."""
        if not plan.continues(self._plan):
            self.release()
            self._begin()
        done = self._plan.extensions
        # An extension that fails leaves a basis that belongs to no plan.
        self._plan, kinds, self._kinds = plan, self._kinds, (self.system.pattern, 0.0, [])
        for band, depth in plan.extensions[len(done) :]:
            check_stop(self.system.comm)
            self._extend(band, plan.poles[band] * self.stiffness, depth)
        self._kinds = kinds

    def _extend(self, band: int, pole: float, depth: int) -> None:
        """A new pole starts from the residual that the basis leaves, and goes on by Arnoldi."""
        model, basis, M = self.model, self.model.basis, self.system.M
        if band != self._band:
            self._band = band
            model.set_pole(np.append(pole, self.factors))
        before = len(model.free)
        for _ in range(depth):
            first = basis.count
            if band in self._latest:
                loads = M @ basis.vectors[self._latest[band]]
            else:
                loads = self._residuals(pole)
            model.add_krylov(loads, 1, self._reduction)
            self._latest[band] = slice(first, basis.count)
        count, self.sizes[band] = basis.count, (before, len(model.free))
        if basis.count > count:
            # The model has added the constant. A recurrence that ignored it would stall.
            self._starts = np.vstack([self._starts, M @ basis.vectors[count:]])
            self._latest[band] = slice(first, basis.count)

    @property
    def _reduction(self) -> float:
        return float(np.clip(SHARE_OF_SOLVES * self._accuracy, FINEST_SOLVE, KRYLOV_REDUCTION))

    def _residuals(self, pole: float) -> Floats:
        model, weights = self.model, np.append(pole, self.factors)
        if not len(free := model.free):
            return self._starts
        K = np.tensordot(weights, model.operators[:, :, free], 1)
        x = np.zeros((len(self._starts), model.basis.count))
        x[:, free] = np.linalg.solve(K, model.tested(self._starts).T).T
        return self._starts - model.combine(weights[:, None, None] * x)

    def _loads(self, term: Input) -> list[Floats]:
        """Those whose Krylov spaces hold the response to an input."""
        if not term.fixes:
            return [term.vector]
        of_M, *of_B = (part @ term.vector for part in self.model.parts)
        return [of_M, self.factors @ np.reshape(of_B, (len(of_B), len(of_M)))]

    def release(self) -> None:
        """Free the factorisation. The basis stays, for a later model to take over."""
        self.model.destroy()
