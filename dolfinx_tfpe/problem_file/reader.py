"""From a problem file to the arguments of `Problem`, `evolve` and `Output`."""

import copy
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx

from ..adaptivity.aligning import with_nodes_on
from ..errors import InputError
from ..model.problem import Problem
from ..parallel import Comm, together
from ..running.output import FileOutput, Output
from ..stepping.settings import Settings
from . import schema
from .keys import plain_key, section_of, validate
from .mesh_table import WORDS, build_mesh
from .model_tables import ModelTables
from .names import Names, read_tables
from .solver_table import solver_option
from .time_tables import read_curves, read_times
from .toml_text import apply_override, read_toml

_FILE_KEYS = {"petsc_options": "solver", "mesh_tolerance": "mesh.tolerance"}
# Keys of [time] that are no formulas, and no options unless they are given.
_OPTIONAL_WORDS = "space", "method"
# Keys of [mesh] that leave the cells as they are.
_OF_THE_SPACE = "degree quadrature_degree tolerance max_unknowns coordinates positive"


@contextmanager
def file_keys() -> Iterator[None]:
    """Name a key as the file does, with its table."""
    try:
        yield
    except InputError as error:
        if home := section_of(error.key):
            error.key = f"{home}.{error.key}"
        elif error.key in _FILE_KEYS:
            error.key = _FILE_KEYS[error.key]
        raise


def read_document(path: Path, overrides: Sequence[str], comm: Comm) -> dict[str, Any]:
    """The file as plain data, unchecked."""
    with together(comm):
        tables = read_toml(path) if comm.rank == 0 else {}
    return _overridden(comm.bcast(tables), overrides)


def _overridden(tables: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    tables = copy.deepcopy(tables)
    for assignment in overrides:
        apply_override(tables, assignment)
    return tables


class ProblemFile:
    """
    Args:
        tables: What to take for the file's content. Its path still locates other files.

    Attributes:
        tables: The file as plain data, with the overrides.
        resolved: The same, checked, with the defaults filled in.
        numbers: The values of the parameters, and of alpha.
        options: The arguments of `evolve`, `end` among them.
        mesh_options: Those of its arguments that control the mesh.
        curves: Its argument `curves`, or None.
        started: When the reading began, by `time.perf_counter`.
        fit: The table [fit], unchecked.
    """

    def __init__(
        self,
        path: Path,
        overrides: Sequence[str] = (),
        comm: Comm = MPI.COMM_WORLD,
        tables: dict[str, Any] | None = None,
    ) -> None:
        self.path, self.comm = path, comm
        self._last: dict[str, tuple[Any, Any]] = {}
        self._read(_overridden(tables or read_document(path, (), comm), overrides))

    def varied(
        self, overrides: Sequence[str] = (), tables: dict[str, Any] | None = None
    ) -> "ProblemFile":
        """With more overrides, or other content. The two share a mesh and tables that are equal."""
        other = copy.copy(self)
        other._read(_overridden(tables or self.tables, overrides))
        return other

    def _shared(self, kind: str, description: Any, build: Callable[[], Any]) -> Any:
        if kind not in self._last or self._last[kind][0] != description:
            self._last[kind] = description, build()
        return self._last[kind][1]

    def _read(self, tables: dict[str, Any]) -> None:
        self.tables, self.started = tables, time.perf_counter()
        self._document = document = validate(schema.Document, tables, "")
        measured = self._shared(
            "tables",
            document.tables,
            lambda: read_tables(document.tables, self.path.parent, self.comm),
        )
        self.names = names = Names(document.parameters, document.equation.alpha, measured)
        self.numbers, self.fit = names.numbers, document.fit

        self._mesh = names.constants("mesh", document.mesh, WORDS)
        self.mesh_options = {
            "mesh_tolerance": self._mesh["tolerance"],
            "max_unknowns": self._mesh["max_unknowns"],
        }
        options = names.constants("time", document.time, ("history", *_OPTIONAL_WORDS))
        self.options = {
            k: v for k, v in options.items() if k not in _OPTIONAL_WORDS or v is not None
        }
        self.options["times"] = read_times(document.output.times, "output.times", names)
        self.curves = read_curves(document.curves, names)
        if self.curves and self.options["end"] is None and self.options["grid"] is None:
            self.options["end"] = max(self.curves["times"])
        self.options["probes"] = names.constant(document.output.probes, "output.probes")
        self.options["quantities"] = document.output.quantities
        given = [solver_option(key, value) for key, value in document.solver.items()]
        self.options["petsc_options"] = dict(filter(None, given))
        settings = Settings.of(**self.options)
        self.end = settings.end
        self.resolved = self._resolve(settings)

    def _resolve(self, settings: Settings) -> dict[str, Any]:
        resolved = self._document.model_dump(exclude_none=True, exclude={"fit"}, warnings=False)
        if self.curves:
            resolved["time"]["end"] = self.end
        for optional in "regions", "tables", "observables":
            if not resolved[optional]:
                del resolved[optional]
        resolved["parameters"] = {k: v for k, v in self.numbers.items() if k != "alpha"}
        if "alpha" in self.numbers:
            resolved["equation"]["alpha"] = self.numbers["alpha"]
        resolved["time"] |= {k: self.options[k] for k in resolved["time"]}
        if settings.is_adaptive:
            resolved["time"]["tolerance"] = settings.target
        if not any(plain_key(key) == "default" for key in self._document.boundary):
            resolved["boundary"]["default"] = "absorbing"
        return resolved

    def mesh(self, halvings: int = 0) -> dolfinx.mesh.Mesh:
        """With its cells halved so many times. In 1D, it has nodes on the regions' borders."""
        cells = {k: v for k, v in self._mesh.items() if k not in _OF_THE_SPACE.split()}
        mesh = self._shared(
            "mesh",
            (cells, halvings),
            lambda: build_mesh(self._mesh, self.path.parent, self.comm, halvings),
        )
        borders = (
            ModelTables(self._document, self.names, 1).borders() if mesh.geometry.dim == 1 else []
        )
        if not borders:
            return mesh
        trees = [border.tree for border in borders]
        return self._shared("cut mesh", (mesh, trees), lambda: with_nodes_on(mesh, borders))

    def problem(
        self, halvings: int = 0, *, mesh: dolfinx.mesh.Mesh | None = None, degree: int | None = None
    ) -> Problem:
        """`mesh` and `degree` take the place of the file's."""
        mesh, given = mesh or self.mesh(halvings), self._mesh
        return Problem(
            mesh,
            degree=degree or given["degree"],
            quadrature_degree=given["quadrature_degree"],
            coordinates="cartesian" if given["coordinates"] is None else given["coordinates"],
            positive=bool(given["positive"]),
            **ModelTables(self._document, self.names, mesh.geometry.dim).arguments(),
        )

    def output(self, folder: Path, resume: bool = False, overwrite: bool = False) -> Output:
        given = self._document.output
        seconds = self.names.constant(given.checkpoint_seconds, "output.checkpoint_seconds")
        if seconds is not None and not given.checkpoint:
            raise InputError("cannot be combined with checkpoint = false", "checkpoint_seconds")
        return FileOutput(
            folder,
            fields=given.fields,
            plots=given.plots,
            checkpoint=given.checkpoint,
            checkpoint_seconds=Output.checkpoint_seconds if seconds is None else seconds,
            resume=resume,
            overwrite=overwrite,
            resolved=self.resolved,
            started=self.started,
        )
