"""Checks that the mesh sees the data as they are written.

Each datum's integral by the solver's rule is compared with its true one. A feature between the
rule's points would otherwise be lost in silence, since a refined mesh may well lose it too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from ..errors import position
from ..expressions.program import TIME
from ..expressions.symbols import Expr, terminals
from ..fem.initial import is_interpolated
from ..fem.pixel_quadrature import points_for_pixels
from ..meshes.cell_map import Rule, gauss_rule, interior_degree
from ..meshes.geometry import owned_cells
from ..model.conditions import Inflow, Mobile, Value
from ..model.data import Data
from ..model.places import IN_THE_EQUATION, Place, place_of
from ..model.problem import Problem
from ..model.starts import is_start
from ..model.switches import switches_in
from ..parallel import anywhere, total
from .sampling import batches
from .true_integrals import Integrals, nodal_rule

# The mesh may miss this share of a mass,
MASS_ERROR = 0.03
# and so many times more of other data, which act less directly.
LENIENCY = 3
# In 2D and 3D, the true integrals are known no better than this.
FINEST = 3e-3
# The integral over the cells that are not rough is estimated from so many of them.
SAMPLE = 3000
# A cell is to blame if it may hold this share of the largest miss.
TO_BLAME = 0.1
# A point this share of the way from a vertex to the middle of its cell is inside.
JUST_INSIDE = 1e-7
_MEDIUM = "diffusivity", "friction"
_CURE = "Set mesh.tolerance, or refine the mesh until a few cells span its narrowest feature."


@dataclass(frozen=True, eq=False)
class Miss:
    """A warning's `kind` and `message`, and the owned cells that are to blame."""

    kind: str
    message: str
    cells: Indices


def cells_that_miss_data(
    problem: Problem, times: Floats, share: float = MASS_ERROR
) -> NDArray[np.bool_]:
    """Among the owned cells: those by which over this `share` of some datum's integral is lost."""
    found = np.zeros(len(owned_cells(problem.mesh)), dtype=bool)
    share = min(max(share, FINEST if problem.mesh.topology.dim > 1 else 0), MASS_ERROR)
    for miss in misses(problem, Place(problem.mesh), times, share):
        found[miss.cells] = True
    return found


def misses(
    problem: Problem, cells: Place, times: Floats, share: float = MASS_ERROR
) -> Iterator[Miss]:
    """At most one for each datum. All ranks find the same."""
    data = Data(problem._data)
    keys = [key for key in data.named if key in IN_THE_EQUATION or key.startswith("boundary.")]
    keys += data.regions.borders_of_media
    named = {key: data.named[key] for key in keys}
    if not is_start(problem.initial):
        named["initial"] = data.add("initial", problem.initial)
    for key, e in named.items():
        if terminals(e, ufl.SpatialCoordinate):
            place = place_of(data, key) if key.startswith("boundary.") else cells
            if place.shape != basix.CellType.point:
                datum = _DatumCheck(problem, data, key, place, share)
                found = (miss for entry in _entries(e) for miss in datum.misses(entry, times))
                if miss := next(found, None):
                    yield miss


def _entries(e: Expr) -> list[Expr]:
    """Of a matrix, the diagonal."""
    return [e[(i,) * len(e.ufl_shape)] for i in range(e.ufl_shape[0])] if e.ufl_shape else [e]


def _by_sign(values: Floats) -> Floats:
    """The positive and the negative part, whose errors must not cancel."""
    return np.array([np.maximum(values, 0), np.maximum(-values, 0)])


def _with_inverse(values: Floats) -> Floats:
    """A thin channel shows in a coefficient, and a thin barrier in its inverse."""
    return np.array([np.maximum(values, 0), 1 / np.maximum(values, 1e-100)])


class _DatumCheck:
    """Compares a datum's integral by the solver's rule with its true one."""

    def __init__(self, problem: Problem, data: Data, key: str, place: Place, share: float) -> None:
        self._problem, self._key, self._place, self._data = problem, key, place, data
        self._comm, self._is_medium = problem.mesh.comm, key in _MEDIUM
        self._is_mass = key in ("initial", "source", *data.given(Inflow))
        self._is_region = key in data.regions.borders_of_media
        self._share = share if self._is_mass or self._is_region else LENIENCY * share
        self._is_nodal = key in data.given(Value, Mobile)
        self._is_nodal |= key == "initial" and is_interpolated(problem, data)
        self._follows_jumps = not self._is_nodal and (self._is_mass or key == "flux_source")

    @property
    def _rule(self) -> Rule:
        """How the solver reads it."""
        if self._is_region:
            return gauss_rule(self._place.shape, 1)
        if self._is_nodal:
            return nodal_rule(self._place.shape, self._problem.degree)
        shape, degree = self._place.shape, self._data.dx.metadata()["quadrature_degree"]
        return gauss_rule(shape, interior_degree(shape, degree))

    def misses(self, e: Expr, times: Floats) -> Iterator[Miss]:
        place, switches = self._place, switches_in(e) if self._follows_jumps else None
        program, origins = (
            (switches.program, switches.others) if switches else (place.program(e), ())
        )
        if not all(isinstance(u.expression, fem.Function) for u in program.unknowns):
            return
        degree = self._data.dx.metadata()["quadrature_degree"]
        if self._follows_jumps and points_for_pixels(place, e, degree) is not None:
            return
        varies = program.depends & TIME and self._key != "initial"
        for t in [0.0] if self._key == "initial" else times[: None if varies else 1]:
            self._data.set_time(t)
            rough = place.rough(program, t, origins)
            if anywhere(self._comm, len(rough) > 0):
                measures = _with_inverse if self._is_medium else _by_sign
                integrals = Integrals(place, program, t, measures, self._problem.coordinates)
                if miss := self._compare(integrals, rough, f"at t = {t:.3g}, " if varies else ""):
                    yield miss

    def _compare(self, integrals: Integrals, rough: Indices, when: str) -> Miss | None:
        def overall(local: Floats) -> Floats:
            return total(self._comm, local.sum(axis=-1))

        def scales(sums: Floats) -> Floats:
            return sums if self._is_medium else np.full(2, sums.sum())

        gentle = np.setdiff1d(np.arange(len(self._place.cells)), rough, assume_unique=True)
        some = gentle[:: len(gentle) // SAMPLE + 1]
        stands_for = len(gentle) / max(len(some), 1)
        fine = gauss_rule(self._place.shape, 2 * min(self._problem.degree, 4) + 3)
        rest = overall(stands_for * integrals.by_rule(some, fine))
        counts = _over(rough, lambda cells: self._counts(integrals, cells))
        open_ = np.where(counts, _over(rough, integrals.uncertainty), 0)
        if (overall(open_) <= self._share * scales(rest)).all():
            return None
        seen = counts * _over(rough, lambda cells: self._seen(integrals, cells))
        true = counts * integrals.refined(rough, self._share / 10, scales(rest))
        rest_seen = overall(stands_for * integrals.by_rule(some, self._rule))
        all_seen, all_true = overall(seen) + rest_seen, overall(true) + rest
        excess = abs(all_seen - all_true) - self._share * scales(all_true)
        gaps = abs(seen - true)
        # A miss that lies in the gentle cells is no narrow feature, but a coarse mesh.
        is_missed = (excess > 0) & (overall(gaps) > self._share * scales(all_true))
        if not is_missed.any():
            return None
        which = int(np.argmax(is_missed * abs(all_seen - all_true) / (scales(all_true) + 1e-300)))
        worst, where = max(self._comm.allgather(self._worst(rough, gaps[which])))
        blamed = self._place.cells[rough[open_[which] >= TO_BLAME * worst]]
        subject = self._subject(which)
        message = (
            f"{when}the mesh misses part of the data near {where}: {subject} "
            f"{all_seen[which]:.3g} on this mesh, but about {all_true[which]:.3g} by a finer "
            f"quadrature. {_CURE}"
        )
        if self._key == "initial":
            message += " A point release may also help"
            message += ', or projection = "l2".' if self._is_nodal else "."
        has_own_kind = self._key in ("initial", "source", "potential")
        return Miss(self._key if has_own_kind else "missed", message, blamed)

    def _seen(self, integrals: Integrals, cells: Indices) -> Floats:
        seen = integrals.by_rule(cells, self._rule)
        if self._is_medium:
            # A cell conducts by its mean, so a barrier within it is lost even if it is sampled.
            volumes = self._problem.degree * integrals.volumes(cells)
            with np.errstate(all="ignore"):
                seen[1] = np.fmin(seen[1], volumes * (volumes / seen[0]))
        return seen

    def _counts(self, integrals: Integrals, cells: Indices) -> Any:
        """Which integrals to compare. That of 1/κ is left out where κ is 0 at a vertex only."""
        counts = np.ones((2, len(cells)), dtype=bool)
        if self._is_medium:
            x = self._place.x[self._place.vertices[cells]]
            inside = x + JUST_INSIDE * (x.mean(axis=1, keepdims=True) - x)
            only_there = (integrals.values(x, cells) <= 0) & (integrals.values(inside, cells) > 0)
            counts[1] = ~only_there.any(axis=1)
        return counts

    def _worst(self, rough: Indices, gaps: Floats) -> tuple[float, str]:
        if not len(rough):
            return 0.0, ""
        return float(gaps.max()), position(self._place.middle(rough[gaps.argmax()]))

    def _subject(self, which: int) -> str:
        key = self._key
        if self._is_region:
            return f"the volume of {key.removesuffix('.where')} is"
        name = {"initial": "the initial density", "potential": "the potential's force"}.get(key)
        name = name or (key if key.startswith("boundary.") else f"the {key}")
        if which:
            name = f"the {'inverse' if self._is_medium else 'negative part'} of {name}"
        if not self._is_mass:
            return f"the integral of {name} is"
        return f"{name} has mass" if key == "initial" else f"{name} moves mass at the rate"


def _over(cells: Indices, find: Any) -> Any:
    """`find(cells)`, in batches, which bounds the memory."""
    return np.hstack([find(batch) for batch in batches(cells, SAMPLE) or [cells]])
