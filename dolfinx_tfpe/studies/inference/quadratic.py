"""The quadratic model of −2 ln L near a point: the step to its minimum, and the covariance."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats
from ...errors import Error
from .objective import Objective, Point

# For differences: far above the noise of a frozen solver, and far below the model's curvature.
DIFFERENCE = 1e-4
# A parameter has no effect if a large step in it changes the model by less than this share.
NO_EFFECT = 1e-6
# Differences are about this accurate. Parameters whose effects agree better are not told apart.
SINGULAR = 1e-3
# So a step is damped a little in any case, which keeps it from following the errors.
LEAST_DAMPING = 1e-4
# The secant update leaves at least this share of the curvature in every direction.
LEAST_CURVATURE = 0.25
# Two parameters whose effects agree to this share have a correlation of 0.9999.
NEARLY_ALIKE = 0.01
# A parameter takes part in such a combination if it has this share of it.
INVOLVED = 0.02


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """The quadratic model of the deviance around a point.

    −2 ln L(z + δ) ≈ −2 ln L(z) + |r − J δ|² − |r|² + δᵀSδ, with r from `Score.residuals`.

    Attributes:
        slopes: For each data set, the derivatives of `Score.compared` by z.
        J: Those, weighed. The column of a parameter without effect, or one held fixed, is zero.
        S: The curvature that JᵀJ lacks, as far as the last steps have shown it.
        information: A better one than JᵀJ for the errors, as `with_information` gives it.
    """

    objective: Objective
    point: Point
    slopes: list[Floats]
    J: Floats
    S: Floats | None = None
    information: Floats | None = None

    @classmethod
    def at(
        cls, objective: Objective, point: Point, free: NDArray[np.bool_] | None = None
    ) -> "QuadraticModel":
        """By forward differences, or backward ones at a bound or a failure."""
        z, bounds, compared = point.z, objective.coordinates, point.score.compared
        indices = np.arange(len(z)) if free is None else np.flatnonzero(free)
        steps = np.diag(np.where(z + DIFFERENCE > bounds.upper, -DIFFERENCE, DIFFERENCE))[indices]
        slopes = [np.zeros((len(one), len(z))) for one in compared]
        for index, step, near in zip(indices, steps, objective.models(list(z + steps))):
            if isinstance(near, Error) and (bounds.clip(z - step) == z - step).all():
                step, (near,) = -step, objective.models([z - step])
            if isinstance(near, Error):
                raise near
            for slope, new, old in zip(slopes, objective.likelihood.compared(near), compared):
                slope[:, index] = (new - old) / step.sum()
        sizes = [np.linalg.norm(one) for one in objective.likelihood.magnitudes()]
        acts = [np.linalg.norm(s, axis=0) > NO_EFFECT * size for s, size in zip(slopes, sizes)]
        return cls.of(objective, point, [slope * np.any(acts, axis=0) for slope in slopes])

    @classmethod
    def of(cls, objective: Objective, point: Point, slopes: list[Floats]) -> "QuadraticModel":
        return cls(objective, point, slopes, point.score.weigh(slopes))

    @functools.cached_property
    def residuals(self) -> Floats:
        return self.point.score.residuals

    @functools.cached_property
    def norms(self) -> Floats:
        return np.linalg.norm(self.J, axis=0)

    def step(self, radius: float = 1.0, residuals: Floats | None = None) -> Floats:
        """The Levenberg–Marquardt step: the best within the bounds that is about this long."""
        from scipy.optimize import lsq_linear

        z, bounds, acts = self.point.z, self.objective.coordinates, self.norms > 0
        step, norms = np.zeros(len(z)), self.norms[acts]
        if not acts.any():
            return step
        R = self._factor
        descent = self.J[:, acts].T @ (self.residuals if residuals is None else residuals)
        target = np.linalg.solve(R.T, descent / norms)
        lower, upper = (bounds.lower - z)[acts], (bounds.upper - z)[acts]
        damping = 0.0
        while True:
            A, b = np.vstack([R, np.diag(damping / norms)]), np.append(target, 0 * target)
            found = lsq_linear(A, b, (lower * norms, upper * norms), method="bvls")
            ends = [found.active_mask < 0, found.active_mask > 0]
            step[acts] = np.select(ends, [lower, upper], found.x / norms)
            if not (length := np.linalg.norm(step)) > 1.1 * radius:
                return step
            # The length falls no faster than 1/damping², so this does not overshoot.
            least = 0.1 * LEAST_DAMPING * norms.min()
            damping = max(damping, least) * max(math.sqrt(length / radius), 1.2)

    @functools.cached_property
    def _factor(self) -> Floats:
        """R with RᵀR = JᵀJ + S, for the parameters that act, each scaled by its norm."""
        acts, norms = self.norms > 0, self.norms[self.norms > 0]
        damped = np.vstack([self.J[:, acts] / norms, LEAST_DAMPING * np.eye(len(norms))])
        R = np.linalg.qr(damped, mode="r")
        if self.S is None:
            return R
        inverse = np.linalg.inv(R * norms)
        shares, directions = np.linalg.eigh(inverse.T @ self.S[np.ix_(acts, acts)] @ inverse)
        return np.sqrt(np.maximum(1 + shares, LEAST_CURVATURE))[:, None] * directions.T @ R

    def learning_from(self, last: "QuadraticModel") -> "QuadraticModel":
        """With the secant update of S by Dennis, Gay and Welsch, for large residuals."""
        step, S = self.point.z - last.point.z, 0 if last.S is None else last.S
        y = last.J.T @ last.residuals - self.J.T @ self.residuals
        if not (along := y @ step) > 0:
            return self
        lacking = y - (self.J.T @ self.J + S) @ step
        both = np.outer(lacking, y) + np.outer(y, lacking)
        return replace(self, S=S + (both - np.outer(y, y) * (lacking @ step) / along) / along)

    def gain(self, step: Floats) -> float:
        """By how much the step would lower −2 ln L."""
        curvature = np.sum((self._factor @ (step * self.norms)[self.norms > 0]) ** 2)
        return float(2 * self.residuals @ (self.J @ step) - curvature)

    def change(self, old: Point, new: Point) -> Floats:
        """From one prediction to another, weighed as J is."""
        pairs = zip(new.score.compared, old.score.compared)
        return self.point.score.weigh([a - b for a, b in pairs])

    @functools.cached_property
    def remaining(self) -> Floats:
        """The step to the minimum, if that is within a factor of e."""
        return self.step()

    def is_within(self, errors: float, share: float = 0.0) -> bool:
        """Whether the step that remains is below so many standard errors, or a share of |r|."""
        rows = self.objective.likelihood.rows
        return self.gain(self.remaining) <= max(errors**2, share**2 * rows)

    @property
    def bounds_ahead(self) -> Floats:
        """The bound that each parameter is at, or that the remaining step ends on. Else NaN."""
        bounds = self.objective.coordinates.lower, self.objective.coordinates.upper
        reached = [(self.remaining == bound - self.point.z) & (self.norms > 0) for bound in bounds]
        return np.select(reached, bounds, np.nan)

    @functools.cached_property
    def _directions(self) -> tuple[Floats, Floats]:
        scaled = self.J / np.where(self.norms > 0, self.norms, 1)
        _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
        return sizes, directions

    def alike(self, below: float = SINGULAR) -> list[list[int]]:
        """Groups of parameters whose effects cancel to this share. One alone has no effect."""
        sizes, directions = self._directions
        flat = directions[sizes < below]
        projector = abs(flat.T @ flat)
        groups: list[set[int]] = []
        for index in np.flatnonzero(projector.diagonal() > INVOLVED**2).tolist():
            group = {index, *np.flatnonzero(projector[index] > INVOLVED / 2).tolist()}
            group = group.union(*(other for other in groups if other & group))
            groups = [*(other for other in groups if not other & group), group]
        return [sorted(group) for group in groups]

    @functools.cached_property
    def valley(self) -> list[int]:
        """The parameters that can move together with hardly a change in the model."""
        return [k for group in self.alike(NEARLY_ALIKE) if len(group) > 1 for k in group]

    @functools.cached_property
    def axes(self) -> Floats:
        """Rows that are steps of one standard error, in the directions that the data determine."""
        sizes, directions = self._directions
        kept = sizes >= SINGULAR
        axes = directions[kept] / sizes[kept, None] / np.where(self.norms > 0, self.norms, np.inf)
        if self.information is not None:
            axes = np.linalg.solve(np.linalg.cholesky(self.information), axes)
        likelihood = self.objective.likelihood
        # The noise's size was estimated from residuals that the parameters have made smaller.
        lost = len(self.norms) if likelihood.curves else 0
        return axes * math.sqrt(likelihood.rows / (likelihood.rows - lost))

    @functools.cached_property
    def covariance(self) -> Floats:
        """Of z, with NaN for what the data do not determine."""
        known = np.ones(len(self.norms))
        known[[index for group in self.alike() for index in group]] = np.nan
        return self.axes.T @ self.axes * np.outer(known, known)

    @property
    def errors(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())
