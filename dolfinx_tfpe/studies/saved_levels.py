"""Refinement in an output folder: it can be stopped and resumed, and leaves its mesh there."""

import json
import signal
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..errors import InputError, Stopped
from ..files.folder import locked, own_files, remove, replacing, writing
from ..meshes.nested import Nested
from ..meshes.whole import WholeMesh
from ..parallel import together, total
from ..running.output import Output
from ..signals import StopRequest
from .comparison import wanted_times
from .levels import Levels, MeshLevel

STATE, MESH, PICTURE = "checkpoint/levels.npz", "refined.msh", "mesh.png"


class SavedLevels:
    def __init__(self, output: Output, levels: Levels) -> None:
        self.output, self._levels = output, levels
        self._folder, self._comm = Path(output.folder), levels.first.comm
        self._start = [_checksum(levels.first.whole), levels.original.degree]
        self._is_kept = False

    def run(self) -> Iterator[MeshLevel]:
        levels, comm = self._levels, self._comm
        with locked(self._folder, comm), StopRequest() as stop:

            def stop_if_asked() -> None:
                if number := int(total(comm, stop.signal, MPI.MAX)):
                    can_resume = self.output.checkpoint and (levels.history or self.output.resume)
                    hint = " Pass --resume to go on." if can_resume else ""
                    name = signal.Signals(number).name
                    raise Stopped(f"stopped by {name} while refining the mesh.{hint}", number)

            is_running = self._claim_folder()
            yield from list(levels.history)
            for level in levels.run(stop_if_asked):
                # A run under way may yet be refused as another problem, and must lose nothing.
                if not is_running:
                    self._save(clear=True)
                yield level
            stop_if_asked()

    def _claim_folder(self) -> bool:
        """Has the run on the final mesh begun?"""
        output, folder, comm = self.output, self._folder, self._comm
        stored, derived = comm.bcast((own_files(folder, True), own_files(folder, False)))
        if not output.resume:
            if (earlier := derived + stored) and not output.overwrite:
                raise InputError(
                    f"{folder} holds earlier results ({earlier[0].relative_to(folder)}). Choose "
                    "another folder, or pass --resume or --overwrite."
                )
            return False
        if not comm.bcast((folder / "checkpoint").is_dir()):
            raise InputError(f"cannot resume: {folder} has no checkpoint")
        is_running = any(path.parent.name.isdecimal() for path in stored)
        goal = self._restore() if comm.bcast((folder / STATE).exists()) else None
        levels = self._levels
        if is_running and (goal is None or goal["times"] != wanted_times(levels.settings)):
            levels.measure_only("a resumed run keeps its mesh. Start afresh to refine it")
        elif is_running and goal != self._goal():
            levels.cause = "a resumed run keeps its mesh. Start afresh to refine it"
        elif not is_running:
            # Nothing says that the problem is still the same, so its last mesh is measured again.
            levels.cause, levels.is_done = "", False
        return is_running

    def _goal(self) -> dict[str, Any]:
        levels = self._levels
        return {"tolerance": levels.tolerance, "times": wanted_times(levels.settings)}

    def _save(self, clear: bool) -> None:
        """Earlier results are cleared only now, when the problem has proved to be sound."""
        levels, folder, whole = self._levels, self._folder, self._levels.mesh.whole
        facts = {
            "start": self._start,
            "goal": self._goal(),
            "history": [astuple(level) for level in levels.history],
            "state": {key: getattr(levels, key) for key in _STATE},
        }
        arrays = {f"facets{i}": facets for i, facets in enumerate(whole.facet_groups.values())}
        arrays |= {"cells": whole.cells, "points": whole.points, "origins": levels.mesh.origins}
        with writing(folder, self._comm):
            if self._comm.rank == 0:
                if clear:
                    remove(folder, own_files(folder, True) + own_files(folder, False))
                if self.output.checkpoint:
                    (folder / STATE).parent.mkdir(exist_ok=True)
                    with replacing(folder / STATE) as file:
                        np.savez(file, facts=json.dumps(facts), **arrays)

    def _restore(self) -> dict[str, Any]:
        """Returns the goal that the levels had."""
        levels, first, path = self._levels, self._levels.first, self._folder / STATE
        with together(self._comm):
            try:
                with np.load(path) as file:
                    arrays = dict(file)
                facts = json.loads(str(arrays["facts"]))
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                raise InputError(f"cannot resume: {path}, the refined mesh, is damaged") from None
        whole = replace(first.whole, cells=arrays["cells"], points=arrays["points"])
        # The first mesh may also be the refined one, if that has taken its file's place.
        if _checksum(whole) != self._start[0]:
            if facts["start"] != self._start:
                raise InputError(_OTHER_START)
            if f"facets{len(whole.facet_groups) - 1}" not in arrays and whole.facet_groups:
                raise InputError(_OTHER_START)
            origins = arrays["origins"]
            whole = replace(
                whole,
                facet_groups={g: arrays[f"facets{i}"] for i, g in enumerate(whole.facet_groups)},
                cell_groups={
                    g: np.flatnonzero(np.isin(origins, m)) for g, m in whole.cell_groups.items()
                },
            )
            levels.mesh = Nested(self._comm, whole, origins, origins, first.periodic)
        levels.history = [MeshLevel(*level) for level in facts["history"]]
        for key in _STATE:
            setattr(levels, key, facts["state"][key])
        return facts["goal"]

    def keep_result(self) -> None:
        """Once the run has claimed the folder, which clears it."""
        from ..mesh_files.writing import write_mesh
        from ..results.mesh_picture import draw_mesh

        if not self._is_kept:
            self._is_kept, mesh = True, self._levels.mesh
            self._save(clear=False)
            write_mesh(mesh.named, self._folder / MESH)
            if self.output.plots:
                draw_mesh(mesh.mesh, self._folder / PICTURE)


_STATE = "degree", "error", "cause", "is_done", "evenly"
_OTHER_START = "cannot resume: the checkpoint was refined from another mesh or degree"


def _checksum(whole: WholeMesh) -> int:
    """It does not depend on how nodes are numbered, or ordered within a cell."""
    return zlib.crc32(np.sort(whole.points[whole.cells], axis=1).tobytes())
