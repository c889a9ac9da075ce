"""All the checks that accompany a run, before its first step and after each one."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..expressions.time_events import ODD_SHARES
from ..fem.initial import point_masses
from ..fem.system import SemidiscreteSystem
from ..model.places import Place
from ..parallel import largest
from .coarse import Coarseness
from .coefficients import CoefficientChecks
from .missed_data import misses
from .negative import SignCheck
from .potential import check_potential

# A release with less than this share of its load on free dofs lies on a wall.
ON_WALL = 1e-9


class Diagnostics:
    """Observes a run, and calls `warn(kind, message)` on all ranks alike.

    Args:
        early: A time just after 0.
        judges_mesh: Whether to warn of a mesh that is plainly too coarse.
        mesh_is_adapted: Whether the mesh has a tolerance.
    """

    def __init__(
        self,
        system: SemidiscreteSystem,
        early: float,
        end: float,
        warn: Callable[[str, str], None],
        judges_mesh: bool,
        mesh_is_adapted: bool = False,
    ) -> None:
        self._system, self._warn, self._comm = system, warn, system.comm
        self._problem, self._place = system.assembler.problem, Place(system.data.mesh)
        later = [*system.events.telling_times(end), *(end * ODD_SHARES)]
        # A user's `update` may be costly, or unable to run ahead.
        times = np.append(early, [] if self._problem.update else later)
        self._coefficients = CoefficientChecks(system, self._place, times, warn)
        self._sign = SignCheck(system, times, warn, mesh_is_adapted)
        self._coarseness = Coarseness(system, end, warn) if judges_mesh else None
        for message in getattr(self._problem.mesh, "warnings", ()):
            warn(message, message)
        self._coefficients.inspect(early)
        if self._coefficients.medium_varies and not system.operator.has_inputs:
            for t in np.linspace(0, end, 9)[1:]:
                self._coefficients.inspect(t)
        self._check_mesh_sees_data(times)

    def _check_mesh_sees_data(self, times: Floats) -> None:
        system = self._system
        if message := check_potential(system.data, self._place, times):
            self._warn("potential", message)
        for miss in misses(self._problem, self._place, times):
            self._warn(miss.kind, miss.message)
        if point_masses(self._problem.initial):
            load = system.apply_M(system.initial)
            inside = largest(self._comm, load * system.dirichlet.free)
            if inside < ON_WALL * largest(self._comm, load):
                self._warn("wall", "the release lies on an absorbing wall, and leaves at once.")
                self._sign.is_done = True

    def check_coefficients(self, t: float, weights: Floats) -> None:
        """Before the step to t is kept. `weights` are the factors of B's parts there."""
        self._coefficients.follow(t, weights)

    def observe(
        self,
        t: float,
        extremes: tuple[float, float],
        is_wanted: bool,
        wanted: dict[float, fem.Function],
    ) -> None:
        """After each step. The end and the user's times are wanted, and so are their fields."""
        self._sign.see(t, extremes, is_wanted, self._coefficients.scales)
        if self._coarseness:
            self._coarseness.see(t, extremes, wanted)
