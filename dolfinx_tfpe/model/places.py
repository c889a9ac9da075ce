"""Each datum with the cells or facets on which it is read, for NumPy to sample and to bound."""

import functools
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, Protocol

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from dolfinx import fem

from .. import compat
from ..arrays import Floats, Indices
from ..errors import InputError
from ..expressions.interval_bounds import IntervalBounds
from ..expressions.intervals import Range
from ..expressions.pixels import by_size, pixels_across
from ..expressions.program import TIME, Program, Unknown
from ..expressions.symbols import Clock, Expr, terminals
from ..expressions.tables import tables_in
from ..expressions.time_events import TimeDatum, TimeEvents
from ..expressions.undefined import Fault, first_fault
from ..meshes.cell_map import dimension_of, tabulate, vertex_element
from ..meshes.geometry import owned_cells
from ..parallel import total
from .boundaries import BoundaryPart
from .cell_points import CellPoints
from .conditions import Inflow

IN_THE_EQUATION = "force potential diffusivity friction reaction source flux_source".split()  # noqa: SIM905
# A few boxes cover a place, with so many across in 1D, 2D and 3D.
BOXES_ACROSS = {1: 16, 2: 4, 3: 3}
# Cells are numbered by neighbourhood, so runs of this many are bounded together first.
_RUN = 16
_BATCH = 20_000


class Named(Protocol):
    """What is needed of `Data`."""

    mesh: dolfinx.mesh.Mesh
    named: dict[str, Expr]
    parts: list[BoundaryPart]


class Place:
    """All owned cells, some `cells`, or `facets` of the boundary. Bounds take them as straight.

    Attributes:
        shape: Their cell type.
        cells: The cell that each is, or belongs to.
        sides: For facets, each one's number within its cell.
        vertices: For each, rows of the mesh's coordinates `x`.
    """

    def __init__(
        self, mesh: dolfinx.mesh.Mesh, facets: Indices | None = None, cells: Indices | None = None
    ) -> None:
        self.mesh, self.x = mesh, mesh.geometry.x[:, : mesh.geometry.dim]
        self.shape, self.cells, d = mesh.basix_cell(), owned_cells(mesh), mesh.topology.dim
        entities, nodes = basix.topology(self.shape), compat.geometry_dofmap(mesh)
        self.sides: Indices | None = None
        if facets is None:
            chosen = slice(len(self.cells)) if cells is None else cells[cells < len(self.cells)]
            self.cells, self.vertices = self.cells[chosen], nodes[chosen, : len(entities[0])]
            return
        mesh.topology.create_connectivity(d - 1, d)
        mesh.topology.create_connectivity(d, d - 1)
        links = mesh.topology.connectivity(d - 1, d)
        self.cells = links.array[links.offsets[facets]]
        sides = mesh.topology.connectivity(d, d - 1).array.reshape(-1, len(entities[d - 1]))
        self.sides = (sides[self.cells] == facets[:, None]).argmax(axis=1)
        self.vertices = nodes[self.cells[:, None], np.array(entities[d - 1])[self.sides]]
        self.shape = basix.cell.subentity_types(self.shape)[d - 1][0]

    @functools.cached_property
    def extent(self) -> Floats:
        """The corners of a box around it on all ranks, as rows."""
        x = self.x if self.shape == self.mesh.basix_cell() else self.x[self.vertices.ravel()]
        ends = [[-axis.min(initial=np.inf), axis.max(initial=-np.inf)] for axis in x.T]
        return (total(self.mesh.comm, ends, MPI.MAX) * [-1, 1]).T

    @functools.cached_property
    def boxes(self) -> tuple[Floats, Floats]:
        """The corners of a box around each, with shape (axes, cells)."""
        columns = [[axis[vertex] for vertex in self.vertices.T] for axis in self.x.T]
        low, high = (
            np.array([functools.reduce(pick, column) for column in columns])
            for pick in (np.minimum, np.maximum)
        )
        return low, high

    def middle(self, place: int) -> Floats:
        return self.x[self.vertices[place]].mean(axis=0)

    def reference(self, chosen: Indices) -> Floats:
        """Their vertices in the reference cell, with shape (chosen, vertices, dimension)."""
        corners = np.asarray(basix.geometry(self.mesh.basix_cell()))
        if self.sides is None:
            return np.tile(corners, (len(chosen), 1, 1))
        return corners[np.array(basix.topology(self.mesh.basix_cell())[-2])[self.sides[chosen]]]

    def points(self, chosen: Indices, X: Floats) -> CellPoints:
        """X is in the reference cell, even for facets."""
        if self.sides is None:
            return CellPoints(self.mesh, self.cells[chosen], X)
        normals = np.asarray(basix.cell.facet_outward_normals(self.mesh.basix_cell()))
        return CellPoints(self.mesh, self.cells[chosen], X, normals[self.sides[chosen]])

    def rough(self, program: Program, t: float, origins: Collection[int] = ()) -> Indices:
        """Those in which a result may jump, bend, or change faster than a few samples follow.

        With `origins`, only what arises in those slots counts.
        """

        def is_rough(bounds: IntervalBounds, _: Floats) -> Any:
            return sum(bounds.flags[slot] > 0 for slot in program.results) > 0

        return self.suspects(program, t, is_rough, origins=origins)

    def suspects(
        self,
        program: Program,
        t: float,
        may_fail: Callable[[IntervalBounds, Floats], Any],
        **options: Any,
    ) -> Indices:
        """The places of those that `IntervalBounds`, with these options, cannot clear on this rank.

        `may_fail` gets the bounds over some boxes, and by axis the widest cell in each.
        """
        chosen = np.arange(len(self.cells), dtype=np.int32)
        low, high = self.boxes
        ranges = dict(enumerate(zip(low, high))) | {u: self.range_of(u) for u in program.unknowns}
        for run in _RUN**4, _RUN**2, _RUN, 1:
            # A few hundred boxes cost no more than one.
            if not len(chosen) or (run > 1 and len(chosen) <= _RUN**2):
                continue
            starts = np.arange(0, len(chosen), run)
            some = chosen if len(chosen) < len(self.cells) else slice(None)
            boxes = {
                leaf: (np.minimum.reduceat(a[some], starts), np.maximum.reduceat(b[some], starts))
                for leaf, (a, b) in ranges.items()
                if leaf in program.inputs
            }
            widths = np.maximum.reduceat(high[:, some] - low[:, some], starts, axis=1)
            with np.errstate(all="ignore"):
                bounds = IntervalBounds(program, boxes | {"t": (np.float64(t),) * 2}, **options)
                fails = np.broadcast_to(may_fail(bounds, widths), starts.shape)
            chosen = chosen[fails[np.arange(len(chosen)) // run]]
        return chosen

    def program(self, e: Expr) -> Program:
        return Program([e], {i: a for i, (a, b) in enumerate(self.extent.T) if a == b})

    def range_of(self, unknown: Unknown, chosen: Any = slice(None)) -> Range:
        """In each of the chosen cells: that of a Function's nodal values, or else just ±1."""
        u, cells = unknown.expression, self.cells[chosen]
        if not isinstance(u, fem.Function):
            return -np.ones(len(cells)), np.ones(len(cells))
        dofmap = u.function_space.dofmap
        column = np.ravel_multi_index(unknown.component, u.ufl_shape) if u.ufl_shape else 0
        values = u.x.array.reshape(-1, dofmap.bs)[dofmap.list[cells], column % dofmap.bs]
        return values.min(axis=1), values.max(axis=1)

    def inputs(self, program: Program, t: Any, x: Floats, chosen: Any) -> dict[Any, Any]:
        """At points x with shape (chosen, points, axes). A Function gives its middle value."""
        middles = {u: np.mean(self.range_of(u, chosen), axis=0)[:, None] for u in program.unknowns}
        return {"t": t, **dict(enumerate(np.moveaxis(x, -1, 0))), **middles}

    def covering(self, program: Program) -> dict[Any, Range]:
        """The ranges of the program's inputs in a few boxes, which are the same on all ranks."""
        (low, high), (first, last), axes = self.boxes, self.extent[..., None], self.x.shape[1]
        across = BOXES_ACROSS[max(int((last > first).sum()), 1)]
        shares = ((low + high) / 2 - first) / np.where(last > first, last - first, 1)
        places = np.clip((across * shares).astype(int), 0, across - 1)
        bins = np.ravel_multi_index(tuple(places), (across,) * axes)
        ranges = dict(enumerate(zip(low, high))) | {u: self.range_of(u) for u in program.unknowns}
        ends = np.full((len(ranges), 2, across**axes), -np.inf)
        for (least, most), row in zip(ranges.values(), ends):
            np.maximum.at(row[0], bins, -least)
            np.maximum.at(row[1], bins, most)
        ends = total(self.mesh.comm, ends, MPI.MAX)
        ends = ends[..., ends[0, 1] > -np.inf]
        return {leaf: (-row[0], row[1]) for leaf, row in zip(ranges, ends)}

    def pixels(self, program: Program, t: float, near_gaps: bool = False) -> Floats:
        """How many pixels of the program's grids lie across each."""
        ranges = dict(enumerate(zip(*self.boxes))) | {u: self.range_of(u) for u in program.unknowns}
        return pixels_across(program, ranges | {"t": (np.float64(t),) * 2}, near_gaps)

    def _lattice(self, across: int) -> Floats:
        """The weights of the vertices in each point of a lattice with so many parts across."""
        if self.shape == basix.CellType.point:
            return np.ones((1, 1))
        lattice = basix.create_lattice(self.shape, across, basix.LatticeType.equispaced, True)
        # Rounded, so that a vertex is itself and lies within a table that ends there.
        return np.round(tabulate(vertex_element(self.shape), lattice)[0], 14)

    def fault(self, program: Program, times: Iterable[float], across: int) -> Fault | None:
        """The first on any rank, on a lattice with so many parts across, or a finer one at gaps."""
        count = len(self.cells) if program.depends > TIME else min(len(self.cells), 1)
        batches = [(across, np.arange(i, min(i + _BATCH, count))) for i in range(0, count, _BATCH)]

        def search(t: float) -> Iterator[Fault | None]:
            near_gaps = by_size(self.pixels(program, t, True), dimension_of(self.shape))
            for size, part in *batches, *near_gaps:
                x = self._lattice(size) @ self.x[self.vertices[part]]
                yield first_fault(program, self.inputs(program, t, x, part))

        faults = (fault for t in times for fault in search(t))
        mine = next(filter(None, faults), None)
        if mine:
            known = {leaf: v for leaf, v in mine.point.items() if not isinstance(leaf, Unknown)}
            mine = mine._replace(point=known)
        return next(filter(None, self.mesh.comm.allgather(mine)), None)


def place_of(data: Named, key: str) -> Place:
    facets = {f"boundary.{part.name}": part.facets for part in data.parts}
    return Place(data.mesh, facets.get(key.removesuffix(".ambient")))


def events_of(data: Named, end: float) -> TimeEvents:
    """It also refuses a table that does not cover the mesh or the run."""
    inflows = {f"boundary.{p.name}" for p in data.parts if isinstance(p.condition, Inflow)}
    inflows |= {f"boundary.{p.name}.ambient" for p in data.parts}
    found, tabled = [], []
    for key, e in data.named.items():
        is_load = key in ("source", "flux_source", *inflows) or key.startswith("source[")
        is_datum = is_load or key in IN_THE_EQUATION or key.rpartition(".")[2] == "decay"
        is_datum |= key.startswith("boundary.")
        if is_datum and (terminals(e, Clock) or reads_table(e)):
            place = place_of(data, key)
            program = place.program(e)
            if program.depends & TIME:
                found.append(
                    TimeDatum(program, functools.partial(place.covering, program), is_load)
                )
            if reads_table(e):
                tabled.append((key, place, program))
    events = TimeEvents(found, end)
    times = [end, *events.telling_times(end), *(end * np.array([1e-13, 0.25, 0.5, 0.75]))]
    for key, place, program in tabled:
        refuse_short_table(key, place, program, times[: None if program.depends & TIME else 1])
    return events


def reads_table(e: Expr) -> bool:
    return bool(tables_in(e))


def refuse_short_table(key: str, place: Place, program: Program, times: Iterable[float]) -> None:
    fault = place.fault(program, times, 1)
    if fault and fault.is_table:
        raise InputError(fault.what, key)


def why_not_finite(data: Named, key: str | None, t: float, cure: str = "") -> str:
    """The reason for a message about a datum that is not finite, with the place and the cure."""
    name = key.rpartition(".")[2] if key and key.startswith("regions.") else key
    subject = "has a gradient that is" if key == "potential" else "is"
    if name is None or name not in data.named:
        return f"{subject} not finite on the mesh"
    program = Program([data.named[name]])
    fault = place_of(data, name).fault(program, [t], 6)
    if fault is None:
        return f"{subject} not finite on the mesh. Look for a root, a logarithm or a quotient"
    if fault.is_table:
        return fault.what
    shown = [leaf for leaf in fault.point if leaf in program.inputs]
    where = ", ".join(f"{'t' if k == 't' else 'xyz'[k]} = {fault.point[k] + 0:.6g}" for k in shown)
    return f"{subject} not finite{' at ' * bool(where)}{where}. {fault.what}{cure}."
