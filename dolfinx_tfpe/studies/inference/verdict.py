"""What cannot be trusted about a fit, in words."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...arrays import Floats
from .linearised import Linearised
from .polish import ALLOWED_SHIFT

# A fit has converged if the step that remains is below this share of a standard error,
SETTLED_ERRORS = 0.3
# or if it would change the residuals by no more than the Jacobian's own error suggests.
SETTLED_SHARE = 3e-3
# Two parameters whose effects agree to this share have a correlation of 0.9999.
NEARLY_ALIKE = 0.01
# Another minimum is a rival within this Δχ², in units of the reduced χ²: the 95% level.
RIVAL_LEVEL = 3.84
RIVAL_DISTANCE = 4.0
_CURES = {
    "time steps": "Tighten time.tolerance, or use more stages",
    "mesh": "Use more cells, a higher mesh.degree or a tighter mesh.tolerance",
}


def is_settled(minimum: Linearised) -> bool:
    return bool(minimum.norms.any()) and minimum.is_within(SETTLED_ERRORS, SETTLED_SHARE)


def doubts(
    minimum: Linearised, others: Sequence[Linearised], shifts: Mapping[str, Floats]
) -> Iterator[str]:
    yield from _bounds(minimum)
    yield from _undetermined(minimum)
    yield from _rivals(minimum, others)
    coordinates = minimum.coordinates
    for cause, shift in shifts.items():
        if shift[worst := int(shift.argmax())] > ALLOWED_SHIFT:
            size = shift[worst] * minimum.errors[worst] * coordinates.slopes(minimum.point.z)[worst]
            yield (
                f"the error from the {cause} moves {coordinates.names[worst]} by about {size:.2g}, "
                f"or {shift[worst]:.2g} of its standard errors. {_CURES[cause]}."
            )


def _bounds(minimum: Linearised) -> Iterator[str]:
    coordinates, bounds = minimum.coordinates, minimum.bounds_ahead
    values = coordinates.values(np.where(np.isnan(bounds), minimum.point.z, bounds))
    for (name, value), bound, lower in zip(values.items(), bounds, coordinates.lower):
        if not np.isnan(bound):
            yield (
                f"{name} ends at its {'lower' if bound == lower else 'upper'} bound, {value:g}, so "
                "the standard errors cannot be trusted. Widen the bound, or fix it there."
            )


def _undetermined(minimum: Linearised) -> Iterator[str]:
    names, named = minimum.coordinates.names, set()
    for group in minimum.alike():
        named.update(group)
        if len(group) == 1 and not minimum.norms[group[0]]:
            yield (
                f"the data cannot determine {names[group[0]]}: here it has no effect on the model. "
                "Start it elsewhere, or fix it."
            )
        else:
            yield (
                f"the data cannot tell {_listed(names, group)} apart: they are fully correlated, "
                "and only a combination of them is determined. Fix one, or add another curve."
            )
    for group in minimum.alike(NEARLY_ALIKE):
        if len(group) > 1 and not named.intersection(group):
            named.update(group)
            yield (
                f"the data can hardly tell {_listed(names, group)} apart: they are almost fully "
                "correlated, so their standard errors are rough. Fix one, or add another curve."
            )
    z = minimum.point.z
    errors = minimum.errors * minimum.coordinates.slopes(z)
    for index, (name, value) in enumerate(minimum.coordinates.values(z).items()):
        is_free = index not in named and np.isnan(minimum.bounds_ahead[index])
        if is_free and minimum.coordinates.keeps_sign(index) and errors[index] > abs(value):
            yield f"the data hardly determine {name}: its standard error exceeds its value."


def _rivals(minimum: Linearised, others: Sequence[Linearised]) -> Iterator[str]:
    level = minimum.point.chi_square + RIVAL_LEVEL * minimum.scatter**2
    for other in others:
        is_far = (abs(other.point.z - minimum.point.z) > RIVAL_DISTANCE * minimum.errors).any()
        if is_far and other.point.chi_square <= level:
            values = minimum.coordinates.values(other.point.z)
            shown = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
            chi_square = other.point.chi_square
            yield f"another minimum fits about as well, with χ² = {chi_square:.4g}: {shown}"
            return


def _listed(names: Sequence[str], group: Sequence[int]) -> str:
    *first, last = (names[index] for index in group)
    return f"{', '.join(first)} and {last}" if first else f"{last} and the others"
