"""Where steps must end, and when fields are saved."""

import bisect
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..fem.discretisation import Discretisation
from ..fractional.control import SHORTEST_RELATIVE_STEP
from ..symbolic.switches import Switches
from .settings import Settings
from .stepper import Trial

DEFAULT_FIELDS = 20


class Schedule:
    """Given steps stay as given, but for breakpoints. Others also land on the saved times."""

    def __init__(self, settings: Settings, switches: Switches, discrete: Discretisation) -> None:
        if switches.horizon < settings.end and settings.is_adaptive and not settings.max_step:
            raise InputError(
                f"is needed: the data switch too often to find every switch after t = "
                f"{switches.horizon:.3g}. Make it shorter than the shortest pulse.",
                "max_step",
            )
        self._end, self._times, self._discrete = settings.end, settings.times, discrete
        self.jumps = {0.0, *settings.breakpoints}
        stops = {settings.end, *(t for t in settings.breakpoints if 0 < t < settings.end)}
        if settings.steps is None and settings.grid is None:
            stops |= {t for t in settings.times or () if t > 0}
            chosen = np.array(sorted(stops))
            for t in switches.times.tolist():
                nearest = float(chosen[abs(chosen - t).argmin()])
                stop = nearest if abs(nearest - t) < 1e-15 * t else t
                stops.add(stop)
                self.jumps.add(stop)
        self._stops = sorted(stops)
        self._last_saved = 0.0
        self._last_field: Floats | None = None

    def next_stop(self, t: float) -> float:
        return self._stops[bisect.bisect_right(self._stops, t)]

    def is_wanted(self, t: float) -> bool:
        return t == self._end or t in (self._times or ())

    def saved_in(self, trial: Trial) -> list[float]:
        """The times in (t, t_new] whose fields are saved. The end is always among them."""
        t, t_new = trial.t, trial.t_new
        if self._times is None:
            return [t_new] if self._is_worth_saving(trial) else []
        slack = 1 + SHORTEST_RELATIVE_STEP / 10
        first, last = (bisect.bisect_right(self._times, time * slack) for time in (t, t_new))
        times = list(self._times[first:last])
        return [*times, t_new] if t_new == self._end and t_new not in times else times

    def _is_worth_saving(self, trial: Trial) -> bool:
        """At equal intervals. Before the first of them, whenever the picture has changed."""
        old, new = (int(DEFAULT_FIELDS * t / self._end + 1e-9) for t in (trial.t, trial.t_new))
        if new > old or trial.t_new == self._end:
            return True
        if self._last_field is None:
            self._last_field = trial.start
        if new > 0 or trial.t_new < 3 * self._last_saved:
            return False
        u = trial.U[-1]
        size, change = self._discrete.norms(np.array([u, u - self._last_field]))
        if change <= 0.3 * size:
            return False
        self._last_saved, self._last_field = trial.t_new, u
        return True

    def state(self) -> dict[str, Any]:
        return {"last_saved": self._last_saved}

    def restore(self, facts: dict[str, Any]) -> None:
        self._last_saved = facts["last_saved"]
