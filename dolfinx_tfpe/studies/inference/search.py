"""Finds the best minimum: more starts, until the residuals convince or the starts agree."""

import math
from contextlib import suppress

from ...arrays import Floats
from ...errors import Error, SolverError
from .descent import ROUGH, Descent, Minimum
from .likelihood import has_pattern
from .objective import Objective

# Further starts lie within a factor of 4 of the given one.
START_REACH = math.log(4)
# Points of the Latin hypercube, for each parameter that needs solves and one more.
SAMPLES_PER_PARAMETER = 6
# The samples are only ranked, so a loose tolerance will do.
SAMPLING_LEVEL = -2
# A fit explains the curves if it leaves less than this share of their variance.
EXPLAINS = 0.1
# Below this share of the variance, nothing is left but the error of the steps and the mesh.
NUMERICAL_ERROR = 1e-6
# Two starts that agree are enough if their minimum leaves less than this. Else it takes three.
EXPLAINS_WELL = 0.01


def search(objective: Objective, most_starts: int) -> list[Minimum]:
    """The minima that were found, roughly, and the best one first."""
    found: list[Minimum] = []
    failure: Error | None = None
    objective.activity = "descending"
    try:
        found.append(_descend(objective, objective.coordinates.start, found))
    except SolverError as error:
        failure = error
    is_done = most_starts == 1 or _is_enough(objective, found)
    starts = [] if is_done else _promising_starts(objective, most_starts - 1)
    for number, start in enumerate(starts, start=2):
        if _is_enough(objective, found):
            break
        objective.activity = f"start {number}"
        with suppress(Error):
            found.append(_descend(objective, start, found))
            found.sort(key=lambda minimum: minimum.point.deviance)
    if not found:
        where = "the start" if is_done else "the start and all around it"
        raise SolverError(f"the model fails at {where}: {failure}")
    return found


def _descend(objective: Objective, z: Floats, known: list[Minimum]) -> Minimum:
    if objective.likelihood.correlated:
        # Far from the data, a correlated noise would take the blame for the whole misfit.
        z = Descent(objective, ROUGH, as_independent=True).run(z).point.z
    return Descent(objective, ROUGH, known=known).run(z)


def _is_enough(objective: Objective, found: list[Minimum]) -> bool:
    """No other minimum can be much better than one that leaves only noise."""
    if not found or objective.is_exhausted:
        return bool(found)
    likelihood, best = objective.likelihood, found[0].point
    level = best.deviance + 2 * ROUGH.share**2 * likelihood.rows
    agreeing = sum(minimum.point.deviance <= level for minimum in found)
    if not likelihood.curves:
        return agreeing >= 2
    left = likelihood.unexplained(best.score)
    if left < NUMERICAL_ERROR or (left < EXPLAINS and not has_pattern(best.score)):
        return True
    return (agreeing >= 2 and left < EXPLAINS_WELL) or (agreeing >= 3 and left < EXPLAINS)


def _promising_starts(objective: Objective, wanted: int) -> list[Floats]:
    """The best of a Latin hypercube, once the parameters that need no solve are fitted at each."""
    objective.activity = "looking around"
    count = max(SAMPLES_PER_PARAMETER * (int(objective.needs_solves.sum()) + 1), 2 * wanted)
    samples = objective.coordinates.around_start(count, START_REACH)
    usual = objective.resolution
    objective.resolution = usual._replace(time_level=SAMPLING_LEVEL)
    is_solved = [not isinstance(models, Error) for models in objective.models(list(samples))]
    tuning = Descent(objective, ROUGH, ~objective.needs_solves, as_independent=True)
    points = []
    for z in samples[is_solved]:
        with suppress(Error):
            points.append(tuning.run(z).point)
    objective.resolution = usual
    return [point.z for point in sorted(points, key=lambda point: point.deviance)[:wanted]]
