"""Settles on a minimum, with steps and a mesh whose errors do not move it."""

import numpy as np

from ...arrays import Floats
from ...errors import Error
from .descent import FINE, Descent, Minimum
from .forward import Resolution
from .information import with_information
from .objective import Objective, Point

# The share of a standard error by which the steps or the mesh may move a parameter.
ALLOWED_SHIFT = 0.1
# A shift below this share of a parameter does not count, however exact the data are.
NEGLIGIBLE = 1e-6
# A mesh that was made for other parameters is kept if its error, over all rows, is below the noise.
ALLOWED_ERROR = 1.0
# How often the tolerance in time may be tightened.
MOST_TIME_LEVELS = 3
# How often the tolerance of the mesh may be tightened.
MOST_MESH_LEVELS = 2
# How often the descent is repeated in all, also on meshes that are only made anew.
MOST_REFINEMENTS = 8
# A finer solve has at most about this share of the error left.
ERROR_LEFT = 0.25


def settle(objective: Objective, minimum: Minimum) -> Minimum:
    objective.activity = "settling"
    for remaining in reversed(range(MOST_REFINEMENTS + 1)):
        if not minimum.runaways:
            minimum = Descent(objective, FINE, may_rescale=True).run(minimum.point.z)
        if minimum.runaways or objective.is_exhausted:
            return minimum
        if not (finer := _finer_if_needed(objective, minimum)) or not remaining:
            break
        objective.resolution, objective.best, objective.activity = finer, None, "refining"
    minimum.model = with_information(minimum.model)
    return minimum


def _finer_if_needed(objective: Objective, minimum: Minimum) -> Resolution | None:
    """Solves on finer steps, and then on a finer mesh too, and notes how the minimum moves."""
    now, point = objective.resolution, minimum.point
    at = objective.resolution_for(point.z).mesh_at
    steps = now._replace(steps_at=at, time_level=now.time_level + 1)
    if in_time := _solved(minimum, "time steps", steps._replace(checks=True)):
        minimum.warnings += [warning for one in in_time.predictions for warning in one.warnings]
        minimum.shifts["time steps"] = shifts = _shifts(minimum, point, in_time)
        if shifts.max() > ALLOWED_SHIFT and now.time_level < MOST_TIME_LEVELS:
            return steps
    if not (in_space := _solved(minimum, "mesh", steps._replace(is_finer=True))):
        return None
    minimum.shifts["mesh"] = shifts = _shifts(minimum, in_time or point, in_space)
    if not any(experiment.setting.model.may_refine for experiment in objective.experiments):
        return None
    moved, is_shifted = now._replace(mesh_at=at, steps_at=at), shifts.max() > ALLOWED_SHIFT
    is_rough = np.linalg.norm(minimum.model.change(in_time or point, in_space)) > ALLOWED_ERROR
    if objective.is_far(point.z, now.mesh_at):
        return moved if is_shifted or is_rough else None
    # A particle that the mesh makes impossible moves no parameter, but shows in the error.
    has_particles = objective.likelihood.curve_rows < objective.likelihood.rows
    if (is_shifted or (is_rough and has_particles)) and now.mesh_level < MOST_MESH_LEVELS:
        return moved._replace(mesh_level=now.mesh_level + 1)
    return None


def _solved(minimum: Minimum, cause: str, finer: Resolution) -> Point | None:
    objective = minimum.model.objective
    objective.activity = f"checking the {cause}"
    try:
        return objective.at(minimum.point.z, finer)
    except Error as error:
        minimum.warnings.append(f"the error from the {cause} could not be checked: {error}")
        return None


def _shifts(minimum: Minimum, coarse: Point, fine: Point) -> Floats:
    """How far the coarse solve's error moves each parameter, in its standard errors."""
    model = minimum.model
    error = model.change(coarse, fine) / (1 - ERROR_LEFT)
    shift = abs(model.step(residuals=model.residuals - error) - model.remaining)
    with np.errstate(all="ignore"):
        return np.nan_to_num(shift * (shift > NEGLIGIBLE) / model.errors)
