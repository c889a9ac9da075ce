"""The media of a semidiscrete system: each has its part of M, its memory, its decay and its age."""

import itertools
import logging
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

from mpi4py import MPI

import numpy as np

from ..arrays import Floats
from ..errors import InputError, position
from ..expressions.symbols import is_steady
from ..fractional.local_memory import LocalFunctions, LocalMemory, LocalPowerLaw
from ..fractional.memory import Memory, power_law
from ..fractional.memory_samples import LOWEST_ORDER, MemorySamples
from ..linear.matrices import Matrix
from ..model.materials import Material, refuse_infinite_age
from ..parallel import anywhere, together, total
from .assembler import Assembler
from .nodes import NodalValues

# A formula for Φ is checked and inverted anew for each value it takes, in about 5 ms.
MAX_MEMORIES = 20_000
# An α may pass 1, or a rate of decay 0, by this share for the rounding of a formula.
ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Medium:
    """The cells that share one memory, decay and age, or one formula for them.

    Attributes:
        M, flat: The mass matrix of its cells, and that as `Assembler` lays it out.
        shares: Its share of M's diagonal at each unknown: 1 inside, and 0 outside.
        memory: With its constant decay. If the medium is `local`, the highest power law in it.
        lowest_order: The least α with which any of it starts.
        local, decay: If memory or decay varies within it: the memory of each unknown, and what
            gives the rates of decay at some times, in a shape that fits (times, unknowns).
    """

    M: Matrix
    flat: Floats
    shares: Floats
    memory: Memory
    age: float
    local: LocalMemory | None = None
    decay: Callable[[Floats], Floats] | None = None
    lowest_order: float | None = None


def media_of(assembler: Assembler) -> list[Medium]:
    materials, pattern = assembler.problem.materials, assembler.pattern
    media = []
    for index, material in enumerate(materials):
        M, flat = assembler.M, assembler.mass
        if len(materials) > 1:
            flat = assembler.mass_of(materials.of_cells == index)
            M = Matrix(pattern, flat[: pattern.entries])
        shares = flat[pattern.diagonal] / assembler.mass[pattern.diagonal]
        if material.is_uniform:
            assert material.memory is not None
            media.append(Medium(M, flat, shares, material.memory, material.age))
            has_zone = _has_immobile_zone(material.memory)
        else:
            nodes = _NodalMaterial(assembler, material, shares > 0)
            local, lowest, highest = nodes.memory()
            has_zone = nodes.has_immobile_zone
            memory = power_law(highest)
            media.append(
                Medium(M, flat, shares, memory, material.age, local, nodes.decay(), lowest)
            )
        if has_zone and not material.is_age_given and not _starts_empty(assembler):
            logging.getLogger(__name__).info(
                "The traps start empty: all of `initial` moves at t = 0. For traps in equilibrium, "
                "as in FRAP or a flushed column, give age = inf."
            )
    return media


def _has_immobile_zone(memory: Memory | MemorySamples) -> bool:
    """Does less of the density move in the end than in the beginning, when it all moves freely?"""
    return memory.at_start < math.inf and not math.isclose(memory.at_start, memory.final_share)


def _starts_empty(assembler: Assembler) -> bool:
    initial = assembler.problem.initial
    is_zero = isinstance(initial, numbers.Real) and initial == 0
    return is_zero and "initial" not in assembler.data.regions.data


class _NodalMaterial:
    """Reads a material's formulas at the unknowns of its cells, and refuses bad values."""

    def __init__(self, assembler: Assembler, material: Material, inside: np.ndarray) -> None:
        self._assembler, self._material, self._inside = assembler, material, inside
        self.has_immobile_zone = False
        self._data, self._dofs = assembler.data, assembler.unknowns.dofs[inside]
        self._x = assembler.space.tabulate_dof_coordinates()[self._dofs, : len(self._data.x)]

    def _values(self, key: str) -> NodalValues:
        return NodalValues(self._assembler.space, self._data.named[key], self._dofs)

    def _everywhere(self, values: np.ndarray, outside: float) -> np.ndarray:
        filled = np.full(len(self._inside), outside, dtype=values.dtype)
        filled[self._inside] = values
        return filled

    def _at(self, node: int) -> str:
        return f" at {position(self._x[node])}"

    def _require(self, name: str, values: Floats, excess: Floats, rule: str, t: float) -> None:
        """Fail at the place where the `excess` is largest, if it is positive anywhere."""
        excess, comm = np.nan_to_num(excess, nan=np.inf), self._assembler.comm
        if total(comm, excess.max(initial=0)):
            worst = [(excess[i], f"{values[i]:g}{self._at(i)}") for i in excess.argsort()[-1:]]
            _, found = max(itertools.chain(*comm.allgather(worst)))
            self._data.fail(self._material.keys[name], f"must {rule}, but is {found}", t)

    def memory(self) -> tuple[LocalMemory, float, float]:
        """The memory of each unknown, and its lowest and highest order at short times."""
        material, comm = self._material, self._assembler.comm
        varying = [self._values(key)() for key in material.varying]
        local: LocalMemory
        if material.function is None:
            alpha = varying[0] if varying else np.full(len(self._dofs), material.alpha)
            excess = np.maximum(alpha - 1 - ROUNDING, np.finfo(float).tiny - alpha)
            self._require("alpha", alpha, excess, "lie in (0, 1]", 0.0)
            orders = np.minimum(alpha, 1)
            local, has_mean_wait = LocalPowerLaw(self._everywhere(orders, 1.0)), orders == 1
        else:
            with together(comm):
                memories, nodes = self._functions(np.array([np.zeros(len(self._dofs)), *varying]).T)
            local = LocalFunctions(memories, self._everywhere(nodes, 0), self._refuse_inversion)
            self.has_immobile_zone = anywhere(comm, any(map(_has_immobile_zone, memories)))
            orders = np.array([memory.orders[-1] for memory in memories])[nodes]
            has_mean_wait = np.array([memory.final_share > 0 for memory in memories])[nodes]
        with together(comm):
            if material.age == math.inf and not has_mean_wait.all():
                refuse_infinite_age(material, self._at(int(has_mean_wait.argmin())))
        ends = total(comm, [orders.min(initial=1), -orders.max(initial=0)], MPI.MIN)
        lowest, highest = np.clip(abs(ends), LOWEST_ORDER, 1).tolist()
        return local, lowest, highest

    def _functions(self, inputs: Floats) -> tuple[list[MemorySamples], np.ndarray]:
        """The different memories, checked, and which of them each node has.

        `inputs` has a row for each node: a zero, and then the values that Φ depends on.
        """
        function, key = self._material.function, self._material.keys["memory"]
        assert function is not None
        _, firsts, nodes = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
        if len(firsts) > MAX_MEMORIES:
            reason = f"differs at more than the limit of {MAX_MEMORIES:,} nodes on one rank"
            raise InputError(f"{reason}. Use regions, or a formula for alpha", key)
        memories = []
        for node in firsts.tolist():
            try:
                memories.append(MemorySamples(function(*inputs[node, 1:].tolist())))
            except InputError as error:
                raise InputError(f"{self._at(node).strip()}, it {error.reason}", key) from None
        # A rank without any of these cells still needs a memory for its unknowns.
        return memories or [MemorySamples(lambda s: s)], nodes.ravel()

    def _refuse_inversion(self, unknown: int | None) -> None:
        """Fail on all ranks, if any names an `unknown` whose sum of exponentials misses its Φ."""
        with together(self._assembler.comm):
            if unknown is not None:
                self._cannot_invert(int(self._inside[:unknown].sum()))

    def _cannot_invert(self, node: int) -> NoReturn:
        raise InputError(
            f"cannot be inverted accurately{self._at(node)}. For complex s it has zeros, poles or "
            "a branch cut far from the negative axis, or it loses its digits for small s",
            self._material.keys["memory"],
        )

    def decay(self) -> Callable[[Floats], Floats]:
        if self._material.decay is not None:
            constant = np.full((1, 1), self._material.decay)
            return lambda times: constant
        evaluate = self._values(self._material.keys["decay"])

        def at(t: float) -> Floats:
            self._data.set_time(t)
            rates = evaluate()
            slack = ROUNDING * np.nan_to_num(rates, posinf=0).max(initial=0)
            excess = np.where(np.isfinite(rates), -rates - slack, np.inf)
            self._require("decay", rates, excess, "be finite and not negative", t)
            return self._everywhere(np.maximum(rates, 0), 0.0)

        if is_steady(self._data.named[self._material.keys["decay"]]):
            steady = at(0.0)[None]
            return lambda times: steady
        return lambda times: np.array([at(t) for t in times.tolist()])
