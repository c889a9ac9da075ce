"""What cannot be trusted about a fit, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from .data import Curve, Events
from .descent import Minimum
from .likelihood import least_resolved
from .objective import Objective, Point
from .quadratic import NEARLY_ALIKE, QuadraticModel
from .settling import ALLOWED_SHIFT

# A fit has converged if the step that remains is below this share of a standard error.
SETTLED_ERRORS = 0.3
# It has also converged if that step is below this share of the residuals: the Jacobian's error.
SETTLED_SHARE = 3e-3
# Another minimum is a rival if −2 ln L is within this of the best: the 95% level.
RIVAL_LEVEL = 3.84
# A rival must lie at least so many standard errors away.
RIVAL_DISTANCE = 4.0
# A mass that grows by more than this share has a source.
GROWTH = 1e-3
MOST_ROWS_NAMED = 3
_CURES = {
    "time steps": "Tighten time.tolerance, or use more stages",
    "mesh": "Use more cells, a higher mesh.degree or a tighter mesh.tolerance",
}


def why_unconverged(minimum: Minimum) -> str | None:
    model, objective = minimum.model, minimum.model.objective
    if minimum.runaways:
        moves = [
            f"{objective.names[k]} {'rises' if distance > 0 else 'falls'}"
            for k, distance in minimum.runaways.items()
        ]
        return (
            f"{_listed(objective.names, list(minimum.runaways))} run away together. As "
            f"{_listed(moves, range(len(moves)))}, the fit hardly changes, so the data determine "
            "only a combination of them. Fix one, or try a model with fewer parameters"
        )
    if impossible := next(impossible_rows(objective, model.point), None):
        return impossible
    if not model.norms.any():
        return "no parameter changes the model here. Start where it resembles the data"
    if model.is_within(SETTLED_ERRORS, SETTLED_SHARE):
        return None
    reason = "it is not at a minimum, yet no step improves it. Try another start"
    if failures := objective.evaluations.failures:
        reason += f". {len(failures)} runs failed, the last one with: {failures[-1]}"
    return reason


def diagnose(minimum: Minimum, others: Sequence[Minimum]) -> Iterator[str]:
    model = minimum.model
    if not minimum.runaways:
        yield from _bounds(model)
        yield from _undetermined(model)
        yield from _rivals(model, others)
    yield from solver_doubts(minimum)


def solver_doubts(minimum: Minimum) -> Iterator[str]:
    """What is wrong with the likelihood itself, however it is used."""
    model, coordinates = minimum.model, minimum.model.objective.coordinates
    yield from _sources(model.objective, model.point)
    for cause, shift in minimum.shifts.items():
        if shift[worst := int(shift.argmax())] > ALLOWED_SHIFT:
            size = shift[worst] * model.errors[worst] * coordinates.slopes(model.point.z)[worst]
            yield (
                f"the error from the {cause} moves {coordinates.names[worst]} by about {size:.2g}, "
                f"or {shift[worst]:.2g} of its standard errors. {_CURES[cause]}."
            )
    yield from minimum.warnings


def impossible_rows(objective: Objective, point: Point) -> Iterator[str]:
    """Rows at which the model is as good as zero have had no say in the fit."""
    for data, model in zip(objective.likelihood.data, point.models):
        rows = np.flatnonzero(~(model > least_resolved(data, model)))
        if not rows.size:
            continue
        shown = rows[:MOST_ROWS_NAMED]
        more = f" (and {len(rows) - len(shown)} more)" * (len(rows) > len(shown))
        if isinstance(data, Curve):
            times = ", ".join(f"{t:g}" for t in data.times[shown])
            yield (
                f"at t = {times}{more} the model is far below every value, so their logarithms "
                "cannot be compared. Add a background to the model, or leave those points out"
            )
        else:
            yield (
                f"{'; '.join(map(data.place, shown))}{more}: the model makes this "
                f"{'event' if isinstance(data, Events) else 'position'} impossible, or nearly so, "
                "and the likelihood is lower than stated. Check the row and the boundaries"
            )


def _sources(objective: Objective, point: Point) -> Iterator[str]:
    for experiment, prediction in zip(objective.experiments, point.predictions):
        if any(isinstance(data, Events) for data in experiment.data.values()):
            mass = prediction.columns["mass"]
            if np.nanmax(mass) > (1 + GROWTH) * mass[0]:
                yield "the mass grows, but events are taken to come from one release at t = 0."


def _bounds(model: QuadraticModel) -> Iterator[str]:
    coordinates, bounds = model.objective.coordinates, model.bounds_ahead
    values = coordinates.values(np.where(np.isnan(bounds), model.point.z, bounds))
    for (name, value), bound, lower in zip(values.items(), bounds, coordinates.lower):
        if not np.isnan(bound):
            yield (
                f"{name} ends at its {'lower' if bound == lower else 'upper'} bound, {value:g}, so "
                "the standard errors cannot be trusted. Widen the bound, or fix it there."
            )


def _undetermined(model: QuadraticModel) -> Iterator[str]:
    coordinates = model.objective.coordinates
    names, named = coordinates.names, set()
    for group in model.alike():
        named.update(group)
        if len(group) == 1 and not model.norms[group[0]]:
            yield (
                f"the data cannot determine {names[group[0]]}: here it has no effect on the model. "
                "Start it elsewhere, or fix it."
            )
        else:
            yield (
                f"the data cannot tell {_listed(names, group)} apart: they are fully correlated, "
                "and only a combination of them is determined. Fix one, or add another curve."
            )
    for group in model.alike(NEARLY_ALIKE):
        if len(group) > 1 and not named.intersection(group):
            named.update(group)
            yield (
                f"the data can hardly tell {_listed(names, group)} apart: they are almost fully "
                "correlated, so their standard errors are rough. Try --profile, or fix one."
            )
    z = model.point.z
    errors = model.errors * coordinates.slopes(z)
    for index, (name, value) in enumerate(coordinates.values(z).items()):
        is_free = index not in named and np.isnan(model.bounds_ahead[index])
        if is_free and coordinates.keeps_sign(index) and errors[index] > abs(value):
            yield f"the data hardly determine {name}: its standard error exceeds its value."


def _rivals(model: QuadraticModel, others: Sequence[Minimum]) -> Iterator[str]:
    for other in others:
        is_far = (
            abs(model.objective.coordinates.of(other.point.values) - model.point.z)
            > RIVAL_DISTANCE * model.errors
        ).any()
        if is_far and other.point.deviance <= model.point.deviance + RIVAL_LEVEL:
            shown = ", ".join(f"{name} = {value:.4g}" for name, value in other.point.values.items())
            level = other.point.score.log_likelihood
            yield f"another minimum fits about as well, with ln L = {level:.5g}: {shown}"
            return


def _listed(names: Sequence[str], group: Sequence[int]) -> str:
    *first, last = (names[index] for index in group)
    return f"{', '.join(first)} and {last}" if first else f"{last} and the others"
