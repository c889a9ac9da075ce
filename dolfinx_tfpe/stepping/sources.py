"""The right-hand side ∫ G dt, from the start of a step to each of its stage times."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..fem.boundaries import Inflow
from ..fem.discretisation import Discretisation
from ..fractional.quadrature import AdaptiveIntegrals, Integrand, gauss_integrals
from ..parallel import largest

TRUSTED = 1e-5


class Sources:
    """`points` asks for a plain Gauss rule. `cuts` are the times at which G may jump or peak."""

    def __init__(self, discrete: Discretisation, points: int | None, cuts: Floats) -> None:
        self._discrete, self._load, self._points, self._cuts = discrete, discrete.load, points, cuts
        self.key = " or ".join(discrete.data.given("source", "flux_source", Inflow)) or "form"

    def check(self, first_stop: float) -> None:
        """Refuse a source like 1/t, for which a Gauss rule would happily return a number."""
        if self._integrals(0.0, np.array([1e-6 * first_stop]), None)[1] == np.inf:
            reason = "cannot be integrated in time: it grows like 1/t or faster as t → 0"
            self._discrete.data.fail(self.key, reason, 0.0)

    def integrals(self, t: float, ends: Floats) -> tuple[Floats, bool]:
        """With shape (ends, size of the load), and whether they can be trusted."""
        values, error = self._integrals(t, ends, self._points)
        return values, error <= TRUSTED

    def _integrals(self, t: float, ends: Floats, points: int | None) -> tuple[Floats, float]:
        load = self._load
        if not (len(load.parts) or load.has_remainder):
            return np.zeros((len(ends), load.parts.shape[1])), 0.0
        cuts = self._cuts[
            np.searchsorted(self._cuts, t, "right") : self._cuts.searchsorted(ends[-1])
        ]
        errors = [0.0]

        def integrate(f: Integrand, size: Callable[[Floats], float]) -> Floats:
            if points:
                return gauss_integrals(f, t, ends, points)
            result = AdaptiveIntegrals(f, t, ends, size, cuts.tolist())
            errors.append(result.error / result.scale if result.scale else 0.0)
            return result.values

        if len(load.parts):
            G = integrate(load.factors, lambda a: abs(a * load.part_sizes).max()) @ load.parts
        else:
            G = np.zeros((len(ends), load.parts.shape[1]))
        if load.has_remainder:
            G += integrate(load.remainder, lambda values: largest(self._discrete.comm, values))
        return G, max(errors)
