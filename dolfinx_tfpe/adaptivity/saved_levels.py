"""Refinement in an output folder: it can be stopped and resumed, and leaves its mesh there."""

import json
import signal
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..errors import InputError, Stopped
from ..files.folder import earlier_files, locked, remove, replacing, writing
from ..meshes.nested import Nested
from ..meshes.whole import WholeMesh
from ..parallel import together, total
from ..running.output import Output
from ..signals import StopRequest
from .comparison import wanted_times
from .levels import Levels, MeshLevel

STATE, MESH, PICTURE = "checkpoint/levels.npz", "refined.msh", "mesh.png"
_STATE = "degree", "error", "cause", "is_done", "evenly"
_OTHER_START = "cannot resume: the checkpoint was refined from another mesh or degree"
_KEPT = "a resumed run keeps its mesh. Start afresh to refine it"


class SavedLevels:
    """`output` is for the run on the final mesh, which finds the levels' file in its folder."""

    def __init__(self, output: Output, levels: Levels) -> None:
        self.output = replace(output, overwrite=not output.resume)
        self._levels, self._may_overwrite = levels, output.overwrite
        self._folder, self._comm = Path(output.folder), levels.first.comm
        self._start = [_checksum(levels.first.whole), levels.original.degree]
        self._is_kept = False

    def run(self) -> Iterator[MeshLevel]:
        levels, comm = self._levels, self._comm
        with locked(self._folder, comm), StopRequest() as stop:

            def stop_if_asked() -> None:
                if number := int(total(comm, stop.signal, MPI.MAX)):
                    if not earlier:
                        self._save()
                    is_saved = self.output.checkpoint and (self.output.resume or not earlier)
                    hint = " Pass --resume to go on." if is_saved else ""
                    name = signal.Signals(number).name
                    raise Stopped(f"stopped by {name} while refining the mesh.{hint}", number)

            stored, derived = earlier_files(self._folder, comm, levels.original.mesh)
            earlier, is_running = stored + derived, any(p.parent.name.isdecimal() for p in stored)
            if self.output.resume:
                self._resume(is_running)
            elif earlier and not self._may_overwrite:
                raise InputError(
                    f"{self._folder} holds earlier results ({earlier[-1].relative_to(self._folder)}"
                    "). Choose another folder, or pass --resume or --overwrite."
                )
            yield from list(levels.history)
            for level in levels.run(stop_if_asked):
                # A run under way may yet be refused as another problem, and must lose nothing.
                if not (self.output.resume and is_running):
                    self._save(outdated=earlier)
                    earlier = []
                yield level
            stop_if_asked()

    def _resume(self, is_running: bool) -> None:
        """`is_running` says that the run on the final mesh has begun."""
        levels, folder = self._levels, self._folder
        if not self._comm.bcast((folder / "checkpoint").is_dir()):
            raise InputError(f"cannot resume: {folder} has no checkpoint")
        goal = self._restore() if self._comm.bcast((folder / STATE).exists()) else None
        if not is_running:
            # Nothing says that the problem is still the same, so its last mesh is measured again.
            levels.history = levels.history[: -1 if levels.is_done else None]
            levels.cause, levels.is_done = "", False
        elif goal is None or goal["times"] != wanted_times(levels.settings):
            levels.measure_only(_KEPT)
        elif goal != self._goal():
            levels.cause = _KEPT

    def _goal(self) -> dict[str, Any]:
        levels = self._levels
        return {"tolerance": levels.tolerance, "times": wanted_times(levels.settings)}

    def _save(self, outdated: Sequence[Path] = ()) -> None:
        """Earlier results are cleared only now, when the problem has proved to be sound."""
        levels, folder, whole = self._levels, self._folder, self._levels.mesh.whole
        facts = {
            "start": self._start,
            "goal": self._goal(),
            "history": [astuple(level) for level in levels.history],
            "state": {key: getattr(levels, key) for key in _STATE},
        }
        groups = enumerate(whole.facet_groups.values())
        arrays: dict[str, Any] = {f"facets{i}": facets for i, facets in groups}
        arrays |= {"cells": whole.cells, "points": whole.points, "origins": levels.mesh.origins}
        saves = self.output.checkpoint
        with writing(folder, self._comm):
            if self._comm.rank == 0:
                remove(folder, [path for path in outdated if path != folder / STATE or not saves])
                if saves:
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
        from ..meshes.formats.writing import write_mesh
        from ..plots.mesh_picture import draw_mesh

        if not self._is_kept:
            self._is_kept, mesh = True, self._levels.mesh
            self._save()
            write_mesh(mesh.named, self._folder / MESH)
            if self.output.plots:
                draw_mesh(mesh.mesh, self._folder / PICTURE)


def _checksum(whole: WholeMesh) -> int:
    """It does not depend on how nodes are numbered, or ordered within a cell."""
    return zlib.crc32(np.sort(whole.points[whole.cells], axis=1).tobytes())
