"""The times at which data jump, kink or peak, as far as their formulas show.

These are the zeros of a − b in a < b, min(a, b) and max(a, b), and of a in |a|, a^p, tanh(a) and
the like. A step could otherwise pass over a short pulse and never see it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..arrays import Floats
from .separation import time_factors
from .symbols import Clock, Expr, terminals
from .time_functions import Factors, is_factor

_COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue)
_SHARP_AT_ZERO = (classes.Abs, classes.Power, classes.Sqrt, classes.Tanh, classes.Erf, classes.Atan)
MAX_SAMPLES = 1_000_000
FEW = 100


@dataclass(frozen=True, eq=False)
class Switches:
    """All of the `times` are known up to `horizon`. After it there are too many to find."""

    times: Floats
    horizon: float

    def reach(self, t: float, t_new: float) -> float:
        """How far towards `t_new` a step from t may go, and pass over nothing."""
        return t_new

    def telling_times(self, end: float) -> Floats:
        """Some times just after a switch and between two, where a pulse would show."""
        count = len(self.times)
        chosen = np.unique(np.linspace(0, count - 1, min(count, 8)).astype(int))
        at, following = self.times[chosen], np.append(self.times, end)[chosen + 1]
        return np.concatenate([at + 1e-6 * np.minimum(following - at, at), (at + following) / 2])


def find_switches(data: Sequence[Expr], end: float) -> Switches:
    nodes: dict[Expr, list[Expr]] = {}
    for node in (node for datum in data for node in unique_post_traversal(datum)):
        if isinstance(node, _COMPARISONS):
            nodes.setdefault(node.ufl_operands[0] - node.ufl_operands[1], []).append(node)
        elif isinstance(node, _SHARP_AT_ZERO):
            nodes.setdefault(node.ufl_operands[0], []).append(node)
    times, horizon = np.zeros(0), end
    # Inner expressions come first, so the zero of t − 5 helps to find those of |t − 5| − 0.001.
    for switch, uses in nodes.items():
        if not terminals(switch, Clock) or isinstance(switch, Clock) or not is_factor(switch):
            continue
        found, known_to = _zeros(Factors([switch]), end, times)
        if len(found) > FEW or known_to < end:
            # A train of pulses may have been switched off, or have died away.
            factors = [a for datum in data for a in time_factors(datum)]
            affected = [a for a in factors if {*unique_post_traversal(a)} & {*uses}] or [switch]
            found, goes_on = _felt(Factors(affected), found, known_to, end)
            horizon = min(horizon, known_to if goes_on else end)
        times = np.union1d(times, found)
    return Switches(times[times < end], horizon)


def _uneven(count: int) -> Floats:
    """Increasing points in (0, 1), whose spacing no period can hide behind."""
    return (np.arange(count) + np.random.default_rng(0).uniform(0.25, 0.75, count)) / count


def _zeros(switch: Factors, end: float, hints: Floats) -> tuple[Floats, float]:
    """The zeros, and the time up to which they are all."""

    def f(t: Floats) -> Floats:
        return switch(t)[:, 0]

    t = np.unique(np.concatenate([end * _uneven(20_000), end * np.logspace(-30, 0, 2003), hints]))
    for _ in range(30):
        values = f(t)
        turns = _turning_points(values)
        # Three turns within six samples are an oscillation that the samples cannot follow.
        rough = turns[:-2][turns[2:] - turns[:-2] < 6]
        if not len(rough):
            break
        near = np.convolve(np.bincount(rough, minlength=len(t)), np.ones(12))[3 : len(t) + 2]
        gaps = np.flatnonzero(near)
        between = t[gaps] + (t[gaps + 1] - t[gaps]) * (len(gaps) * _uneven(len(gaps)) % 1)
        t = np.insert(t, gaps + 1, between)[:MAX_SAMPLES]
    else:
        return np.zeros(0), 0.0
    t = np.union1d(t, _extremes(f, t[turns - 1], t[turns + 1], values[turns] > values[turns - 1]))

    values = f(t)
    positive = values > 0
    crossing = np.flatnonzero((positive[:-1] != positive[1:]) & ~np.isnan(np.diff(values)))
    low, high = t[crossing], t[crossing + 1]
    for _ in range(60 if len(crossing) else 0):
        middle = (low + high) / 2
        before = (f(middle) > 0) == positive[crossing]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return np.where(abs(f(low)) <= abs(f(high)), low, high), float(t[-1])


def _turning_points(values: Floats) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        change = np.diff(values)
        direction = np.sign(change) * (abs(change) > 1e-12 * np.maximum(abs(values[1:]), 1e-3))
    return 1 + np.flatnonzero(direction[:-1] * direction[1:] < 0)


def _extremes(f: Callable[[Floats], Floats], low: Floats, high: Floats, is_peak: Floats) -> Floats:
    """In sin t > 0.999, both zeros lie so near the peak that samples may miss them."""
    for _ in range(40 if len(low) else 0):
        middle, nudge = (low + high) / 2, (high - low) / 8
        is_later = (f(middle + nudge) > f(middle - nudge)) == is_peak
        low, high = (
            np.where(is_later, middle - nudge, low),
            np.where(is_later, high, middle + nudge),
        )
    return low


def _felt(factors: Factors, zeros: Floats, known_to: float, end: float) -> tuple[Floats, bool]:
    """The zeros around which the factors change, and whether they change after `known_to`."""
    edges = np.concatenate([[0], zeros, [known_to]])
    middles = (edges[:-1] + edges[1:]) / 2
    around = middles[:-1], zeros * (1 - 1e-12), zeros * (1 + 1e-12), middles[1:]
    start = max(known_to, 1e-30 * end)
    later = factors(start * (end / start) ** _uneven(MAX_SAMPLES))
    with np.errstate(invalid="ignore"):
        change = np.ptp([factors(t) for t in around], axis=0)
        negligible = 1e-16 * np.nan_to_num(change, posinf=0).max(axis=0, initial=0)
        goes_on = not (np.ptp(later, axis=0) <= negligible).all()
    return zeros[~(change <= negligible).all(axis=1)], goes_on
