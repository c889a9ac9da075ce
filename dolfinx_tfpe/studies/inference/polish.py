"""Settles on a minimum, with steps and a mesh whose errors do not move it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...errors import Error
from .linearised import Linearised
from .objective import Objective, Point
from .runs import Resolution
from .search import Descent

# The share of a standard error by which the steps or the mesh may move a parameter.
ALLOWED_SHIFT = 0.1
MOST_HALVINGS, MOST_MESH_LEVELS, MOST_MOVES = 4, 2, 5


class Polish:
    """
    Attributes:
        minimum: Where it has got to.
        closer: The minimum's point on halved steps, if those leave it where it is.
        shifts: For "time steps" and "mesh", how many standard errors they move each parameter by.
        warnings: Those of the run at the minimum, and about checks that failed.
    """

    def __init__(self, objective: Objective, minimum: Linearised) -> None:
        self._objective, self.minimum = objective, minimum
        self.closer: Point | None = None
        self.shifts: dict[str, Floats] = {}
        self.warnings: list[str] = []

    def run(self) -> None:
        objective = self._objective
        objective.activity = "settling"
        for move in range(MOST_MOVES):
            z = self.minimum.point.z
            if move and not objective.has_left_steps(z):
                break
            objective.choose_meshes(z)
            if objective.has_left_steps(z):
                objective.freeze(z)
            self._descend()
        halvings = levels = 0
        while True:
            self.shifts, self.warnings, self.closer = {}, [], None
            finer = self._check_steps(halvings + 1)
            if finer and halvings < MOST_HALVINGS:
                halvings += 1
            elif (finer := self._check_mesh()) and levels < MOST_MESH_LEVELS:
                levels += 1
            else:
                return
            objective.resolutions, objective.best, objective.activity = finer, None, "refining"
            self._descend()

    def _descend(self) -> None:
        objective, z = self._objective, self.minimum.point.z
        self.minimum = Descent(objective, False, last=self.minimum).run(z)
        # SciPy only ever approaches a bound.
        bounds = self.minimum.bounds_ahead
        if self.minimum.is_within(ALLOWED_SHIFT) and not np.isnan(bounds).all():
            with suppress(Error):
                z = self.minimum.point.z + self.minimum.step
                point = objective.at(np.where(np.isnan(bounds), z, bounds))
                if point.chi_square <= self.minimum.point.chi_square:
                    self.minimum = replace(self.minimum, point=point)

    def _check_steps(self, halvings: int) -> list[Resolution] | None:
        """Finer steps, if they are needed. They are chosen afresh, for the minimum itself."""
        objective, z = self._objective, self.minimum.point.z
        objective.activity = "checking the steps"
        try:
            outcomes = objective.fresh(z, checks=True)
            self.warnings += [warning for outcome in outcomes for warning in outcome.warnings]
            pairs = zip(objective.resolutions, outcomes)
            finer = [replace(old, steps=new.steps.halved(halvings)) for old, new in pairs]
            values = objective.coordinates.values(z)
            stages = min(e.pose(values)[1].get("stages") or 3 for e in objective.experiments)
            if self._moves("time steps", finer, stages):
                return finer
            self.closer = objective.at(z, finer)
            return None
        except Error as error:
            self.warnings.append(f"the error from the time steps could not be checked: {error}")
            return None

    def _check_mesh(self) -> list[Resolution] | None:
        """Finer meshes, if they are needed and allowed."""
        objective = self._objective
        objective.activity = "checking the mesh"
        finer = [replace(old, mesh=old.mesh.finer()) for old in objective.resolutions]
        values = objective.coordinates.values(self.minimum.point.z)
        try:
            if not self._moves("mesh", finer, order=2):
                return None
            problems = (experiment.pose(values)[0] for experiment in objective.experiments)
            return finer if all(r.mesh.may_adopt(p) for r, p in zip(finer, problems)) else None
        except Error as error:
            self.warnings.append(f"the error from the mesh could not be checked: {error}")
            return None

    def _moves(self, cause: str, finer: list[Resolution], order: int) -> bool:
        minimum, best = self.minimum, self._objective.best
        residuals = self._objective.at(minimum.point.z, finer).residuals
        self._objective.best = best
        # The finer run has 2^-order of the error left.
        shift = abs(minimum.step_for(residuals) - minimum.step) / (1 - 2.0**-order)
        if np.linalg.norm(residuals - minimum.point.residuals) <= minimum.noise:
            shift = 0 * shift
        with np.errstate(all="ignore"):
            self.shifts[cause] = np.nan_to_num(shift / minimum.errors, posinf=1e300)
        return bool(self.shifts[cause].max() > ALLOWED_SHIFT)
