"""What the functions of time alone in a datum do: where they break, and where they change shape.

Time is cut into pieces until interval arithmetic shows each to be gentle. A piece that is still
rough when it cannot be cut any further holds a break. Samples in the others show all there is.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .interval_bounds import IntervalBounds, rounding_errors
from .intervals import least
from .operations import BREAK
from .program import SPACE, TIME, Program
from .tables import Lookup

# A change below this share of a function's value is rounding.
NEGLIGIBLE = 1e-12
# Below this share of its largest value so far, the steps give up relative accuracy, and so do we.
EXTINCT = 1e-50
# In a piece that is shorter than this share of t, a kink may look flat.
NARROW = 1e-5
# Breaks that are closer than this share of t are one, blurred by rounding.
SAME_BREAK = 4e-15
# The order of the differences that mark a change of shape. The steps follow what is below it.
ORDER = 4
# When there are too many pieces, the search goes on with so many of the earliest.
KEPT = 500
# At most so many rows of tables are located at a time, which bounds the memory.
MAX_ROWS = 2_000_000
# Where each piece is sampled.
_ACROSS = np.linspace(0, 1, 5)[:, None]


@dataclass(frozen=True, eq=False)
class Partition:
    """A stretch of time, cut at `edges` into gentle pieces, and the `breaks` within it."""

    edges: Floats
    breaks: Floats

    @property
    def grid(self) -> Floats:
        inner = self.edges[:-1] + _ACROSS[:-1] * np.diff(self.edges)
        return np.unique(np.append(inner, self.edges[-1]))


class Timeline:
    """The course in time of those parts of a program that depend on t alone.

    Attributes:
        factors: The slots of the largest functions of time alone.
    """

    def __init__(self, program: Program) -> None:
        self._program, steps = program, program.steps
        users = [step.arguments for step in steps if step.depends & SPACE]
        used = {*program.results, *(slot for arguments in users for slot in arguments)}
        self.factors = sorted(slot for slot in used if steps[slot].depends == TIME)
        self._slots = program.needed_for(self.factors)

    def __call__(self, times: Floats) -> Floats:
        """The factors' values, with shape (factors, times)."""
        values = self._program.values({"t": times}, self._slots)
        return np.array([values[slot] for slot in self.factors]).reshape(-1, len(times))

    def partition(self, start: float, end: float, trouble: np.uint8, most: int) -> Partition:
        """Cut until no piece has this `trouble`. Stop early if over `most` need cutting."""
        low, high = np.array([start]), np.array([end])
        peaks = np.zeros((len(self.factors), 1))
        edges, stuck = [low], [np.zeros((2, 0))]
        while len(low) and self.factors:
            is_rough, peaks = self._rough(low, high, peaks, trouble)
            is_stuck = is_rough & (np.nextafter(low, np.inf) >= high)
            stuck.append(np.array([low[is_stuck], high[is_stuck]]))
            chosen = np.flatnonzero(is_rough & ~is_stuck)
            if len(chosen) > most:
                end, chosen = low[chosen[KEPT]], chosen[:KEPT]
            low, high, parents = _cut(low[chosen], high[chosen])
            peaks = peaks[:, chosen[parents]]
            if trouble != BREAK:
                edges.append(low)
        found, breaks = np.unique(np.concatenate(edges)), _breaks(np.hstack(stuck))
        return Partition(np.append(found[found < end], end), breaks[breaks < end])

    def _rough(
        self, low: Floats, high: Floats, peaks: Floats, trouble: np.uint8
    ) -> tuple[Floats, Floats]:
        """Which pieces have the trouble, and new `peaks`: the largest values up to each piece."""
        times = np.minimum(low + _ACROSS * (high - low), high)
        samples = self._program.values({"t": times}, self._slots)
        is_narrow = high - low < NARROW * low
        found = IntervalBounds(self._program, {"t": (low, high)}, self._slots, samples, is_narrow)
        at_start = np.nan_to_num([abs(samples[slot][0]) for slot in self.factors], posinf=0)
        peaks = np.maximum.accumulate(np.maximum(peaks, at_start), axis=1)
        is_rough = np.zeros(len(low), dtype=bool)
        for slot, peak in zip(self.factors, peaks):
            flags, bounds = found.flags[slot] & trouble, found.ranges[slot]
            if flags.any():
                with np.errstate(invalid="ignore", over="ignore"):
                    counts = bounds[1] - bounds[0] > NEGLIGIBLE * least(bounds) + EXTINCT * peak
                is_rough |= (flags > 0) & counts | (flags & BREAK > 0) & is_narrow
        return is_rough, peaks

    def landmarks(self, grid: Floats, breaks: Floats) -> Floats:
        """Where a fourth derivative changes its sign. Every pulse has several such times."""
        if len(grid) <= ORDER + 1:
            return np.zeros(0)
        values = self._program.values({"t": grid}, self._slots)
        errors = rounding_errors(self._program, grid, self._slots, values)
        t = _windows(grid)
        gaps = (t[:, :, None] - t[:, None, :]) / (t[:, -1] - t[:, 0])[:, None, None]
        weights = 1 / (gaps + np.eye(ORDER + 1)).prod(axis=2)
        is_smooth = breaks.searchsorted(t[:, 0]) == breaks.searchsorted(t[:, -1], "right")
        found = [np.zeros(0)]
        for slot in self.factors:
            with np.errstate(all="ignore"):
                peak = np.maximum.accumulate(np.nan_to_num(abs(values[slot]), posinf=0))
                noise = errors[slot] + EXTINCT * peak + 1e-290
                differences = (weights * _windows(values[slot])).sum(axis=1)
                is_clear = abs(differences) > (abs(weights) * _windows(noise)).sum(axis=1)
            clear = np.flatnonzero(is_clear & is_smooth)
            turns = np.flatnonzero(np.diff(np.sign(differences[clear])))
            found.append(t[clear[turns + 1], ORDER // 2])
        return np.unique(np.concatenate(found))

    def rows(self, grid: Floats, of_grids: bool) -> Floats:
        """The times at which the tables are read at a row, or else the grids at a frame."""
        found = [np.zeros(0)]
        for slot in self._slots:
            lookup, arguments, _, depends = self._program.steps[slot]
            if depends and isinstance(lookup, Lookup) and lookup.table.is_of_grid == of_grids:
                found.append(self._crossings(arguments[0], lookup.table.xs, grid))
        return np.unique(np.concatenate(found))

    def _crossings(self, slot: int, levels: Floats, grid: Floats) -> Floats:
        """The times at which a slot takes one of these values, as far as the grid shows."""
        needed = self._program.needed_for([slot])

        def f(times: Floats) -> Floats:
            return self._program.values({"t": times}, needed)[slot]

        values = f(grid)
        places = levels.searchsorted(values)
        counts = abs(np.diff(places)) * np.isfinite(values[1:] + values[:-1])
        counts[np.cumsum(counts) > MAX_ROWS] = 0
        gaps = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(gaps)) - np.repeat(np.cumsum(counts) - counts, counts)
        wanted = levels[np.minimum(places[:-1], places[1:])[gaps] + within]
        ends, misses = np.array([grid[gaps], grid[gaps + 1]]), values[[gaps, gaps + 1]] - wanted
        at, columns = ends[0], np.arange(len(gaps))
        # False position, which is exact at once for the usual linear argument.
        for _ in range(40):
            with np.errstate(all="ignore"):
                share = np.nan_to_num(misses[0] / (misses[0] - misses[1]))
            at, before = ends[0] + share * (ends[1] - ends[0]), at
            if (abs(at - before) <= NEGLIGIBLE * at).all():
                break
            miss = f(at) - wanted
            side = 1 * (np.sign(miss) != np.sign(misses[0]))
            ends[side, columns], misses[side, columns] = at, miss
        return at


def _cut(low: Floats, high: Floats) -> tuple[Floats, Floats, np.ndarray]:
    """Smaller pieces, and the one that each is from. A few are cut finely, to save rounds."""
    shares = np.linspace(0, 1, 17 if len(low) <= 32 else 3)
    a, b = low[:, None], high[:, None]
    edges = np.minimum(np.where(b > 8 * a, a * (b / a) ** shares, a + shares * (b - a)), b)
    edges[:, -1] = high
    parents, places = np.nonzero(np.diff(edges) > 0)
    return edges[parents, places], edges[parents, places + 1], parents


def _windows(values: Floats) -> Floats:
    return np.lib.stride_tricks.sliding_window_view(values, ORDER + 1)


def _breaks(stuck: Floats) -> Floats:
    """One time for each cluster of pieces: the one with the fewest digits, as a user wrote it."""
    times = np.unique(stuck)
    clusters = np.split(times, 1 + np.flatnonzero(np.diff(times) > SAME_BREAK * times[1:]))
    chosen = [min(each.tolist(), key=lambda t: len(repr(t))) for each in clusters if len(each)]
    return np.array(chosen, dtype=float)
