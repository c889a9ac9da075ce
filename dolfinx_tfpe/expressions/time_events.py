"""Event detection: what steps must know of the data in time, so as to pass over nothing.

Steps land on breaks, and on edges, which are the frames of grids and the ends of stretches that
could hide a travelling pulse. They may pass one landmark, a time at which a datum changes shape,
and as many rows of a table as the tolerance allows.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Floats
from .intervals import Range
from .operations import BREAK, STEEP
from .program import Program
from .timeline import ORDER, Timeline
from .travelling_pulses import TravellingPulses, mixed_slots

# Nothing is looked for before this share of the end time.
EARLIEST = 1e-40
# The breaks are all found at the start, unless more pieces than this hold one.
MAX_BREAKS = 200_000
# All else is found as the run goes on, about so many pieces at a time.
WINDOW = 2000
# A fixed step is integrated in at most about so many parts.
MAX_CUTS = 50_000
# A change that takes less than this share of t is a jump, as far as steps can tell.
SUDDEN = 1e-10
# No step is cut down to less than this share of t.
SLIVER = 1e-12
# Shares of a run at which to look at data. Periodic ones are unlikely to vanish there.
ODD_SHARES = np.array([0.383, 0.983])


@dataclass(frozen=True, eq=False)
class TimeDatum:
    """A coefficient, a source or a boundary's datum that depends on time.

    Attributes:
        boxes: Gives ranges of the program's inputs, for a few boxes that cover where it is read.
        is_load: Whether it is integrated in time, and not sampled.
    """

    program: Program
    boxes: Callable[[], Mapping[Any, Range]]
    is_load: bool


class TimeEvents:
    """The jumps, kinks and pulses of the data in time, which limit the steps.

    It decides alike on all ranks, without communication.

    Attributes:
        times: Where data jump, kink or are singular. Steps land on these.
        horizon: Up to here they are all known. After it there are too many to find.
    """

    def __init__(self, data: Sequence[TimeDatum], end: float) -> None:
        self._end, self._known_to = end, EARLIEST * end
        self._lines = [(Timeline(datum.program), datum.is_load) for datum in data]
        self._pulses = [
            TravellingPulses(d.program, d.boxes()) for d in data if mixed_slots(d.program)
        ]
        found = [line.partition(self._known_to, end, BREAK, MAX_BREAKS) for line, _ in self._lines]
        self.horizon = min((float(pieces.edges[-1]) for pieces in found), default=end)
        self.times = _joined(*(pieces.breaks for pieces in found))
        self._landmarks = self._edges = self._rows = self._grid = np.zeros(0)
        self._tabled: dict[Timeline, bool] = {}
        sudden, start = self._look_ahead(), EARLIEST * end
        # Data such as t sin(1/t) have no first pulse to begin with.
        while self._known_to < 2 * start < end / 100:
            self._landmarks = self._edges = self._rows = self._grid = np.zeros(0)
            self._known_to = start = 100 * start
            sudden = self._look_ahead()
        nearest = np.append(self.times, np.inf)[self.times.searchsorted(sudden * (1 - SUDDEN))]
        self.times = _joined(self.times, sudden[nearest > sudden * (1 + SUDDEN)])
        self.times = self.times[self.times < end * (1 - 1e-15)]
        self._first_marks = _joined(self._landmarks, self._edges)

    def _look_ahead(self) -> Floats:
        """Examine the next window of time. Gives the times at which data as good as jump."""
        start, end = self._known_to, self._end
        landmarks, edges, rows, grids, sudden = [], [], [], [], []
        for pulses in self._pulses:
            edges.append(pulses.edges(start, end, WINDOW))
            end = float(edges[-1][-1])
        for line, is_load in self._lines:
            pieces = line.partition(start, end, STEEP, WINDOW)
            end = float(pieces.edges[-1])
            near = _between(self.times, start, end)
            grid = _joined(pieces.grid, near * (1 - SLIVER), near * (1 + SLIVER))
            edges.append(line.rows(grid, of_grids=True))
            rows.append(line.rows(grid, of_grids=False))
            if len(rows[-1]):
                self._tabled[line] = is_load
                grids.append(grid)
            marks = line.landmarks(grid, _joined(near, rows[-1], edges[-1]))
            is_close = np.diff(marks) < SUDDEN * marks[1:]
            sudden += [pieces.breaks, marks[1:][is_close]]
            landmarks.append(marks)

        def extended(known: Floats, new: list[Floats]) -> Floats:
            return np.append(known, _between(_joined(*new), start, end))

        self._landmarks = extended(self._landmarks, landmarks)
        self._edges = extended(self._edges, edges)
        self._rows, self._grid = extended(self._rows, rows), extended(self._grid, grids)
        self._known_to, found = end, _joined(*sudden)
        return found[np.diff(found, prepend=0) > SUDDEN * found]

    def reach(self, t: float, t_new: float, tolerance: float) -> float:
        """How far towards `t_new` a step from t may go, and pass over nothing.

        It may pass one landmark, so it ends well within any pulse that it meets.
        """
        after = t * (1 + SLIVER)
        while True:
            before = t_new * (1 - SLIVER)
            limits = (
                _between(self._landmarks, after, before)[1:2],
                _between(self._edges, after, before)[:1],
            )
            t_new = float(min([t_new, *limits[0], *limits[1]]))
            if t_new <= self._known_to or self._known_to >= self._end:
                break
            self._look_ahead()
        rows = _between(self._rows, after, t_new * (1 - SLIVER))
        while len(rows) and not self._is_smooth(t, t_new, rows, tolerance):
            t_new, rows = float(rows[len(rows) // 2]), rows[: len(rows) // 2]
        return t_new

    def _is_smooth(self, t: float, t_new: float, rows: Floats, tolerance: float) -> bool:
        """Are the tables as good as polynomials on this step, in spite of their rows?"""
        even = np.linspace(t * (1 + SLIVER), t_new * (1 - SLIVER), 4 * ORDER + 1)
        knots = _joined(even, rows, _between(self._grid, even[0], even[-1]))
        widths, times = np.diff(knots), (knots[1:] + knots[:-1]) / 2
        basis = legendre.legvander(2 * (times - t) / (t_new - t) - 1, ORDER)
        weighted = basis.T * widths / (t_new - t)
        for line, is_load in self._tabled.items():
            values = np.nan_to_num(line(times), posinf=0, neginf=0)
            misses = values - (basis @ np.linalg.solve(weighted @ basis, weighted @ values.T)).T
            sizes = abs(values) @ widths
            if is_load:
                # Its integral is exact, and is added to what came before.
                earlier = line(np.linspace(0, t, 2 * ORDER + 2)[1:-1])
                sizes += t * np.nan_to_num(abs(earlier), posinf=0).mean(axis=1)
                errors = abs(np.cumsum(misses * widths, axis=1)).max(axis=1)
            else:
                errors = abs(misses) @ widths
            if (errors > tolerance * sizes).any():
                return False
        return True

    def cuts(self, t: float, t_new: float) -> Floats:
        """The times in between that a quadrature must know of."""
        while self._known_to < min(t_new, self._end):
            if sum(len(_between(a, t, t_new)) for a in (self._landmarks, self._edges)) > MAX_CUTS:
                break
            self._look_ahead()
        known = self.times, self._landmarks, self._edges, self._rows
        found = [part for times in known if len(times) and len(part := _between(times, t, t_new))]
        return _joined(*found) if found else np.zeros(0)

    def telling_times(self, end: float) -> Floats:
        """Times at which to sample the data: just after a break, between two, within pulses."""
        chosen = _few(len(self.times))
        at, following = self.times[chosen], np.append(self.times, end)[chosen + 1]
        just_after = at + 1e-6 * np.minimum(following - at, at)
        marks = self._first_marks[_few(len(self._first_marks))]
        return np.concatenate([just_after, (at + following) / 2, marks])


def _few(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, 8)).astype(int))


def _joined(*times: Floats) -> Floats:
    return np.unique(np.concatenate([np.zeros(0), *times]))


def _between(times: Floats, start: float, end: float) -> Floats:
    return times[times.searchsorted(start, "right") : times.searchsorted(end)]
