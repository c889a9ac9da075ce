"""Measures a mesh's errors as the distance between two whole runs: its own, and its reference's.

Both take the same few steps side by side, so their errors in time cancel.
"""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..diagnostics.rough_data import sliver_error
from ..errors import Error, Stopped
from ..fem.fields import Field
from ..fem.transfer import Transfer
from ..model.problem import Problem
from ..model.starts import is_start
from ..parallel import total
from ..running.curve_errors import DIAGNOSTIC, MeshErrors, Timetable
from ..running.run import prepare
from ..running.simulation import Simulation
from ..signals import check_stop
from ..stepping.settings import Settings
from .indicators import CellShares, Indicators, scale
from .reference import MeshPair, ShortRun
from .targets import curve_target, with_neighbours

DENSITY = "the density"
# Values are known no better than this share of their natural size.
ROUNDING = 1e-14


@dataclass(frozen=True)
class Deviation:
    """The largest error of the density or of one curve, beside what is allowed.

    Attributes:
        error: As a share of `scale`.
        excess: As a multiple of what is allowed.
    """

    error: float
    excess: float
    t: float
    scale: float = 1.0


@dataclass(frozen=True, eq=False)
class Measurement:
    """What is known of one mesh's errors.

    Attributes:
        error: The figure for the table of levels.
        misses: By name, also those that are within the tolerance.
        goals: Where to refine, for the misses that are still pursued.
        curves: The error of each curve through the run.
    """

    error: float
    misses: dict[str, Deviation]
    goals: list[CellShares]
    curves: MeshErrors | None = None


Measure = Callable[[MeshPair, Collection[str]], Measurement]
"""Measures a mesh. The second argument names the misses for which no goals are wanted."""


@contextmanager
def short_run(problem: Problem, settings: Settings) -> Iterator[Simulation]:
    prepare(problem)
    run = Simulation(problem, settings, checks=False)
    try:
        yield run
    except (Error, Stopped):
        # Destroying is collective, and only these are known to be raised on every rank.
        run.destroy()
        raise
    run.destroy()


def compare(
    pair: MeshPair,
    settled: Collection[str],
    settings: Settings,
    timetable: Timetable,
    tolerance: float,
) -> Measurement:
    """The errors of the density and of all curves, through a run with these settings."""
    short = ShortRun.of_run(settings, timetable, tolerance)
    with (
        short_run(pair.problem, short) as run,
        short_run(pair.reference(), short.following(lambda: run.loop.t)) as reference,
    ):
        u, better = run.system.observables.u, reference.system.observables.u
        transfer = Transfer(u.function_space, better.function_space, pair.finer.parents)
        indicators, moved = Indicators(pair, reference, timetable), Field(better.function_space)
        has_cuts = pair.mesh.collect(pair.is_cut).any()
        gaps, heights, hidden = [], [], 0.0
        for step, _ in zip(run.run(), reference.run()):
            check_stop(run.comm)
            indicators.observe(step.t)
            gaps.append(indicators.norms.whole(transfer(u, moved).x.array - better.x.array).sum())
            heights.append(max(map(abs, reference.system.observables.extremes)))
            if has_cuts and step.t in timetable.wanted:
                hidden = max(hidden, sliver_error(u, pair.is_cut))
        distances = np.sqrt(total(run.comm, gaps))
        holds = timetable.holds(np.array(indicators.t))
        holds[0] = 0.0 in (settings.times or ()) and _starts_smoothly(pair)
        miss, goals = _of_density(pair, indicators, distances * holds, hidden, tolerance)
        naturals, derivatives = _natural_sizes(reference, indicators, np.array(heights) * holds)
        values, own = reference.columns, run.columns
        errors = {
            name: pair.safety[1] * with_neighbours(own[name] - values[name])
            + ROUNDING * naturals.get(name, 0.0)
            for name in values
        }
        errors["error_l2"] = pair.safety[0] * distances
        targets = {
            name: curve_target(
                name, values, errors[name], timetable, natural, name in derivatives, tolerance
            )
            for name, natural in naturals.items()
        }
        values["error_l2"] = np.array(indicators.sizes)
        curves = MeshErrors(tolerance, timetable, targets, values, errors)
        misses, rows = _of_curves(curves)
        goals = [] if DENSITY in settled else goals
        goals += indicators.of_curves([row for row in rows if row[1] not in settled])
        return Measurement(miss.error, {DENSITY: miss, **misses}, goals, curves)


def _starts_smoothly(pair: MeshPair) -> bool:
    """A start with a jump has an error at t = 0 that no mesh could bring down."""
    problem = pair.problem
    is_rough = pair.jumps.any() or is_start(problem.initial) or problem._data.regions.data
    return not is_rough and problem.projection == "interpolation"


def _of_density(
    pair: MeshPair, indicators: Indicators, distances: Floats, hidden: float, tolerance: float
) -> tuple[Deviation, list[CellShares]]:
    """`hidden` is the error from slivers of another medium, which neither run sees."""
    amounts, t = np.array(indicators.amounts), indicators.t
    sizes = np.maximum(scale(np.array(indicators.sizes), amounts, amounts.max()), 1e-300)
    # The best approximation is closer than Galerkin's, whose error is local all the same.
    near = np.minimum(distances, 2 * np.array(indicators.unresolved))
    here, afar = pair.safety[0] * near, pair.safety[1] * np.sqrt(distances**2 - near**2)
    whole = np.hypot(here, afar)
    errors = whole / np.maximum(sizes, distances)
    worst = {}
    for row in np.argsort(errors)[np.sort(errors) > tolerance]:
        worst[indicators.group(t[row] or t[1])] = row
    goals = [
        indicators.of_density(t[row], errors[row] / tolerance, (here[row] / whole[row]) ** 2)
        for row in worst.values()
    ]
    if hidden > tolerance:
        cut = pair.mesh.collect(pair.is_cut)
        goals.append(CellShares(hidden / tolerance, cut / cut.sum()))
    error = max(float(errors.max()), hidden)
    return Deviation(error, error / tolerance, t[errors.argmax()]), goals


def _natural_sizes(
    run: Simulation, indicators: Indicators, heights: Floats
) -> tuple[dict[str, float], set[str]]:
    """The size that each curve could have in this run, and the names of those of derivatives."""
    system, columns, end = run.system, run.columns, run.settings.end
    height, u = float(heights.max()), run.loop.u
    w_per_u = system.memory.spread(end) / end
    names, *slopes = system.observables.gradients(end, u, w_per_u * u[: system.size])
    by_u, by_w = total(system.comm, [abs(slope).sum(axis=1) for slope in slopes])
    sizes = dict(zip(names, np.nan_to_num(height * (by_u + w_per_u * by_w)).tolist()))
    amount = max(indicators.amounts)
    for name in columns.keys() - {*names, *DIAGNOSTIC}:
        sizes[name] = amount / end if name.startswith("rate_") else amount
    sizes["mass"] = amount
    for name in system.observables.moments[1:]:
        variance = float(np.fmax.reduce(abs(columns[f"var_{name[-1]}"]), initial=0))
        sizes[name] = math.sqrt(variance) if name.startswith("mean") else 0.0
    rates = {name for name in columns.keys() - set(names) if name.startswith("rate_")}
    ordered = {name: sizes[name] for name in columns if name in sizes}
    return ordered, rates | {name for name, slope in zip(names, by_w) if slope}


def _of_curves(curves: MeshErrors) -> tuple[dict[str, Deviation], list[tuple[float, str, float]]]:
    """Each curve's miss, and the excess, name and time of each value beyond the tolerance."""
    misses, rows, t = {}, [], curves.values["t"]
    for name, target in curves.targets.items():
        excess = curves.excess(name)
        errors, top = excess * curves.tolerance * target.leeway, excess.argmax()
        misses[name] = Deviation(
            float(errors[top]), float(excess[top]), float(t[top]), target.scale
        )
        rows += [(float(excess[row]), name, float(t[row])) for row in np.flatnonzero(excess > 1)]
    return misses, rows
