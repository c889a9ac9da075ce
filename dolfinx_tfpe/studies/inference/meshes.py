"""The mesh that a fit holds fixed while the parameters move."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...adaptivity.refinement import Refined, finer, refined
from ...errors import AccuracyWarning, InputError
from ...model.problem import Problem
from ...parallel import anywhere
from ...stepping.settings import Settings
from ..building import MESH_OPTIONS


@dataclass(frozen=True, eq=False)
class MeshChoice:
    """
    Attributes:
        refined, posed: What a mesh tolerance led to, and from which problem. Without one, each
            problem keeps its own mesh.
        levels: How many times to go finer than that.
        max_unknowns: The user's limit on that.
    """

    refined: Refined | None = None
    posed: Problem | None = None
    levels: int = 0
    max_unknowns: float | None = None

    @classmethod
    def of(cls, problem: Problem, settings: Settings, options: dict[str, Any]) -> "MeshChoice":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            found = refined(problem, settings, *map(options.get, MESH_OPTIONS))
        if found.error is None and found.problem is problem:
            return cls()
        return cls(found, problem, 0, options.get("max_unknowns"))

    def finer(self) -> "MeshChoice":
        return replace(self, levels=self.levels + 1)

    def apply(self, problem: Problem) -> Problem:
        if self.refined is not None and self.posed is not None:
            nodes = problem.mesh.geometry.x, self.posed.mesh.geometry.x
            if anywhere(problem.mesh.comm, not np.array_equal(*nodes)):
                reason = "cannot go with a mesh that depends on a free parameter: give its cells"
                raise InputError(reason, "mesh_tolerance")
            problem = self.refined.like(problem)
        for _ in range(self.levels):
            problem = finer(problem)
        return problem

    def may_adopt(self, problem: Problem) -> bool:
        """A mesh that the user fixed stays as it is."""
        if self.refined is None:
            return False
        unknowns = self.apply(problem).space.dofmap.index_map.size_global
        return self.max_unknowns is None or unknowns <= self.max_unknowns

    @property
    def warning(self) -> str | None:
        """Why the tolerance was not met."""
        return self.refined.warning if self.refined and not self.levels else None
