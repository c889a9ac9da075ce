"""The memory, the decay and the age in each part of the domain."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Indices
from ..errors import InputError, finite_number
from ..expressions.formulas.memory_formula import MemoryText
from ..expressions.symbols import Clock, depends_on_space, is_steady, terminals
from ..expressions.time_functions import Factors
from ..fractional.exponential_sum import memory_of
from ..fractional.memory import Memory
from ..fractional.memory_samples import Symbol
from ..meshes.geometry import owned_cells
from .coefficients import Coefficients
from .statement import Statement

PROPERTIES = "alpha", "memory", "decay", "age"
# Each medium keeps a density and a history on the whole mesh.
MAX_MEDIA = 32


@dataclass(frozen=True, eq=False)
class Material:
    """What holds the particles back in some cells, and how they decay there.

    Attributes:
        keys: Where each of the `PROPERTIES` was given, for messages.
        alpha, decay: A number, or None if it varies. It is then the datum of its key.
        memory: The memory, with a constant decay, if Φ is the same in all its cells.
        function: Φ from a position and the α there, unless Φ = s^α.
        depends_on: The axes that `function` reads.
    """

    keys: Mapping[str, str]
    alpha: float | None
    decay: float | None
    age: float
    memory: Memory | None
    function: Callable[[Floats, float | None], Symbol] | None
    depends_on: tuple[int, ...]

    @property
    def is_uniform(self) -> bool:
        return self.memory is not None and self.decay is not None


class Materials(list[Material]):
    """One for each set of cells with the same properties.

    Attributes:
        of_cells: The place in the list of each owned cell's material.
    """

    def __init__(self, problem: Statement, data: Coefficients) -> None:
        self._data, mesh = data, problem.mesh
        given = [
            [(name, getattr(problem, name))]
            + [(f"regions.{g.name}.{name}", v) for g, v in data.regions.media.get(name, {}).items()]
            for name in PROPERTIES
        ]
        labels = np.zeros(len(owned_cells(mesh)), dtype=np.int64)
        present = labels[:1] if mesh.comm.size == 1 else np.zeros(1, dtype=np.int64)
        shape = [len(choices) for choices in given]
        if data.regions.media:
            labels = np.ravel_multi_index([data.regions.places(n) for n in PROPERTIES], shape)
            present = np.unique(np.concatenate(mesh.comm.allgather(np.unique(labels))))
        if len(present) > MAX_MEDIA:
            reason = f"make {len(present)} media, and the limit is {MAX_MEDIA}"
            raise InputError(f"{reason}. Merge those that are alike, or use a formula", "regions")
        self.of_cells: Indices = np.searchsorted(present, labels)
        super().__init__(
            self._material(*(choices[place] for choices, place in zip(given, places)))
            for places in zip(*np.unravel_index(present, shape))
        )

    @property
    def is_uniform(self) -> bool:
        """Whether one memory and one rate of decay hold everywhere."""
        return len(self) == 1 and self[0].is_uniform

    def _material(self, *given: tuple[str, Any]) -> Material:
        keys = {name: key for name, (key, _) in zip(PROPERTIES, given)}
        alpha, memory, decay, age = (value for _, value in given)
        memory = MemoryText(memory) if isinstance(memory, str) else memory
        if keys["alpha"] != "alpha" and keys["memory"] == "memory" and not _names_alpha(memory):
            memory = None
        if alpha is None and memory is None:
            raise InputError("is missing: give alpha, or a memory", "alpha")
        varies = alpha is not None and (alpha := self._number(keys["alpha"], alpha)) is None
        if varies and terminals(self._data.named[keys["alpha"]], Clock):
            raise InputError("may depend on the place, but not on the time", keys["alpha"])
        if memory is None:
            keys["memory"] = keys["alpha"]
            if not varies and not 0 < alpha <= 1:
                raise InputError(f"must lie in (0, 1], not {alpha:g}", keys["alpha"])
        decay = self._number(keys["decay"], decay)
        if decay is not None and decay < 0:
            raise InputError(f"must not be negative, not {decay:g}", keys["decay"])

        function, axes = _function(memory, len(self._data.x), keys["memory"])
        uniform = None
        if not axes and not (varies and (memory is None or _names_alpha(memory))):
            try:
                phi = function(np.zeros(0), alpha) if function else None
                uniform = memory_of(alpha, phi, decay or 0.0)
            except InputError as error:
                raise InputError(error.reason, keys["memory"]) from None
        material = Material(keys, alpha, decay, _age(age, keys["age"]), uniform, function, axes)
        if uniform and material.age == math.inf and not uniform.has_finite_wait:
            refuse_infinite_age(material)
        return material

    def _number(self, key: str, given: Any) -> float | None:
        """None for a datum that varies, which is then one of the named data."""
        if isinstance(given, numbers.Real):
            return finite_number(given, key)
        e = self._data.add(key, given)
        if depends_on_space(e) or not is_steady(e):
            return None
        del self._data.named[key]
        return finite_number(Factors([e])(np.zeros(1))[0, 0], key)


def _names_alpha(memory: Any) -> bool:
    return isinstance(memory, MemoryText) and "alpha" in memory.names


def _function(memory: Any, dimension: int, key: str) -> tuple[Any, tuple[int, ...]]:
    """Φ as a function of the position and of α, and the axes that it reads."""
    if memory is None:
        return None, ()
    if isinstance(memory, MemoryText):
        axes = tuple(i for i, name in enumerate("xyz"[:dimension]) if name in memory.names)
        return memory.at, axes
    if not callable(memory):
        raise InputError('must be a formula in s, such as "s + 2*s^0.6"', key)
    if _takes_position(memory):
        return lambda x, alpha: lambda s: memory(s, x), tuple(range(dimension))
    return lambda x, alpha: memory, ()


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
