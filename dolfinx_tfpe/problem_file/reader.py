"""From a problem file to the arguments of `Problem`, `evolve` and `Output`."""

import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx

from ..errors import InputError, whole_number
from ..formulas.formula import CONSTANTS, VARIABLES, Formula
from ..formulas.syntax import normalise
from ..model.boundaries import Inflow, Robin, Value
from ..model.problem import Problem, check_alpha
from ..model.starts import Dirac, Nodal, Random
from ..parallel import Comm, together
from ..running.output import FileOutput, Output
from ..stepping.settings import Settings
from . import schema
from .keys import Table, section_of, validate
from .mesh_table import build_mesh
from .solver_table import solver_option
from .toml_text import apply_override, read_toml

_WALLS = {"value": Value, "inflow": Inflow, "robin": Robin}


@contextmanager
def file_keys() -> Iterator[None]:
    """Name a key as the file does, with its table."""
    try:
        yield
    except InputError as error:
        if home := section_of(error.key):
            error.key = f"{home}.{error.key}"
        elif error.key == "petsc_options":
            error.key = "solver"
        raise


class ProblemFile:
    """
    Attributes:
        options: The arguments of `evolve`, `end` among them.
        resolved: The file as plain data, with the overrides and defaults filled in.
    """

    def __init__(
        self, path: Path, overrides: Sequence[str] = (), comm: Comm = MPI.COMM_WORLD
    ) -> None:
        self._path, self._comm, self._started = path, comm, time.perf_counter()
        with together(comm):
            tables = read_toml(path) if comm.rank == 0 else {}
        tables = comm.bcast(tables)
        for assignment in overrides:
            apply_override(tables, assignment)
        self._document = document = validate(schema.Document, tables, "")
        self._numbers: dict[str, float] = {}
        self._define_parameters()

        self.options = self._constants("time", document.time, words=("history",))
        self.options["times"] = self._constant(document.output.times, "output.times")
        self.options["probes"] = self._constant(document.output.probes, "output.probes")
        given = [solver_option(key, value) for key, value in document.solver.items()]
        self.options["petsc_options"] = dict(filter(None, given))
        settings = Settings.of(**self.options)
        self.end = settings.end

        self.resolved = document.model_dump(exclude_none=True, warnings=False)
        self.resolved["parameters"] = {k: v for k, v in self._numbers.items() if k != "alpha"}
        self.resolved["equation"]["alpha"] = self._numbers["alpha"]
        self.resolved["time"] |= {k: self.options[k] for k in self.resolved["time"]}
        if settings.is_adaptive:
            self.resolved["time"]["tolerance"] = settings.target
        if not any(key.strip().lower() == "default" for key in document.boundary):
            self.resolved["boundary"]["default"] = "absorbing"

    def _define_parameters(self) -> None:
        """In any order, each in terms of the others."""
        pending = {}
        for name, value in self._document.parameters.items():
            word, key = normalise(name).strip(), f"parameters.{name}"
            if word in (*VARIABLES, *CONSTANTS, "π") or word.lower() in ("alpha", "α"):
                raise InputError("is a name that formulas have already", key)
            if not re.fullmatch(r"[^\W\d]\w*", word) or word in pending:
                raise InputError("needs a name of its own, in letters, digits and _", key)
            pending[word] = value, key
        pending["alpha"] = self._document.equation.alpha, "equation.alpha"
        if len(pending) > 500:
            raise InputError("has more than the limit of 500 entries", "parameters")
        while pending:
            waiting = {}
            for name, (value, key) in pending.items():
                unknown = dict.fromkeys(pending.keys() - self._numbers.keys())
                number = Formula(value, key, {**self._numbers, **unknown}).number
                if number is None:
                    waiting[name] = value, key
                else:
                    self._numbers[name] = number
            if len(waiting) == len(pending):
                raise InputError(f"{', '.join(waiting)} depend on each other", "parameters")
            pending = waiting
        check_alpha(self._numbers["alpha"])

    def _constant(self, value: Any, key: str) -> Any:
        if isinstance(value, list):
            return [self._constant(entry, key) for entry in value]
        if isinstance(value, str):
            return Formula(value, key, self._numbers).number
        return value

    def _constants(self, name: str, table: Table, words: Sequence[str]) -> dict[str, Any]:
        return {k: v if k in words else self._constant(v, f"{name}.{k}") for k, v in table}

    def mesh(self, halvings: int = 0) -> dolfinx.mesh.Mesh:
        """With its cells halved so many times."""
        given = self._constants("mesh", self._document.mesh, words=("file", "cell_type"))
        return build_mesh(given, self._path.parent, self._comm, halvings)

    def problem(self, halvings: int = 0) -> Problem:
        document, mesh = self._document, self.mesh(halvings)
        variables = "xyz"[: mesh.geometry.dim] + "t"

        def datum(value: Any, key: str) -> Any:
            if isinstance(value, list):
                return [datum(entry, key) for entry in value]
            formula = None if value is None else Formula(value, key, self._numbers, variables)
            return formula if formula is None or formula.number is None else formula.number

        def condition(value: Any, key: str) -> Any:
            if not isinstance(value, dict):
                return value
            given = validate(schema.Wall, value, key).model_dump(exclude_none=True)
            if len(given) != 1:
                raise InputError("needs exactly one of value, inflow and robin", key)
            ((kind, formula),) = given.items()
            return _WALLS[kind](datum(formula, f"{key}.{kind}"))

        own = ("alpha", "initial", "projection")
        data = {k: datum(v, f"equation.{k}") for k, v in document.equation if k not in own}
        if isinstance(data["force"], list) and data["force"] == [0]:
            data["force"] = 0
        initial = document.equation.initial
        entries = initial if isinstance(initial, list) else [initial]
        if entries and all(isinstance(entry, dict) for entry in entries):
            initial = self._start(entries)
        elif (
            len(entries) == 1 and isinstance(entries[0], str | int | float) and initial is not True
        ):
            initial = datum(entries[0], "equation.initial")
        else:
            raise InputError("must be a formula, or a table such as { point = [0] }", "initial")
        return Problem(
            mesh,
            alpha=self._numbers["alpha"],
            initial=initial,
            projection=document.equation.projection,
            boundary={k: condition(v, f"boundary.{k}") for k, v in document.boundary.items()},
            degree=self._constant(document.mesh.degree, "mesh.degree"),
            quadrature_degree=self._constant(
                document.mesh.quadrature_degree, "mesh.quadrature_degree"
            ),
            **data,
        )

    def _start(self, entries: list[dict[str, Any]]) -> Any:
        key = "equation.initial"
        tables = [self._constants(key, validate(schema.Start, entry, key), ()) for entry in entries]
        given = [{k: v for k, v in table.items() if v is not None} for table in tables]
        if all("point" in table and table.keys() <= {"point", "weight"} for table in given):
            return [Dirac(**table) for table in given]
        if [list(table) for table in given] == [["random"]]:
            return Random(whole_number(given[0]["random"], f"{key}.random", 0, 2**53))
        if [list(table) for table in given] == [["values"]]:
            return Nodal(given[0]["values"])
        raise InputError("takes points with their weights, or one of random and values", key)

    def output(self, folder: Path, resume: bool = False, overwrite: bool = False) -> Output:
        given = self._document.output
        seconds = self._constant(given.checkpoint_seconds, "output.checkpoint_seconds")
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
            started=self._started,
        )
