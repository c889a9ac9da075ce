"""The residuals near one point: the step that remains, and the uncertainty of the parameters."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from .coordinates import Coordinates
from .objective import Objective, Point

# A parameter has no effect if a large step in it changes the model by less than this share.
NO_EFFECT = 1e-6
# Differences are about this accurate. Parameters whose effects agree better are not told apart.
SINGULAR = 1e-3
# A parameter takes part in such a combination if it has this share of it.
INVOLVED = 0.02
# Residuals below this share of the data are the solver's noise, and no scatter of the data.
NOISE = 1e-8


@dataclass(frozen=True, eq=False)
class Linearised:
    """
    Attributes:
        J: d residuals / dz. The column of a parameter without effect is zero.
        noise: The size of a residual vector that means nothing.
        taken_at: Where J was formed, which is at `point` or next to it.
    """

    point: Point
    J: Floats
    coordinates: Coordinates
    noise: float
    taken_at: Floats

    @classmethod
    def at(cls, objective: Objective, point: Point) -> "Linearised":
        size = float(np.linalg.norm(objective.values / objective.sigma))
        J = objective.jacobian(point)
        J = J * (np.linalg.norm(J, axis=0) > NO_EFFECT * size)
        return cls(point, J, objective.coordinates, NOISE * size, point.z)

    @property
    def scatter(self) -> float:
        """The root of the reduced χ²."""
        points, free = self.J.shape
        return math.sqrt(self.point.chi_square / (points - free))

    @functools.cached_property
    def norms(self) -> Floats:
        return np.linalg.norm(self.J, axis=0)

    def step_for(self, residuals: Floats) -> Floats:
        """Gauss–Newton's step, within the bounds and no longer than 1 in any coordinate."""
        from scipy.optimize import lsq_linear

        z, size = self.point.z, float(np.linalg.norm(residuals)) or 1.0
        unit = np.where(self.norms > 0, self.norms, size) / size
        lower = np.maximum(self.coordinates.lower - z, -1)
        upper = np.minimum(self.coordinates.upper - z, 1)
        damped = np.vstack([self.J / (unit * size), SINGULAR * np.eye(len(z))])
        target = np.append(-residuals / size, np.zeros(len(z)))
        found = lsq_linear(damped, target, (lower * unit, upper * unit), method="bvls")
        return np.select(
            [found.active_mask < 0, found.active_mask > 0], [lower, upper], found.x / unit
        )

    @functools.cached_property
    def step(self) -> Floats:
        return self.step_for(self.point.residuals)

    def is_within(self, errors: float, share: float = 0.0) -> bool:
        """Whether the step that remains is below so many standard errors, or a share of √χ²."""
        allowed = max(errors * self.scatter, share * math.sqrt(self.point.chi_square), self.noise)
        return bool(np.linalg.norm(self.J @ self.step) <= allowed)

    @property
    def bounds_ahead(self) -> Floats:
        """The bound that each parameter is at, or that the remaining step ends on. Else NaN."""
        z, bounds = self.point.z, (self.coordinates.lower, self.coordinates.upper)
        reached = [(self.step == bound - z) & (self.norms > 0) for bound in bounds]
        return np.select(reached, bounds, np.nan)

    @functools.cached_property
    def _directions(self) -> tuple[Floats, Floats]:
        _, sizes, directions = np.linalg.svd(
            self.J / np.where(self.norms > 0, self.norms, 1), False
        )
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
    def _inverse(self) -> Floats:
        """(JᵀJ)⁻¹, with NaN for what the data do not determine."""
        sizes, directions = self._directions
        root = directions[sizes >= SINGULAR] / sizes[sizes >= SINGULAR, None]
        norms = self.norms.copy()
        norms[[index for group in self.alike() for index in group]] = np.nan
        return root.T @ root / np.outer(norms, norms)

    @property
    def errors(self) -> Floats:
        """The standard errors of z."""
        return self.scatter * np.sqrt(self._inverse.diagonal())

    @property
    def correlations(self) -> Floats:
        spread = np.sqrt(self._inverse.diagonal())
        return np.clip(self._inverse / np.outer(spread, spread), -1, 1)
