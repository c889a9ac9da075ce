"""Where a run's results go, and whether it starts afresh or resumes."""

import math
import os
import time
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import dolfinx

from ..errors import InputError, finite_number, one_of
from .simulation import Simulation


@dataclass(frozen=True)
class Output:
    """Pass it to `solve` or `evolve` to get the folder that `tfpe run` writes.

    Attributes:
        folder: Created if need be. It must hold no earlier results, unless one of
            `resume` and `overwrite` is set.
        fields: "vtk", "vtx" or "none".
        plots: Whether to draw PNG files.
        checkpoint: Whether to save all that a restart needs: every `checkpoint_seconds`, at
            the end, and on SIGINT, SIGTERM, SIGUSR1 or SIGUSR2.
        resume: Go on from the folder's checkpoint, on any number of ranks.
        overwrite: Remove earlier results first. Other files are left alone.
    """

    folder: str | os.PathLike[str]
    _: KW_ONLY
    fields: str = "vtk"
    plots: bool = True
    checkpoint: bool = True
    checkpoint_seconds: float = 600.0
    resume: bool = False
    overwrite: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "fields", one_of(self.fields, "fields", ["vtk", "vtx", "none"]))
        if self.fields == "vtx" and not dolfinx.common.has_adios2:
            raise InputError('"vtx" needs a DOLFINx that was built with ADIOS2', "fields")
        seconds = self.checkpoint_seconds
        if seconds != math.inf and finite_number(seconds, "checkpoint_seconds") < 0:
            raise InputError("must not be negative", "checkpoint_seconds")
        if self.resume and self.overwrite:
            raise InputError("resume and overwrite contradict each other: give one of the two")
        if self.resume and not self.checkpoint:
            raise InputError("must be on to resume", "checkpoint")

    def _origin(self, simulation: Simulation) -> tuple[dict[str, Any] | None, float]:
        """The resolved problem file, if there is one, and when the run began."""
        return None, time.perf_counter() - simulation.seconds["setup"]


@dataclass(frozen=True, kw_only=True)
class FileOutput(Output):
    """The output of a run that a problem file describes."""

    resolved: dict[str, Any] = field(default_factory=dict)
    started: float = 0.0

    def _origin(self, simulation: Simulation) -> tuple[dict[str, Any] | None, float]:
        return self.resolved, self.started
