"""Frozen time steps, and reading observables between them.

Two adaptive runs differ by their choice of steps, which would drown a small change in a parameter.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from ..fractional.control import SHORTEST_RELATIVE_STEP

# Curves are read between steps by splines of this degree.
SPLINE_DEGREE = 5
# Steps land on no more of the measured times than this, since each landing shortens a step.
MOST_LANDINGS = 8


class FrozenSteps:
    """A `StepController` that repeats a run's steps.

    Between two stops they stretch in proportion, since a parameter may move a switch in the data.
    """

    def __init__(self, grid: Floats, stops: Iterable[float]) -> None:
        self.grid = grid
        self._ends = np.unique([0.0, *stops, grid[-1]])
        self._stop, self._stretch = -1.0, grid

    def halved(self, times: int) -> "FrozenSteps":
        places = np.arange((len(self.grid) - 1) * 2**times + 1) / 2**times
        return FrozenSteps(np.interp(places, np.arange(len(self.grid)), self.grid), self._ends)

    def propose(self, t: float, stop: float) -> float:
        if stop != self._stop or t == 0:
            self._stop, self._stretch = stop, self._between(t, stop)
        following = self._stretch.searchsorted(t * (1 + SHORTEST_RELATIVE_STEP), side="right")
        t_new = float(self._stretch[min(int(following), len(self._stretch) - 1)])
        return stop if t_new > stop * (1 - SHORTEST_RELATIVE_STEP) else t_new

    def _between(self, t: float, stop: float) -> Floats:
        """The steps between the recorded stops that are nearest to these two."""
        first = int(abs(self._ends[:-1] - t).argmin())
        last = first + 1 + int(abs(self._ends[first + 1 :] - stop).argmin())
        old_t, old_stop = self._ends[first], self._ends[last]
        old = self.grid[(self.grid > old_t) & (self.grid < old_stop)]
        return np.append(t + (old - old_t) * ((stop - t) / (old_stop - old_t)), stop)

    def accept(self, t: float, t_new: float, error: Callable[[], float]) -> bool:
        return True

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, facts: dict[str, Any]) -> None:
        """Nothing is stored, since the grid is fixed."""


def landings(times: Floats) -> list[float]:
    """A few of the measured times, over their decades: the steps are made accurate for those."""
    times = times[times > 0]
    count = min(int(np.log10(times[-1] / times[0])) + 2, MOST_LANDINGS)
    wanted = np.geomspace(times[0], times[-1], count)
    return np.unique(times[np.minimum(times.searchsorted(wanted), len(times) - 1)]).tolist()


def read_at(times: Floats, grid: Floats, table: Floats, jumps: Sequence[float]) -> Floats:
    """The rows of `table` at the sorted `times`, so that steps need not land on every one.

    After a jump in the data, u moves like a power of the time since, so the splines are in its
    logarithm. A column that is not finite somewhere is read linearly.
    """
    from scipy.interpolate import make_interp_spline

    rows = np.array([np.interp(times, grid, column) for column in table.T]).T
    ends = sorted({0.0, grid[-1], *(t for t in jumps if t < grid[-1])})
    for begin, end in itertools.pairwise(ends):
        known = slice(*grid.searchsorted([begin, end], side="right"))
        if known.stop - known.start < 2:
            continue
        first, last = times.searchsorted(grid[[known.start, known.stop - 1]])
        if first < last:
            finite = np.isfinite(table[known]).all(axis=0)
            degree = min(SPLINE_DEGREE, known.stop - known.start - 1)
            spline = make_interp_spline(
                np.log(grid[known] - begin), table[known][:, finite], degree
            )
            rows[first:last, finite] = spline(np.log(times[first:last] - begin))
    return rows
