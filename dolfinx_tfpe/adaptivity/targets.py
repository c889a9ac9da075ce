"""What a mesh tolerance asks of each curve: a share of its peak, at certain times."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..running.curve_errors import ONE_DIGIT, CurveTarget, Timetable

# How many tolerances a curve of u may err by, as a share of its peak.
LEEWAY = 3.0
# A rate, w or a flux is a derivative and converges more slowly, so it may err by so many.
LEEWAY_OF_DERIVATIVES = 10.0
# A curve is resolved to its own peak down to this share of its natural size, or tolerance².
FAINTEST = 1e-7
# A curve that cannot be told from zero is held to this share of its natural size.
ZERO = 1e-3
# A mean is often zero by a symmetry that the mesh lacks. It is held to this share of the width.
ZERO_MEAN = 0.1
# A maximum is a peak if the curve has risen to it from below this share, with right digits.
RISE = 0.8
# The tolerance holds from this share of a peak's age on.
BEFORE_PEAK = 0.5


def with_neighbours(differences: Floats) -> Floats:
    """Two runs agree by chance where their difference changes sign, but not on both sides of it.

    The geometric mean leaves a difference that falls as a power of time nearly as it is.
    """
    sizes = np.nan_to_num(abs(differences), nan=0.0)
    sizes[1:-1] = np.maximum(sizes[1:-1], np.sqrt(sizes[:-2]) * np.sqrt(sizes[2:]))
    return sizes


def curve_target(
    name: str,
    values: Mapping[str, Floats],
    errors: Floats,
    timetable: Timetable,
    natural: float,
    is_derivative: bool,
    tolerance: float,
) -> CurveTarget:
    """`values` are the finer run's columns. `natural` is the size that this one could have."""
    t, sizes = values["t"], np.nan_to_num(abs(values[name]), nan=0.0, posinf=0.0)
    has_digit, holds = errors < ONE_DIGIT * sizes, timetable.holds(t)
    around = _around_early_peak(t, sizes, has_digit, holds, timetable)
    leeway = LEEWAY_OF_DERIVATIVES if is_derivative else LEEWAY
    target = CurveTarget(
        0.0, leeway, *around, is_ratio=bool(re.fullmatch("(mean|var)_[xyz]", name))
    )
    sizes *= np.maximum(target.weights(values, timetable), (t == 0) & has_digit)
    top = sizes.argmax()
    floor = max(tolerance**2, FAINTEST) if has_digit[top] else ZERO
    if target.is_ratio and not has_digit[top]:
        floor = ZERO_MEAN
    return replace(target, scale=max(float(sizes[top]), min(floor, ZERO_MEAN) * natural))


def _around_early_peak(
    t: Floats, sizes: Floats, has_digit: np.ndarray, holds: np.ndarray, timetable: Timetable
) -> tuple[float, float]:
    """The times around a peak that comes before the onset. They are empty if there is none.

    A curve that is infinite at a jump has no peak. Its discrete maximum moves with the mesh, so
    the two runs disagree on it.
    """
    segments = timetable.segments(t)
    for top in np.flatnonzero((sizes[1:-1] >= sizes[:-2]) & (sizes[1:-1] > sizes[2:])) + 1:
        if holds[top - 1] or not has_digit[top] or sizes[top] < (sizes * holds).max():
            continue
        is_before = (t > 0) & (t < t[top]) & (segments == segments[top])
        lower = np.flatnonzero(is_before & (sizes < RISE * sizes[top]))
        if len(lower) and has_digit[lower[-1] + 1 : top + 2].all():
            start = timetable.jumps[segments[top]]
            until = t[segments == segments[top]][-1]
            return float(start + BEFORE_PEAK * (t[top] - start)), float(until)
    return 0.0, -1.0
