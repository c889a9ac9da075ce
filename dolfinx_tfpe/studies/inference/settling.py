"""Settles on a minimum, with steps and a mesh whose errors do not move it."""

from contextlib import suppress

import numpy as np

from ...arrays import Floats
from ...errors import Error
from .descent import FINE, Descent, Minimum
from .forward import Resolution
from .objective import Objective

# The share of a standard error by which the steps or the mesh may move a parameter.
ALLOWED_SHIFT = 0.1
# A shift below this share of a parameter does not count, however exact the data are.
NEGLIGIBLE = 1e-6
MOST_TIME_LEVELS = 3
MOST_MESH_LEVELS = 2
# How often the mesh is chosen anew because the minimum has moved away from it.
MOST_MOVES = 4
# A finer solve has at most about this share of the error left.
ERROR_LEFT = 0.25


def settle(objective: Objective, minimum: Minimum) -> Minimum:
    objective.activity = "settling"
    for move in range(MOST_MOVES):
        is_near = move > 0 and not objective.is_far(minimum.point.z, objective.resolution.mesh_at)
        if minimum.runaways or is_near:
            break
        minimum = _descend(objective, minimum.point.z)
    while not (minimum.runaways or objective.is_exhausted):
        if (finer := _finer_if_needed(objective, minimum)) is None:
            minimum.model = minimum.model.with_observed_information()
            break
        objective.resolution, objective.best, objective.activity = finer, None, "refining"
        minimum = _descend(objective, minimum.point.z)
    return minimum


def _descend(objective: Objective, z: Floats) -> Minimum:
    with suppress(Error):
        objective.at(z, resolution := objective.following(z, with_mesh=True))
        objective.resolution = resolution
    return Descent(objective, FINE, may_rescale=True).run(z)


def _finer_if_needed(objective: Objective, minimum: Minimum) -> Resolution | None:
    """Solves on finer steps, and then on a finer mesh too, and notes how the minimum moves."""
    now, model, z = objective.resolution, minimum.model, minimum.model.point.z
    at = objective.resolution_for(z).mesh_at
    steps = now._replace(steps_at=at, time_level=now.time_level + 1)
    mesh = now._replace(mesh_at=at, steps_at=at, mesh_level=now.mesh_level + 1)
    may_refine = any(e.setting.model.may_refine for e in objective.experiments)
    checks = [
        ("time steps", steps._replace(checks=True), now.time_level < MOST_TIME_LEVELS and steps),
        (
            "mesh",
            steps._replace(is_finer=True),
            now.mesh_level < MOST_MESH_LEVELS and may_refine and mesh,
        ),
    ]
    coarse = model.point
    for cause, trial, cure in checks:
        objective.activity = f"checking the {cause}"
        try:
            fine = objective.at(z, trial)
        except Error as error:
            minimum.warnings.append(f"the error from the {cause} could not be checked: {error}")
            continue
        if trial.checks:
            minimum.warnings += [warning for one in fine.predictions for warning in one.warnings]
        error_of_model = model.change(coarse, fine) / (1 - ERROR_LEFT)
        shift = abs(model.step(residuals=model.residuals - error_of_model) - model.remaining)
        with np.errstate(all="ignore"):
            minimum.shifts[cause] = np.nan_to_num(shift * (shift > NEGLIGIBLE) / model.errors)
        if cure and minimum.shifts[cause].max() > ALLOWED_SHIFT:
            return cure
        coarse = fine
    return None
