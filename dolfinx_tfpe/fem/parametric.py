"""The systems of problems that differ in their numbers alone, without building forms again.

The first problem's data are copied, with a `Parameter` of their own for each number. For a later
problem with the same skeleton, those get its values, and what reads one that has changed is
assembled again by the compiled forms. It does not matter where the numbers came from: a problem
file's parameters, or a Python function's arguments.
"""

import copy
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from ..expressions.skeleton import Skeleton
from ..expressions.symbols import Clock, Parameter, terminals
from ..model.conditions import Mobile, Value
from ..model.data import Data
from ..model.forms import WeakForm
from ..model.places import reads_table
from ..model.problem import Problem
from ..model.quantities import expression_of
from ..model.regions import FormulaRegion
from ..model.starts import is_start
from ..parallel import anywhere, total, user_code
from .assembly import TimeDependentForm
from .assembly_cache import digest
from .dirichlet import Dirichlet
from .initial import initial_density
from .observables import Observables
from .system import SemidiscreteSystem, discretise


class ParametricSystem:
    """A semidiscrete system that is reused for problems which differ only in their numbers.

    Call it with a problem to get its system, which is valid until the next call.
    """

    def __init__(self, end: float, probes: Sequence[Any]) -> None:
        self._end, self._probes = end, probes
        self._system: SemidiscreteSystem | None = None
        self._structure: Any = None

    def __call__(self, problem: Problem) -> SemidiscreteSystem:
        data = Skeleton(vars(problem._data))
        structure = _layout(problem), data.structure
        # What fails half-way is no start for the next problem.
        earlier, self._structure = self._structure, None
        if self._system is None or anywhere(problem.mesh.comm, structure != earlier):
            system = self._built(problem, data)
        else:
            system = self._renewed(self._system, problem, data)
        # The skeleton keeps alive the Functions whose identities are in the structure.
        self._system, self._structure, self._skeleton = system, structure, data
        return system

    def _built(self, problem: Problem, data: Skeleton) -> SemidiscreteSystem:
        self._parameters = [Parameter(problem.mesh, value) for value in data.values]
        own, coefficients = copy.copy(problem), copy.copy(problem._data)
        vars(coefficients).update(data.filled(self._parameters))
        object.__setattr__(own, "_data", coefficients)
        system = discretise(own, self._end, self._probes, self._system)
        self.destroy()
        # Stand-ins for the fields, in which the observables can be compared.
        u, w = (ufl.Coefficient(problem.space) for _ in "uw")
        self._fields = {"u": u, "w": w, "flux": system.data.flux(w)}
        self._start, self._outputs = _start_of(problem), self._outputs_of(problem, system.data)
        return system

    def _renewed(
        self, system: SemidiscreteSystem, problem: Problem, skeleton: Skeleton
    ) -> SemidiscreteSystem:
        changed = self._take_values(skeleton, system)
        assembler, data = system.assembler, system.data
        assembler.problem = problem
        data.regions, data.parameters = problem._data.regions, problem._data.parameters
        for form in system.operator, system.load:
            assert isinstance(form, TimeDependentForm)
            if not changed.isdisjoint(form.parameters):
                form.renew()
        media = [
            replace(medium, memory=material.memory or medium.memory, age=material.age)
            for medium, material in zip(system.media, problem.materials)
        ]
        new: dict[str, Any] = {"media": media}
        touched = {k: e for k, e in data.named.items() if changed & {*terminals(e, Parameter)}}
        if any(terminals(e, Clock) or reads_table(e) for e in touched.values()):
            new["events"] = data.events(self._end)
        walls = (part for part in data.parts if isinstance(part.condition, Value | Mobile))
        if any(f"boundary.{part.name}" in touched for part in walls):
            is_aged = any(medium.age for medium in media)
            dirichlet = Dirichlet(problem.space, data, assembler.unknowns, is_aged)
            new["dirichlet"] = assembler.dirichlet = dirichlet
        start, outputs = _start_of(problem), self._outputs_of(problem, data)
        if "dirichlet" in new or anywhere(system.comm, start[1:] != self._start[1:]):
            self._start, new["initial"] = start, initial_density(assembler, media)
        if problem.functionals or anywhere(system.comm, outputs[1:] != self._outputs[1:]):
            self._outputs = outputs
            new["observables"] = Observables(assembler, self._probes, self._end)
        return replace(system, **new)

    def _take_values(self, skeleton: Skeleton, system: SemidiscreteSystem) -> set[Parameter]:
        """Set the parameters, and give those that have changed on any rank."""
        differs = [a != b for a, b in zip(skeleton.values, self._skeleton.values)]
        for parameter, value in zip(self._parameters, skeleton.values):
            parameter.value = value
        return {p for p, count in zip(self._parameters, total(system.comm, differs)) if count}

    def _outputs_of(self, problem: Problem, data: Data) -> tuple[Any, ...]:
        """The skeleton of the observables, followed by all that can be compared of them."""
        expressions, known = {}, {"x": data.x, "t": data.t, **self._fields}
        for name, quantity in problem.observables.items():
            with user_code(data.mesh.comm, key := f"observables.{name}"):
                expressions[name] = expression_of(quantity, key, data.parameters, **known)
        places = [_plain(replace(q, of=None)) for q in problem.observables.values()]
        skeleton = Skeleton(expressions)
        return skeleton, skeleton.structure, skeleton.values, places, list(problem.functionals)

    def destroy(self) -> None:
        if self._system is not None:
            self._system.destroy()
        self._system = None


def _layout(problem: Problem) -> Any:
    """All that must be equal beside the skeleton of the data, for a system to be renewed."""
    data, materials = problem._data, problem.materials
    if problem.form is not WeakForm or problem.positive or problem.update:
        return object()
    if not all(material.is_uniform for material in materials):
        return object()
    groups = data.regions.groups
    borders = Skeleton([group.indicator for group in groups if isinstance(group, FormulaRegion)])
    return (
        (problem.space, problem.quadrature_degree, problem.coordinates, problem.projection),
        [(part.name, type(part.condition), digest(part.facets)) for part in data.parts],
        [(group.name, group.number, digest(group.facets)) for group in data.facet_groups],
        [(group.name, group.number, digest(group.cells)) for group in groups],
        (borders.structure, borders.values, _plain(data.source_points)),
        (digest(materials.of_cells), [(bool(m.age), bool(m.decay)) for m in materials]),
    )


def _start_of(problem: Problem) -> tuple[Any, ...]:
    """What holds the initial density, followed by all that can be compared of it."""
    if is_start(problem.initial):
        return problem.initial, _plain(problem.initial)
    skeleton = Skeleton(Data(problem._data).add("initial", problem.initial))
    return skeleton, skeleton.structure, skeleton.values


def _plain(item: Any) -> str:
    """Text with all the digits of numbers and arrays."""
    with np.printoptions(floatmode="unique", threshold=sys.maxsize):
        return repr(item)
