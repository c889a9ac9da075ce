"""Regions, which are groups of cells or given by a formula, and the data that they have."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Indices
from ..errors import InputError, one_of
from ..expressions.program import Program
from ..expressions.symbols import Clock, Expr, Labels, terminals
from ..expressions.tables import tables_in
from ..meshes.cell_map import centre
from ..meshes.geometry import owned_cells
from ..meshes.groups import CellGroup, by_label
from ..parallel import anywhere, user_code
from .cell_points import CellPoints, can_read
from .jumps import Jumps
from .places import Place, refuse_short_table
from .switches import switches_in

REGIONAL = ("diffusivity", "friction", "force", "reaction", "source", "initial")
OF_MEDIA = ("alpha", "memory", "decay", "age")
# A cell is judged this far off its midpoint, through which a border often runs.
_OFF_CENTRE = 1e-4 * np.sqrt([2, 3, 5])


@dataclass(frozen=True, eq=False)
class FormulaRegion(CellGroup):
    """The points at which `indicator` is not zero. Its `cells` have their midpoints there."""

    indicator: Expr

    def choose(self, inside: Expr, outside: Any) -> Expr:
        return ufl.conditional(ufl.ne(self.indicator, 0), inside, outside)


def formula_region(mesh: dolfinx.mesh.Mesh, name: str, indicator: Expr) -> FormulaRegion:
    key, place, program = f"regions.{name}.where", Place(mesh), Program([indicator])
    if terminals(indicator, Clock):
        raise InputError("may depend on the place, but not on the time", key)
    if not all(map(can_read, program.unknowns)):
        raise InputError("can read x, and Lagrange or DG Functions, but nothing else", key)
    if tables_in(indicator):
        refuse_short_table(key, place, program, [0.0])
    index_map = mesh.topology.index_map(mesh.topology.dim)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    X = centre(mesh.basix_cell()) + _OFF_CENTRE[: mesh.topology.dim]
    (values,) = CellPoints(mesh, cells, X[None]).values(program, 0.0)
    values = np.broadcast_to(values[:, 0], cells.shape)
    if anywhere(mesh.comm, not (values == np.round(abs(values))).all()):
        raise InputError('must be a condition, such as "x > 0.5" or "x^2 + y^2 < 1"', key)
    if not anywhere(mesh.comm, values.any()):
        switches = switches_in(indicator)
        sizes = Jumps(place, switches, 0.0).samples()[2] if switches else np.zeros(0)
        if not anywhere(mesh.comm, sizes.any()):
            raise InputError("holds nowhere in the mesh", key)
    return FormulaRegion(name, None, cells[values > 0], indicator)


def cell_groups(mesh: dolfinx.mesh.Mesh, cells: Any) -> list[CellGroup]:
    """The user's, or else the mesh's own."""
    if cells is None:
        return list(getattr(mesh, "cell_groups", ()))
    if isinstance(cells, Mapping):
        return [CellGroup(str(name), None, _locate(mesh, at)) for name, at in cells.items()]
    if getattr(cells, "dim", None) != mesh.topology.dim:
        raise InputError("must be MeshTags of cells, or a dictionary of names", "cell_groups")
    numbers = np.unique(np.concatenate(mesh.comm.allgather(np.unique(cells.values))))
    return [CellGroup(str(n), int(n), cells.find(n)) for n in numbers]


def _locate(mesh: dolfinx.mesh.Mesh, where: Any) -> Indices:
    if not callable(where):
        return np.unique(np.asarray(where, dtype=np.int32))
    dimension = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    mesh.topology.create_connectivity(dimension, dimension)
    with user_code(mesh.comm, "cell_groups"):
        return cells[where(dolfinx.mesh.compute_midpoints(mesh, dimension, cells).T)]


class Regions:
    """All regions of a problem, and what each of them gives.

    Args:
        read: Turns a `where` into an expression, given its key.

    Attributes:
        groups: All regions, with data or without.
        of_mesh: Those that are groups of cells, which refinement carries along.
        data: For each of `REGIONAL`, the groups that give it and what they give.
        media: The same for each of `OF_MEDIA`, which are no part of any form.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        cells: Any,
        given: Mapping[Any, Any],
        read: Callable[[str, Any], Expr],
    ) -> None:
        self._mesh, self.of_mesh = mesh, cell_groups(mesh, cells)
        self.groups = list(self.of_mesh)
        self.data: dict[str, dict[CellGroup, Any]] = {}
        self.media: dict[str, dict[CellGroup, Any]] = {}
        if not isinstance(given, Mapping):
            raise InputError("must map the names of regions to their data", "regions")
        seen, keys = set(), ("where", *REGIONAL, *OF_MEDIA)
        for label, data in given.items():
            key = f"regions.{label}"
            if not isinstance(data, Mapping):
                raise InputError(f"must be a table of any of {', '.join(keys)}", key)
            data = {one_of(name, key, keys): datum for name, datum in data.items()}
            if "where" in data:
                group = self._add(str(label).strip(), read(f"{key}.where", data.pop("where")))
            else:
                group = self.find(label, key)
            if group in seen:
                raise InputError(f"'{group.name}' has its data already", key)
            seen.add(group)
            for name, datum in data.items():
                (self.media if name in OF_MEDIA else self.data).setdefault(name, {})[group] = datum

    def _add(self, name: str, indicator: Expr) -> CellGroup:
        if any(name in (group.name, str(group.number)) for group in self.groups):
            reason = (
                f"the mesh has a region '{name}' already. Leave out `where`, or rename this one"
            )
            raise InputError(reason, f"regions.{name}.where")
        self.groups.append(formula_region(self._mesh, name, indicator))
        return self.groups[-1]

    @property
    def borders_of_media(self) -> dict[str, Expr]:
        """The indicators of the formula regions that have a memory, decay or age, by their keys."""
        groups = (group for given in self.media.values() for group in given)
        return {
            f"regions.{g.name}.where": g.indicator for g in groups if isinstance(g, FormulaRegion)
        }

    @property
    def interfaces(self) -> list[Expr]:
        """The indicators of the formula regions whose borders the mesh has to follow."""
        given = {k: v for k, v in self.data.items() if k not in ("initial", "source")} | self.media
        groups = dict.fromkeys(group for groups in given.values() for group in groups)
        indicators = (group.indicator for group in groups if isinstance(group, FormulaRegion))
        return [e for e in indicators if not terminals(e, fem.Function)]

    def find(self, label: object, key: str) -> CellGroup:
        if not self.groups:
            raise InputError(
                'the mesh has no groups of cells. Give the region a formula, as in where = "x < 0",'
                ' or write the datum as one, such as "where(x < 0, 1, 0.1)".',
                key,
            )
        group = by_label(label, self.groups, key, kind="region")
        if group in self.of_mesh and not anywhere(self._mesh.comm, len(group.cells) > 0):
            raise InputError(f"'{group.name}' has no cells in the mesh", key)
        return group

    def labels(self, name: str) -> Labels:
        """In each cell, the place of its region among those that give this datum, from 1."""
        labels = Labels(fem.functionspace(self._mesh, ("DG", 0)))
        values, groups = labels.x.array, list((self.data | self.media).get(name, ()))
        for place, group in enumerate(groups, start=1):
            dofs = labels.function_space.dofmap.list[group.cells, 0]
            if earlier := int(max(self._mesh.comm.allgather(values[dofs].max(initial=0)))):
                reason = f"overlaps '{groups[earlier - 1].name}', which gives {name} too"
                raise InputError(reason, f"regions.{group.name}")
            values[dofs] = place
        labels.x.scatter_forward()
        return labels

    def places(self, name: str) -> Indices:
        """The `labels` of the owned cells."""
        labels = self.labels(name)
        dofs = labels.function_space.dofmap.list[owned_cells(self._mesh), 0]
        return labels.x.array[dofs].astype(np.int64)


def piecewise(labels: Labels, pieces: Sequence[Expr], first: int = 0) -> Expr:
    """pieces[label]. Unlike a sum of indicators, it lets a piece be undefined elsewhere."""
    if len(pieces) == 1:
        return pieces[0]
    half = len(pieces) // 2
    below, above = pieces[:half], pieces[half:]
    return ufl.conditional(
        ufl.lt(labels, first + half),
        piecewise(labels, below, first),
        piecewise(labels, above, first + half),
    )
