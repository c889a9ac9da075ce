"""Warns of a density that goes negative although its data give it no reason to."""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..fem.initial import is_interpolated, point_masses
from ..fem.system import SemidiscreteSystem
from ..model.conditions import Inflow, Mobile, Value
from ..model.starts import is_start
from ..parallel import largest
from .coefficients import USE_POSITIVE, Scales, rounded_down

# An undershoot by this share of the peak is reported.
CLEARLY_NEGATIVE = 0.01
# Initial data that dip below zero by this share of their peak mean to be negative.
SIGNED_START = 1e-3


class SignCheck:
    """Watches the least value of the density, and calls `warn(kind, message)` at most once.

    Args:
        times: When else to look for data that are negative.
        mesh_is_adapted: Whether the mesh has a tolerance, which is then no advice to give.

    Attributes:
        is_done: Whether it has warned, or the data may make the solution negative.
    """

    def __init__(
        self,
        system: SemidiscreteSystem,
        times: Floats,
        warn: Callable[[str, str], None],
        mesh_is_adapted: bool,
    ) -> None:
        self._system, self._times, self._warn = system, times, warn
        self._mesh_is_adapted, self._last_clean = mesh_is_adapted, 0.0
        self.is_done = bool(system.data.given("flux_source")) or self._starts_negative()

    def _starts_negative(self) -> bool:
        system, problem = self._system, self._system.assembler.problem
        masses = point_masses(problem.initial)
        values = np.array([mass.weight for mass in masses]) if masses else system.initial
        deepest = largest(system.comm, np.minimum(values, 0))
        if deepest <= SIGNED_START * largest(system.comm, values):
            return False
        # A projection may undershoot by itself.
        is_as_given = is_start(problem.initial) or is_interpolated(problem, system.data)
        return is_as_given or system.data.is_negative("initial", 0.0)

    def see(self, t: float, extremes: tuple[float, float], is_wanted: bool, scales: Scales) -> None:
        """`is_wanted` marks a time that the user asked for.

        A sharp start, or a jump in the data at any time, ripples until it has spread over a cell.
        That fades by itself.
        """
        lowest, highest = extremes
        if self.is_done or t == 0 or lowest >= -CLEARLY_NEGATIVE * abs(highest):
            self._last_clean = t
            return
        spread = min(medium.memory.spread(t - self._last_clean) for medium in self._system.media)
        if spread < scales.crossing and not is_wanted:
            return
        self.is_done = True
        if not self._has_negative_data(t):
            self._warn(
                "negative",
                f"the density is negative at t = {t:.3g}: it undershoots to {lowest:.3g}, against "
                f"a peak of {highest:.3g}. {self._cure(scales, spread)} {USE_POSITIVE}",
            )

    def _cure(self, scales: Scales, spread: float) -> str:
        if self._mesh_is_adapted:
            return "The tolerances allow that much, so tighter ones lessen it."
        size = scales.largest_cell / max(2, scales.peclet if scales.peclet < np.inf else 0)
        size = min(size, math.sqrt(scales.slowest * spread))
        return (
            f"A mesh size of {rounded_down(size)}, down from {scales.largest_cell:.3g}, should do, "
            "or mesh.tolerance can choose the mesh; if not, shorten the time steps."
        )

    def _has_negative_data(self, t: float) -> bool:
        data, times = (
            self._system.data,
            [*(t * np.linspace(0.1, 1, 7)), *self._times[self._times < t]],
        )
        keys = data.given("source", Inflow, Value, Mobile)
        return any(data.is_negative(key, time) for key in keys for time in times)
