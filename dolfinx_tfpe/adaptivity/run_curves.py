"""The curves that a run is asked for beside its own steps, and their files."""

import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..arrays import Floats
from ..errors import AccuracyWarning, InputError, Stopped, suggestion
from ..fem.system import discretise
from ..model.problem import Problem
from ..running.curves import Curves
from ..running.ensemble import Ensemble
from ..running.output import Output
from ..signals import stopped_by
from ..stepping.result import Step
from ..storage.result import Result
from ..storage.run_folder import SUMMARY, RunFolder
from .curves import AdaptiveCurves
from .levels import MeshLevel
from .saved_levels import LevelFile

STATE = "checkpoint/curve_levels.npz"
TABLE = "curves.csv"
PICTURE = "curves.png"
_KEYS = "times", "columns", "tolerance", "floor"
# These options of a run say how its own steps are taken or saved, and the curves choose theirs.
_OF_THE_RUN = "times", "quantities", "tolerance", "controller", "mesh_tolerance", "curves"


class RunCurves:
    """The `[curves]` of a run: checked at once, and computed afterwards on a mesh of their own.

    Args:
        request: The `times` and `columns`, and perhaps `tolerance` and `floor`.
        options: The run's options, but for those of the mesh.
    """

    def __init__(
        self,
        problem: Problem,
        request: Mapping[str, Any],
        options: Mapping[str, Any],
        max_unknowns: int | None,
    ) -> None:
        self._problem = problem
        options = of_curves(options)
        for key in request.keys() - set(_KEYS):
            raise InputError(f"is not a known key. {suggestion(key, _KEYS)}", f"curves.{key}")
        for key in set(_KEYS[:2]) - request.keys():
            raise InputError("is missing", f"curves.{key}")
        with _keys_of_curves():
            self._curves = AdaptiveCurves(**request, options=options, max_unknowns=max_unknowns)
            wanted = self._curves.solver.request
            system = discretise(problem, 0.0, options.get("probes") or ())
            system.destroy()
            wanted.check_columns(system.observables.names[1:])
        self.last_time = float(wanted.times.max())
        if options.get("method") == "laplace":
            # If that is refused, it should be before the run.
            self._curves.solver(problem)

    def after(
        self,
        steps: Generator[Step, None, Result],
        output: Output | None,
        each_level: Callable[[MeshLevel], object],
    ) -> Generator[Step, None, Result]:
        """The run's steps, and then its result with the curves."""
        result = yield from steps
        if output is None:
            found = self._curves.adapt(self._problem, each_level)
        else:
            found = self._into_folder(output, each_level)
        self._curves.destroy()
        warn_of(found, self._problem)
        return replace(result, curves=table_of(found), warnings=result.warnings + found.warnings)

    def _into_folder(self, output: Output, each_level: Callable[[MeshLevel], object]) -> Curves:
        folder = RunFolder(output.folder, self._problem.mesh.comm)
        with folder.claim([], overwrite=True), Ensemble(folder.comm):
            summary = folder.read_json(SUMMARY)
            folder.write_json(SUMMARY, summary | {"status": "stopped"})
            found = self._resumably(folder, output, each_level)
            table = table_of(found)
            folder.write_columns(TABLE, table)
            if output.plots:
                folder.write(PICTURE, lambda path: _draw(path, table, list(found.values)))
            summary |= {"method": found.method, "warnings": summary["warnings"] + found.warnings}
            folder.write_json(SUMMARY, summary)
        return found

    def _resumably(
        self, folder: RunFolder, output: Output, each_level: Callable[[MeshLevel], object]
    ) -> Curves:
        levels = self._curves.begin(self._problem)
        file = LevelFile(folder, STATE, levels)
        if output.resume and file.restore():
            levels.measure_again()
        try:
            for level in self._curves.refine():
                if output.checkpoint:
                    file.save()
                each_level(level)
            return self._curves.result()
        except Stopped as stopped:
            raise stopped_by(
                stopped.signal, "while finding the curves", output.checkpoint
            ) from None


def of_curves(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a run's options that apply to its curves too."""
    return {key: value for key, value in options.items() if key not in _OF_THE_RUN}


def table_of(found: Curves) -> dict[str, Floats]:
    """The columns of `curves.csv`."""
    table = {"t": found.t}
    for name, values in found.values.items():
        table |= {name: values, f"{name}_error": found.errors[name]}
    return table


def warn_of(found: Curves, problem: Problem) -> None:
    for message in found.warnings if problem.mesh.comm.rank == 0 else ():
        warnings.warn(message, AccuracyWarning, stacklevel=3)


@contextmanager
def _keys_of_curves() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.key = f"curves.{error.key}" if error.key in _KEYS else error.key
        raise


def _draw(path: Path, table: dict[str, Floats], names: list[str]) -> None:
    from ..plots.figures import drawing
    from ..plots.plots import draw_curves

    with drawing(path) as figure:
        draw_curves(figure, table, names)
