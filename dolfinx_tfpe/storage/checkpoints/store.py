"""Checkpoints. docs/cluster.md describes the format.

Each is a numbered folder, written under another name and then renamed. The last two are kept.
"""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ...arrays import Floats
from ...errors import InputError, SolverError
from ...fem.system import SemidiscreteSystem, discretise
from ...files.folder import remove, sync_folder, writing
from ...parallel import together
from ...stepping.settings import Settings
from ..run_folder import checkpoint_files
from .file_changes import changed_keys, formulas_differ
from .fingerprint import (
    changed_tables,
    differences,
    fingerprint,
    sample_times,
    table_marks,
    tables_in,
)
from .shards import Checksums, DamagedFile, Shards, save_array, verify

FORMAT = 2
_STORED_JUMPS = (
    "the checkpoint is from a version that placed the jumps in the data only to within a cell. "
    "The run goes on from it, and keeps the error made so far. Start afresh to be rid of that."
)


class Resumable(Protocol):
    """A run whose state can be stored and put back."""

    system: SemidiscreteSystem
    settings: Settings

    @property
    def rows(self) -> Floats: ...
    def state(self) -> tuple[dict[str, Any], list[Floats]]: ...
    def restore(self, facts: dict[str, Any], rows: Floats, table: Floats) -> None: ...
    def warn(self, kind: str, message: str) -> None: ...


def _checksum(content: Any) -> int:
    return zlib.crc32(json.dumps(content).encode())


class Checkpoints:
    """Saves and restores a run. It also keeps the saved fields, so they can be written again."""

    def __init__(self, root: Path, simulation: Resumable, resolved: dict[str, Any] | None) -> None:
        self._root, self._folder = root, root / "checkpoint"
        self._simulation, self._comm, self._resolved = simulation, simulation.system.comm, resolved
        self._labels = simulation.system.assembler.unknowns.labels()
        self._shards = Shards(root, self._labels, self._comm)
        self._fields: dict[float, Checksums] = {}
        self._field_count = self._last_good = self._newest = 0
        self._sampled_to = simulation.settings.end
        self._sample_times: list[float] = []
        self._fingerprint: dict[str, Any] = {}

    def begin(self) -> None:
        self._sample_times = sample_times(
            self._simulation.system, self._sampled_to, with_switches=True
        )
        self._fingerprint = self._sample()

    def _sample(self) -> dict[str, Any]:
        system, settings = self._simulation.system, self._simulation.settings
        return fingerprint(system, settings, self._labels, self._sampled_to, self._sample_times)

    @property
    def times(self) -> list[float]:
        return list(self._fields)

    def add_field(self, t: float, rows: Floats) -> None:
        stem = f"{self._field_count:06d}"
        self._fields[t] = self._shards.save(self._folder / "fields", stem, rows)
        self._field_count += 1

    def field(self, t: float) -> Floats:
        """The rows that were added for this time."""
        return self._shards.load(self._folder / "fields", self._fields[t])

    def save(self, strip: Floats) -> None:
        simulation, number = self._simulation, self._newest + 1
        partial = self._folder / f"{number:06d}.partial"
        facts, blocks = simulation.state()
        fingerprints = [self._fingerprint]
        if simulation.system.operator.has_inputs or simulation.system.load.has_inputs:
            # The user's Functions may be as they were at the start, or as they are now.
            fingerprints.append(self._sample())
        try:
            content = {
                "simulation": facts,
                "shards": self._shards.save(partial, "state", *blocks),
                "fields": list(self._fields.items()),
                "field_count": self._field_count,
                "fingerprints": fingerprints,
                "sampled_to": self._sampled_to,
                "sample_times": self._sample_times,
                "measured": table_marks(simulation.system.data),
                "problem": self._resolved,
                "follows_jumps": True,
            }
            with writing(self._root, self._comm):
                if self._comm.rank == 0:
                    self._seal(partial, content, strip)
        except SolverError:
            if self._comm.rank == 0:
                with suppress(OSError):
                    self._prune({self._last_good})
            raise
        kept, self._last_good, self._newest = {self._last_good, number}, number, number
        with writing(self._root, self._comm):
            if self._comm.rank == 0:
                self._prune(kept)

    def _seal(self, partial: Path, content: dict[str, Any], strip: Floats) -> None:
        content["tables"] = save_array(partial / "observables.npy", self._simulation.rows)
        content["tables"] |= save_array(partial / "strip.npy", strip)
        with (partial / "manifest.json").open("w") as file:
            json.dump({"format": FORMAT, "crc32": _checksum(content), "content": content}, file)
            file.flush()
            os.fsync(file.fileno())
        for folder in self._folder.iterdir():
            if folder.is_dir():
                sync_folder(folder)
        partial.rename(partial.with_suffix(""))
        sync_folder(self._folder)

    def _prune(self, kept: set[int]) -> None:
        names = {"checkpoint", "fields", *(f"{number:06d}" for number in kept)}
        remove(self._root, [p for p in checkpoint_files(self._root) if p.parent.name not in names])

    def numbers(self) -> list[int]:
        """Those of the checkpoints on disk, newest first."""
        names = [path.name for path in self._folder.glob("*")] if self._comm.rank == 0 else []
        return self._comm.bcast(sorted(map(int, filter(str.isdecimal, names)), reverse=True))

    def restore(self) -> Floats:
        """Put the newest whole checkpoint into the simulation, and return its strip."""
        simulation, damage = self._simulation, []
        for number in self.numbers():
            self._newest = max(self._newest, number)
            folder = self._folder / f"{number:06d}"
            try:
                content = self._read(folder)
                break
            except DamagedFile as error:
                damage.append(str(error))
        else:
            raise InputError(f"cannot resume: no checkpoint is whole. {'; '.join(damage)}")
        self._check_same_problem(content)
        rows = self._shards.load(folder, content["shards"])
        simulation.restore(content["simulation"], rows, np.load(folder / "observables.npy"))
        if damage:
            t = content["simulation"]["t"]
            note = f"going on from the checkpoint before it, at t = {t:.6g}"
            simulation.warn(f"checkpoint {self._newest}", f"{damage[0]}; {note}")
        self._last_good, self._field_count = number, content["field_count"]
        self._fields = dict(self._whole_fields(content["fields"]))
        return np.load(folder / "strip.npy")

    def _read(self, folder: Path) -> dict[str, Any]:
        path, content = folder / "manifest.json", {}
        with together(self._comm):
            try:
                manifest = json.loads(path.read_bytes())
                version, content = manifest["format"], manifest.get("content")
                if version > FORMAT:
                    raise InputError(
                        f"{path} has format {version}, and this version reads up to {FORMAT}: "
                        "upgrade dolfinx-tfpe"
                    )
                is_whole = manifest["crc32"] == _checksum(content)
            except InputError:
                raise
            except (OSError, ValueError, KeyError, TypeError):
                is_whole = False
            if not is_whole:
                raise DamagedFile(f"{path} is damaged or missing")
        verify(folder, content["shards"] | content["tables"], self._comm)
        return content | {"format": version}

    def _check_same_problem(self, content: dict[str, Any]) -> None:
        simulation, end = self._simulation, content["sampled_to"]
        data, files = simulation.system.data, (content["problem"], self._resolved or {})
        times = content.get("sample_times") or sample_times(
            simulation.system, end, with_switches=False
        )

        def changes_from(system: SemidiscreteSystem) -> list[str]:
            current = fingerprint(system, simulation.settings, self._labels, end, times)
            found = (
                differences(old, current, content["format"]) for old in content["fingerprints"]
            )
            return min(found, key=len)

        changes = changes_from(simulation.system)
        if changes and not content.get("follows_jumps"):
            # It may differ only in how the jumps in its data were integrated.
            problem = replace(simulation.system.assembler.problem)
            problem._data.follows_jumps = False
            as_then = discretise(problem, simulation.settings.end, simulation.settings.probes)
            changes = changes_from(as_then)
            as_then.destroy()
            if not changes:
                simulation.warn("stored jumps", _STORED_JUMPS)
        changes += changed_tables(content.get("measured", []), data)
        if changes or (all(files) and formulas_differ(*files, tables_in(data))):
            changes += changed_keys(*files) if all(files) else []
            lines = "".join(f"\n  - {line}" for line in changes)
            raise InputError(f"cannot resume: the checkpoint is of another problem:{lines}")
        reached = content["simulation"]["t"]
        if reached > self._simulation.settings.end:
            raise InputError(
                f"is before the checkpoint, which has reached t = {reached:.6g}", "end"
            )

    def _whole_fields(self, fields: list[Any]) -> Iterator[tuple[float, Checksums]]:
        """The saved fields that are not damaged. The others are lost, but the run goes on."""
        for t, checksums in fields:
            try:
                verify(self._folder / "fields", checksums, self._comm)
                yield t, checksums
            except DamagedFile as error:
                self._simulation.warn(f"field {t}", f"{error}; the field at t = {t:.6g} is lost")
