"""Refinement in an output folder: it can be stopped and resumed, and leaves its mesh there."""

import json
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, Stopped
from ..files.folder import replacing
from ..meshes.nested import Nested
from ..meshes.whole import WholeMesh
from ..running.curve_errors import MeshErrors
from ..running.ensemble import Ensemble
from ..running.output import Output
from ..signals import check_stop, stopped_by
from ..storage.run_folder import RunFolder
from .comparison import Deviation, Measure
from .levels import Levels, MeshLevel

STATE = "checkpoint/levels.npz"
MESH = "refined.msh"
PICTURE = "mesh.png"
_PROGRESS = "degree", "error", "cause", "is_done"
_OTHER_START = "cannot resume: the checkpoint was refined from another mesh or degree"
_KEPT = "a resumed run keeps its mesh. Start afresh to refine it"


class LevelFile:
    """The levels so far and the next mesh, as a file in a run's folder."""

    def __init__(self, folder: RunFolder, name: str, levels: Levels) -> None:
        self._folder, self._name, self._levels = folder, name, levels
        self._start = [_checksum(levels.first.whole), levels.original.degree]

    @property
    def goal(self) -> dict[str, Any]:
        settings = self._levels.settings
        times = sorted({*(settings.times or ()), settings.end})
        return {"tolerance": self._levels.tolerance, "times": times}

    def save(self) -> None:
        levels, whole = self._levels, self._levels.mesh.whole
        facts = {
            "start": self._start,
            "goal": self.goal,
            "history": [astuple(level) for level in levels.history],
            "state": {key: getattr(levels, key) for key in _PROGRESS},
            "misses": {name: astuple(miss) for name, miss in levels.misses.items()},
            "causes": levels.causes,
            "curves": levels.curves and levels.curves.state(),
        }
        groups = enumerate(whole.facet_groups.values())
        arrays: dict[str, Any] = {f"facets{i}": facets for i, facets in groups}
        arrays |= {"cells": whole.cells, "points": whole.points, "origins": levels.mesh.origins}

        def write(path: Path) -> None:
            path.parent.mkdir(exist_ok=True)
            with replacing(path) as file:
                np.savez(file, facts=json.dumps(facts), **arrays)

        self._folder.write(self._name, write)

    def restore(self) -> dict[str, Any] | None:
        """Returns the goal that the levels had, or None without a file."""
        if not self._folder.has(self._name):
            return None
        levels, first = self._levels, self._levels.first
        facts, arrays = self._folder.read(self._name, _read)
        whole = replace(first.whole, cells=arrays["cells"], points=arrays["points"])
        levels.mesh = first
        # The first mesh may also be the refined one, if that has taken its file's place.
        if _checksum(whole) != self._start[0]:
            facets: dict[Any, Any] = {
                g: arrays.get(f"facets{i}") for i, g in enumerate(whole.facet_groups)
            }
            if facts["start"] != self._start or any(own is None for own in facets.values()):
                raise InputError(_OTHER_START)
            origins = arrays["origins"]
            cells: dict[Any, Any] = {
                g: np.flatnonzero(np.isin(origins, m)) for g, m in whole.cell_groups.items()
            }
            whole = replace(whole, facet_groups=facets, cell_groups=cells)
            levels.mesh = Nested(first.comm, whole, origins, origins, first.periodic)
        levels.history = [MeshLevel(*level) for level in facts["history"]]
        for key in _PROGRESS:
            setattr(levels, key, facts["state"][key])
        # A release that measured only the density stored none of these.
        levels.misses = {name: Deviation(*miss) for name, miss in facts.get("misses", {}).items()}
        levels.causes = facts.get("causes", {})
        levels.curves = MeshErrors.restored(facts["curves"]) if facts.get("curves") else None
        return facts["goal"]


class SavedLevels:
    """Runs the levels of a run that has a folder.

    Attributes:
        output: For the run on the final mesh, which finds the levels' file in its folder.
    """

    def __init__(self, output: Output, levels: Levels) -> None:
        self.output = replace(output, overwrite=not output.resume)
        self._levels, self._may_overwrite = levels, output.overwrite
        self._folder = RunFolder(output.folder, levels.first.comm)
        self._file = LevelFile(self._folder, STATE, levels)
        self._is_kept = False

    def run(self, measure: Measure) -> Iterator[MeshLevel]:
        levels, resume, comm = self._levels, self.output.resume, self._folder.comm
        claim = self._folder.claim_run(levels.original.mesh, resume, self._may_overwrite)
        with claim as earlier, Ensemble(comm):
            is_running = any(p.parent.name.isdecimal() for p in earlier if p.suffix == ".npy")
            if resume:
                self._resume(is_running)
            yield from list(levels.history)
            try:
                for level in levels.run(measure):
                    # A run under way may yet be refused as another problem, and must lose nothing.
                    if not (resume and is_running):
                        self._save(outdated=earlier)
                        earlier = []
                    yield level
                check_stop(comm)
            except Stopped as stopped:
                if not earlier:
                    self._save()
                is_saved = self.output.checkpoint and (resume or not earlier)
                raise stopped_by(stopped.signal, "while refining the mesh", is_saved) from None

    def _resume(self, is_running: bool) -> None:
        """`is_running` says that the run on the final mesh has begun."""
        levels = self._levels
        if is_running:
            levels.mesh = levels.first
        goal = self._file.restore()
        if not is_running:
            levels.measure_again()
        elif goal != self._file.goal or levels.curves is None:
            levels.measure_again(_KEPT)

    def _save(self, outdated: Sequence[Path] = ()) -> None:
        """Earlier results are cleared only now, when the problem has proved to be sound."""
        saves, own = self.output.checkpoint, self._folder.path / STATE
        self._folder.remove(path for path in outdated if path != own or not saves)
        if saves:
            self._file.save()

    def keep_result(self) -> None:
        """Once the run has claimed the folder, which clears it."""
        from ..meshes.formats.writing import write_mesh
        from ..plots.mesh_picture import draw_mesh

        if not self._is_kept:
            self._is_kept, mesh = True, self._levels.mesh
            self._save()
            write_mesh(mesh.named, self._folder.path / MESH)
            if self.output.plots:
                draw_mesh(mesh.mesh, self._folder.path / PICTURE)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    with np.load(path) as file:
        return json.loads(str(file["facts"])), dict(file)


def _checksum(whole: WholeMesh) -> int:
    """It does not depend on how nodes are numbered, or ordered within a cell."""
    return zlib.crc32(np.sort(whole.points[whole.cells], axis=1).tobytes())
