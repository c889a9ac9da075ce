"""The memory, the decay and the age in each part of the domain."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Indices
from ..errors import InputError, finite_number, position
from ..expressions.formulas.memory_formula import MemoryText
from ..expressions.symbols import Clock, is_steady, terminals
from ..fractional.exponential_sum import memory_of
from ..fractional.memory import Memory
from ..fractional.memory_samples import MemoryFunction
from ..meshes.geometry import owned_cells
from .cell_points import CellPoints
from .coefficients import Coefficients
from .pieces import distinct_rows, reference_midpoint, values_by_cell
from .statement import Statement

PROPERTIES = "alpha", "memory", "decay", "age"
# Each medium keeps a density and a history on the whole mesh.
MAX_MEDIA = 32
# Formulas that take more values than this are cheaper to follow node by node.
MAX_PIECES = 8


@dataclass(frozen=True, eq=False)
class Material:
    """The memory, decay and age of some cells. On the unknowns, it becomes a `Medium`.

    Attributes:
        keys: Where each of the `PROPERTIES` was given, for messages.
        alpha, decay: A number, or None if it varies. It is then the named datum of its key.
        memory: The memory, with a constant decay, if Φ is the same in all its cells.
        function: Makes Φ from the values of the data in `varying`. None stands for s^α.
        varying: The keys of the named data on which Φ depends, and which vary in its cells.
    """

    keys: Mapping[str, str]
    alpha: float | None
    decay: float | None
    age: float
    is_age_given: bool
    memory: Memory | None
    function: Callable[..., MemoryFunction] | None
    varying: tuple[str, ...]

    @property
    def is_uniform(self) -> bool:
        return self.memory is not None and self.decay is not None


class Materials(list[Material]):
    """A problem's materials: one for each set of cells with the same properties.

    Regions divide the cells, and so do formulas that take only a few values.

    Attributes:
        of_cells: The place in the list of each owned cell's material.
    """

    def __init__(self, problem: Statement, data: Coefficients) -> None:
        self._data, regions, cells = data, data.regions, owned_cells(problem.mesh)
        given = [
            [(name, getattr(problem, name))]
            + [(f"regions.{g.name}.{name}", v) for g, v in regions.media.get(name, {}).items()]
            for name in PROPERTIES
        ]
        choices, labels = np.zeros((1, len(PROPERTIES)), dtype=int), np.zeros(len(cells), int)
        if regions.media:
            places = np.column_stack([regions.places(name) for name in PROPERTIES])
            choices, labels = distinct_rows(problem.mesh.comm, places)
        self.of_cells: Indices = np.zeros(len(cells), dtype=np.int64)
        for label, choice in enumerate(choices):
            own = {name: entries[i] for name, entries, i in zip(PROPERTIES, given, choice)}
            for material, inside in self._materials(own, cells[labels == label]):
                self.of_cells[inside] = len(self)
                self.append(material)
            if len(self) > MAX_MEDIA:
                reason = f"make more than the limit of {MAX_MEDIA} media"
                raise InputError(f"{reason}. Merge those that are alike", "regions")

    @property
    def is_uniform(self) -> bool:
        """Whether one memory and one rate of decay hold everywhere."""
        return len(self) == 1 and self[0].is_uniform

    def _materials(
        self, given: dict[str, tuple[str, Any]], cells: Indices
    ) -> Iterator[tuple[Material, Indices]]:
        """The materials of cells that lie in the same regions, each with its own cells."""
        keys = {name: key for name, (key, _) in given.items()}
        alpha, memory, decay, age = (value for _, value in given.values())
        memory = MemoryText(memory) if isinstance(memory, str) else memory
        names_alpha = isinstance(memory, MemoryText) and memory.names_alpha
        if keys["alpha"] != "alpha" and keys["memory"] == "memory" and not names_alpha:
            memory = None
        if memory is None:
            if alpha is None:
                raise InputError("is missing: give alpha, or a memory", "alpha")
            keys["memory"] = keys["alpha"]
        parts, build = _split(memory, self._data, keys["memory"])
        inputs = {f"{keys['memory']}[{i}]": part for i, part in enumerate(parts, start=1)}
        needed = [*inputs, *[keys["alpha"]] * (alpha is not None and (names_alpha or not build))]
        inputs |= {keys["decay"]: decay} | ({} if alpha is None else {keys["alpha"]: alpha})
        for known, inside in self._pieces(inputs, cells, keys):
            try:
                yield _material(keys, known, needed, len(parts), build, age), inside
            except InputError as error:
                if known.keys() <= {k for k, v in inputs.items() if isinstance(v, numbers.Real)}:
                    raise
                raise InputError(error.reason + self._near(inside), error.key) from None

    def _pieces(
        self, inputs: dict[str, Any], cells: Indices, keys: dict[str, str]
    ) -> Iterator[tuple[dict[str, float], Indices]]:
        """Sets of cells, each with the values of those inputs that are constant in it."""
        data, known, by_cell = self._data, {}, {}
        for key, given in inputs.items():
            if isinstance(given, numbers.Real):
                known[key] = finite_number(given, key)
                continue
            e = data.named[key] if key in data.named else data.add(key, given)
            if key != keys["decay"] and terminals(e, Clock):
                raise InputError("may depend on the place, but not on the time", key)
            if key != keys["decay"] or is_steady(e):
                by_cell[key] = values_by_cell(data.mesh, e, cells, MAX_PIECES)
        pieces = {key: values for key, values in by_cell.items() if values is not None}
        if not pieces:
            yield known, cells
            return
        rows, labels = distinct_rows(data.mesh.comm, np.column_stack(list(pieces.values())))
        for label, row in enumerate(rows.tolist()):
            yield known | dict(zip(pieces, row)), cells[labels == label]

    def _near(self, cells: Indices) -> str:
        mesh = self._data.mesh
        x = CellPoints(mesh, cells[:1], reference_midpoint(mesh)).x[..., 0].T.tolist()
        first = min(point for own in mesh.comm.allgather(x) for point in own)
        return f", at {position(first)}"


def _material(
    keys: dict[str, str],
    known: dict[str, float],
    needed: list[str],
    parts: int,
    build: Callable[..., MemoryFunction] | None,
    age: Any,
) -> Material:
    """A checked material, from the inputs that are `known` to be constant in it.

    `needed` are the keys of the inputs of Φ: so many `parts` of its formula, and then any α.
    """
    alpha, decay = known.get(keys["alpha"]), known.get(keys["decay"])
    if not build and alpha is not None and not 0 < alpha <= 1:
        raise InputError(f"must lie in (0, 1], not {alpha:g}", keys["alpha"])
    if decay is not None and decay < 0:
        raise InputError(f"must not be negative, not {decay:g}", keys["decay"])
    varying = tuple(key for key in needed if key not in known)

    def function(*values: float) -> MemoryFunction:
        assert build is not None
        inputs = known | dict(zip(varying, values))
        return build([inputs[key] for key in needed[:parts]], inputs.get(keys["alpha"]))

    try:
        memory = None if varying else memory_of(alpha, build and function(), decay or 0.0)
    except InputError as error:
        raise InputError(error.reason, keys["memory"]) from None
    age, is_given = (0.0, False) if age is None else (_age(age, keys["age"]), True)
    material = Material(keys, alpha, decay, age, is_given, memory, build and function, varying)
    if memory and age == math.inf and not memory.final_share:
        refuse_infinite_age(material)
    return material


def _split(memory: Any, data: Coefficients, key: str) -> tuple[list[Any], Any]:
    """The data in x that Φ depends on, and what makes Φ from their values and from α."""
    if memory is None:
        return [], None
    if isinstance(memory, MemoryText):
        return memory.split("xyz"[: len(data.x)])
    if not callable(memory):
        raise InputError('must be a formula in s, such as "s + 2*s^0.6"', key)
    if _takes_position(memory):
        return list(data.x), lambda x, alpha: lambda s: memory(s, np.array(x))
    return [], lambda values, alpha: memory


def _takes_position(function: Any) -> bool:
    try:
        _, second, *_ = inspect.signature(function).parameters.values()
    except ValueError:
        return False
    return second.name == "x" and second.default is second.empty


def _age(given: Any, key: str) -> float:
    age = math.inf if given == math.inf else finite_number(given, key)
    if age < 0:
        raise InputError(f"must not be negative, not {age:g}", key)
    return age


def refuse_infinite_age(material: Material, where: str = "") -> None:
    raise InputError(
        f"cannot be infinite, since the mean wait under {material.keys['memory']} is infinite"
        f"{where}, as with any power law: the traps never reach an equilibrium, and nothing would "
        "move. Give a finite age, or a memory with a cutoff, such as tempered(s, 0.6, 0.01)",
        material.keys["age"],
    )
