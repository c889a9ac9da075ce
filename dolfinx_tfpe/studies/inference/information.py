"""The information about the parameters at a minimum, where JᵀJ only comes near it.

All matrices here refer to axes along which JᵀJ is the identity.
"""

import itertools
from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...errors import Error
from .noise import Noise, best_noise
from .quadratic import QuadraticModel

# Second differences are taken over this many standard errors.
SECOND_DIFFERENCE = 0.3


def with_information(model: QuadraticModel) -> QuadraticModel:
    """The model, with better standard errors for correlated curves and for particles."""
    likelihood = model.objective.likelihood
    axes = model.axes / np.linalg.norm(model.J @ model.axes.T, axis=0)[:, None]
    if not len(axes):
        return model
    information = np.eye(len(axes))
    for place in likelihood.correlated:
        information += _for_restricted_noise(model, axes, place)
    if len(likelihood.curves) < len(likelihood.data):
        information += _for_particles(model, axes)
    is_definite = np.linalg.eigvalsh(information).min() > 0
    return replace(model, information=information) if is_definite else model


def _for_restricted_noise(model: QuadraticModel, axes: Floats, place: int) -> Floats:
    """The change if τ and η are estimated by restricted maximum likelihood (REML).

    The parameters take up the slow part of the noise, so its likeliest τ is too short, and the
    errors too small. REML integrates the parameters out, and so allows for that.
    """
    score, curve = model.point.score, model.objective.likelihood.curves[place]
    r = curve.on_scale(curve.values) - score.compared[place]
    columns = np.column_stack([r, model.slopes[place] @ axes.T])

    def products(noise: Noise) -> Floats:
        e = noise.whiten(columns)
        return e.T @ e * (len(r) / max(float(e[:, 0] @ e[:, 0]), np.finfo(float).tiny))

    likeliest = products(score.noises[place])

    def deviance(noise: Noise) -> float:
        change = products(noise) - likeliest
        gradient, information = change[0, 1:], np.eye(len(axes)) + change[1:, 1:]
        gain = gradient @ np.linalg.lstsq(information, gradient, rcond=None)[0]
        return noise.deviance(r) - gain + np.linalg.slogdet(information)[1]

    return (products(best_noise(deviance, score.noises[place])) - likeliest)[1:, 1:]


def _for_particles(model: QuadraticModel, axes: Floats) -> Floats:
    """The change from the outer product of their scores to second differences of ln L.

    There is none if a bound, or a failure of the solver, is too near.
    """
    objective, likelihood = model.objective, model.objective.likelihood
    along = np.zeros((len(axes), len(axes)))
    pairs = list(itertools.combinations_with_replacement(range(len(axes)), 2))
    steps = [SECOND_DIFFERENCE * (axes[i] + axes[j]) / 2 for i, j in pairs]
    points = [model.point.z + sign * step for step in steps for sign in (1, -1)]
    if any((objective.coordinates.clip(point) != point).any() for point in points):
        return along
    found = [models for models in objective.models(points) if not isinstance(models, Error)]
    if len(found) < len(points):
        return along
    values = np.array([likelihood.of_particles(likelihood.compared(models)) for models in found])
    middle = likelihood.of_particles(model.point.score.compared)
    for (i, j), both in zip(pairs, values.reshape(-1, 2).sum(axis=1)):
        along[i, j] = along[j, i] = (2 * middle - both) / SECOND_DIFFERENCE**2
    measured = 2 * along - np.add.outer(along.diagonal(), along.diagonal()) / 2
    scores = np.vstack([s for k, s in enumerate(model.slopes) if k not in likelihood.curves])
    return measured - axes @ scores.T @ scores @ axes.T
