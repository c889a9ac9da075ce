"""Where a run's results go, and whether it starts afresh or resumes."""

import math
import os
import time
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import dolfinx

from ..errors import InputError, finite_number, one_of
from ..storage.folder import check_mode


@dataclass(frozen=True)
class Output:
    """Where and how results are written. With it, `solve` leaves the folder that `tfpe run` does.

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
        check_mode(self.resume, self.overwrite)
        if self.resume and not self.checkpoint:
            raise InputError("must be on to resume", "checkpoint")

    def _origin(self, setup_seconds: float) -> tuple[dict[str, Any] | None, float]:
        """The resolved problem file, if there is one, and when the run began."""
        return None, time.perf_counter() - setup_seconds


@dataclass(frozen=True, kw_only=True)
class FileOutput(Output):
    """The output of a run that a problem file describes."""

    resolved: dict[str, Any] = field(default_factory=dict)
    started: float = 0.0

    def _origin(self, setup_seconds: float) -> tuple[dict[str, Any] | None, float]:
        return self.resolved, self.started
