"""The right-hand side ∫ G dt, from the start of a step to each of its stage times."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..fem.system import SemidiscreteSystem
from ..fractional.quadrature import AdaptiveIntegrals, Integrand, gauss_integrals
from ..model.boundaries import Inflow
from ..parallel import largest

# A relative error of the integrals above this shows a singularity, not rounding.
TRUSTED = 1e-5
# A time this far into the first step stands for "just after the start".
EARLY = 1e-6
# On steps shorter than this share of t, the rounding of the stage times matters.
SHORT_STEP = 1e-4
# Factors are cheap to sample, so this many rows of a table are integrated at once.
BATCH = 1024


@dataclass(frozen=True, eq=False)
class Load:
    """∫ G dt = weights @ parts + remainder, with a row for each stage."""

    weights: Floats
    parts: Floats
    remainder: Floats | None
    is_resolved: bool

    @functools.cached_property
    def values(self) -> Floats:
        separated = self.weights @ self.parts
        return separated if self.remainder is None else separated + self.remainder


class Sources:
    """Integrates the load G(t) over steps: adaptively, or by a Gauss rule with so many `points`."""

    def __init__(self, system: SemidiscreteSystem, points: int | None) -> None:
        self._system, self._load = system, system.load
        self._points, self._events = points, system.events
        self._key = " or ".join(system.data.given("source", "flux_source", Inflow)) or "form"

    def check(self, early: float) -> None:
        """Refuse a source like 1/t, for which a Gauss rule would happily return a number."""
        if self._integrals(0.0, np.array([early]), None)[2] == np.inf:
            reason = "cannot be integrated in time: it grows like 1/t or faster as t → 0"
            self._system.data.fail(self._key, reason, 0.0)

    def check_resolved(self, G: Load, t: float, t_new: float) -> None:
        if not G.is_resolved:
            reason = f"cannot be integrated over the step to t = {t_new:.6g}: it is singular there"
            self._system.data.fail(self._key, f"{reason}, or needs shorter steps", t)

    def over(self, t: float, t_new: float, nodes: Floats) -> Load:
        k = t_new - t
        ends = np.append(t + k * nodes[:-1], t_new)
        weights, remainder, error = self._integrals(t, ends, self._points)
        if k < SHORT_STEP * t:
            unrounded = (k * nodes / np.maximum(ends - t, np.finfo(float).tiny))[:, None]
            weights = weights * unrounded
            remainder = None if remainder is None else remainder * unrounded
        return Load(weights, self._load.parts, remainder, error <= TRUSTED)

    def _integrals(
        self, t: float, ends: Floats, points: int | None
    ) -> tuple[Floats, Floats | None, float]:
        """The integrals of the parts' factors and of the remainder, and their relative error."""
        load, weights, remainder = self._load, np.zeros((len(ends), 0)), None
        if not (len(load.parts) or load.has_remainder):
            return weights, remainder, 0.0
        errors = [0.0]

        def integrate(f: Integrand, size: Callable[[Floats], float], batch: int) -> Floats:
            if points:
                return gauss_integrals(f, t, ends, points)
            result = AdaptiveIntegrals(f, t, ends, size, self._events.cuts(t, ends[-1]), batch)
            errors.append(result.error / result.scale if result.scale else 0.0)
            return result.values

        if len(load.parts):
            weights = integrate(load.factors, lambda a: abs(a * load.part_sizes).max(), BATCH)
        if load.has_remainder:
            size = functools.partial(largest, self._system.comm)
            remainder = integrate(load.remainder, size, 1)
        return weights, remainder, max(errors)
