"""Where steps must end, and when fields are saved."""

import bisect
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..fem.system import SemidiscreteSystem
from ..fractional.control import SHORTEST_RELATIVE_STEP
from .settings import Settings

# Without given times, so many fields are saved at equal intervals.
DEFAULT_FIELDS = 20
# Before the first of those, a field is saved when u has changed by this share of its norm.
NEW_PICTURE = 0.3
# Those early fields lie at least this factor apart in time.
NEW_TIME = 3.0
# Times that differ by less than this share are one time, rounded in two ways.
TIME_ROUNDING = 1e-15


class Schedule:
    """The times at which a step must end, and those at which a field is saved.

    Given steps stay as given, but for breakpoints. Others also land on the saved times, and
    where the data jump.
    """

    def __init__(self, settings: Settings, system: SemidiscreteSystem) -> None:
        events = system.events
        if events.horizon < settings.end and settings.is_adaptive and not settings.max_step:
            raise InputError(
                f"is needed: the data switch too often to find every switch after t = "
                f"{events.horizon:.3g}. Make it shorter than the shortest pulse.",
                "max_step",
            )
        self._end, self._times, self._system = settings.end, settings.times, system
        self.jumps = {0.0, *settings.breakpoints}
        stops = {settings.end, *(t for t in settings.breakpoints if 0 < t < settings.end)}
        if settings.steps is None and settings.grid is None:
            stops |= {t for t in settings.times or () if t > 0}
            chosen = np.array(sorted(stops))
            for t in events.times.tolist():
                nearest = float(chosen[abs(chosen - t).argmin()])
                stop = nearest if abs(nearest - t) < TIME_ROUNDING * t else t
                stops.add(stop)
                self.jumps.add(stop)
        self.stops = sorted(stops)
        self._last_saved = 0.0
        self._last_field: Floats | None = None

    def next_stop(self, t: float) -> float:
        return self.stops[bisect.bisect_right(self.stops, t)]

    def is_wanted(self, t: float) -> bool:
        return t == self._end or t in (self._times or ())

    def saved_in(self, t: float, t_new: float, start: Floats, u: Floats) -> list[float]:
        """The times in (t, t_new] whose fields are saved. The end is always among them."""
        if self._times is None:
            return [t_new] if self._is_worth_saving(t, t_new, start, u) else []
        slack = 1 + SHORTEST_RELATIVE_STEP / 10
        first, last = (bisect.bisect_right(self._times, time * slack) for time in (t, t_new))
        times = list(self._times[first:last])
        return [*times, t_new] if t_new == self._end and t_new not in times else times

    def _is_worth_saving(self, t: float, t_new: float, start: Floats, u: Floats) -> bool:
        """Is a field due? At equal intervals, and before the first whenever u has changed much."""
        old, new = (int(DEFAULT_FIELDS * time / self._end + 1e-9) for time in (t, t_new))
        if new > old or t_new == self._end:
            return True
        if self._last_field is None:
            self._last_field = start
        if new > 0 or t_new < NEW_TIME * self._last_saved:
            return False
        size, change = self._system.density_norms(np.array([u, u - self._last_field]))
        if change <= NEW_PICTURE * size:
            return False
        self._last_saved, self._last_field = t_new, u
        return True

    def state(self) -> dict[str, Any]:
        return {"last_saved": self._last_saved}

    def restore(self, facts: dict[str, Any]) -> None:
        self._last_saved = facts["last_saved"]
