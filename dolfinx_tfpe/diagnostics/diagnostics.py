"""All the checks that accompany a run, before its first step and after each one."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..expressions.time_events import ODD_SHARES, TimeEvents
from ..fem.initial import point_masses
from ..fem.system import SemidiscreteSystem
from ..model.places import Place
from ..parallel import largest
from .coefficients import Resolution
from .missed_data import misses
from .potential import check_potential

# Initial data that dip below zero by this share of their peak mean to be negative.
SIGNED_START = 1e-3
# A release with less than this share of its load on free dofs lies on a wall.
ON_WALL = 1e-9


class Diagnostics:
    """Calls `warn(kind, message)`, on all ranks alike."""

    def __init__(self, system: SemidiscreteSystem, warn: Callable[[str, str], None]) -> None:
        self._system, self._warn, self._comm = system, warn, system.comm
        self._place = Place(system.data.mesh)
        self._resolution = Resolution(system, self._place, warn)

    def start(
        self, initial: Floats, mass: float, early: float, end: float, events: TimeEvents
    ) -> None:
        """`early` is a time just after 0, and `mass` is that of the `initial` vector."""
        system, resolution, problem = self._system, self._resolution, self._system.problem
        resolution.inspect(early)
        if resolution.medium_varies and not system.operator.has_inputs:
            for t in np.linspace(0, end, 9)[1:]:
                resolution.inspect(t)
        later = [*events.telling_times(end), *(end * ODD_SHARES)]
        # A user's `update` may be costly, or unable to run ahead.
        resolution.telling_times = times = np.append(early, [] if problem.update else later)
        self._check_mesh_sees_data(initial, times)
        masses = point_masses(problem.initial)
        values = np.array([mass.weight for mass in masses]) if masses else initial
        deepest = largest(self._comm, np.minimum(values, 0))
        resolution.signed |= deepest > SIGNED_START * largest(self._comm, values) and (
            problem.projection == "interpolation" or system.data.is_negative("initial", 0.0)
        )

    def _check_mesh_sees_data(self, initial: Floats, times: Floats) -> None:
        system = self._system
        if message := check_potential(system.data, self._place, times):
            self._warn("potential", message)
        for miss in misses(system.problem, self._place, times):
            self._warn(miss.kind, miss.message)
        if point_masses(system.problem.initial):
            load = system.M @ initial
            inside = largest(self._comm, load * system.dirichlet.free)
            if inside < ON_WALL * largest(self._comm, load):
                self._warn("wall", "the release lies on an absorbing wall, and leaves at once.")
                self._resolution.signed = True

    def follow(self, t: float) -> None:
        """Before the step to t is kept. `system.weights` are those of its operator."""
        self._resolution.follow(t)

    def see(
        self, t: float, u: fem.Function, extremes: tuple[float, float], is_wanted: bool
    ) -> None:
        """After each step. `is_wanted` marks the end, and the times that the user asked for."""
        self._resolution.check_sign(t, *extremes, is_wanted)
