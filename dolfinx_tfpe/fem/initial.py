"""The first vector U⁰, from each kind of initial data."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Floats, Indices
from ..errors import InputError, finite_number, whole_number
from ..expressions.compiling import compile_expression
from ..expressions.formulas.formula import constant
from ..expressions.grids import reads_grid
from ..expressions.program import Program
from ..expressions.symbols import Expr, depends_on_space
from ..linear.exchange import first_indices
from ..linear.matrices import Matrix
from ..meshes.cell_map import centre
from ..meshes.geometry import owned_cells
from ..model.cell_points import CellPoints
from ..model.data import Data
from ..model.jumps import jump_sizes
from ..model.places import Place, reads_table, refuse_short_table
from ..model.problem import Problem
from ..model.starts import Dirac, Nodal, Random, is_start
from ..model.switches import switches_in
from ..parallel import anywhere, largest, total
from .assembler import Assembler
from .assembly import compiled
from .assembly_cache import digest
from .media import Medium
from .nodes import NodalValues, add_ghosts, assemble_owned, owned_size, random_values
from .points import Points

# Data such as sin(πx) may miss zero by this share of their peak.
ZERO_BUT_FOR_ROUNDING = 1e-12
# A jump below this share of the density's range is none: a square root rises as much at once.
SMALLEST_JUMP = 1e-3
_PROJECT = ', or set projection = "l2", which reads no value at a node'
_NONE = np.zeros(0, dtype=np.int32)


def point_masses(initial: Any) -> list[Dirac]:
    entries = list(initial) if isinstance(initial, list | tuple) else [initial]
    return entries if all(isinstance(entry, Dirac) for entry in entries) else []


def initial_density(assembler: Assembler, media: Sequence[Medium]) -> Floats:
    """A vector for each medium. A start that jumps is projected in each alone, as u may jump."""
    problem, data = assembler.problem, assembler.data
    shared = initial_vector(assembler)
    if len(media) == 1 or is_start(problem.initial):
        return np.tile(shared, len(media))
    u0 = data.add("initial", problem.initial)
    if "initial" not in data.regions.data and not is_too_rough(data, u0):
        return np.tile(shared, len(media))
    vectors = []
    for index, medium in enumerate(media):
        inside = assembler.indicator(problem.materials.of_cells == index)
        load = assembler.assemble_vector(
            assembler.form.mass(inside * u0, ufl.TestFunction(problem.space))
        )
        # Outside its cells a medium has no mass, and its values only need to be finite.
        outside, values = assembler.pattern.diagonal[medium.shares == 0], medium.M.values.copy()
        values[outside] = assembler.M.values[outside]
        M = Matrix(assembler.pattern, values)
        vectors.append(assembler.project(load, _NONE, 0.0, M))
        M.destroy()
    return np.maximum(np.concatenate(vectors), 0 if problem.positive else -np.inf)


def initial_vector(assembler: Assembler) -> Floats:
    u = _from_data(assembler)
    if not assembler.problem.positive:
        return u
    deepest = largest(assembler.comm, np.minimum(u, 0))
    if deepest > ZERO_BUT_FOR_ROUNDING * largest(assembler.comm, u):
        reason = f"falls to {-deepest:.3g}, but `positive` needs a density that is not negative"
        raise InputError(reason, "initial")
    return np.maximum(u, 0)


def _from_data(assembler: Assembler) -> Floats:
    initial, projection = assembler.problem.initial, assembler.problem.projection
    unknowns = assembler.unknowns
    if isinstance(initial, np.ndarray | list | tuple) and not point_masses(initial):
        reason = "an array does not say its order: pass a Function, or Nodal(values) left to right"
        raise InputError(reason, "initial")
    is_nodal = isinstance(initial, Nodal | Random)
    if projection != "interpolation" and (is_nodal or point_masses(initial)):
        raise InputError("applies only to an initial density given by a formula", "projection")
    if masses := point_masses(initial):
        return _project_masses(assembler, masses)
    if isinstance(initial, Random):
        seed = whole_number(initial.seed, "initial", 0, 2**53)
        u = random_values(unknowns.labels(), seed)
        fixed, values = _walls(assembler)
        u[fixed] = values
        return u
    if is_nodal:
        values = np.asarray(initial.values, dtype=float)
        return _finite(assembler, unknowns.average(_from_left_to_right(assembler, values)))

    u0 = assembler.data.add("initial", initial)
    assembler.data.set_time(0.0)
    if reads_table(u0):
        refuse_short_table("initial", Place(assembler.data.mesh), Program([u0]), [0.0])
    if projection == "interpolation" and is_too_rough(assembler.data, u0):
        # An interpolant would misplace a share of a cell's mass, which no later time forgets.
        return _l2_projection(assembler, u0, _NONE, np.zeros(0))
    if projection == "interpolation" and "initial" in assembler.data.regions.data:
        return _finite(assembler, _mean_over_cells(assembler, u0), _PROJECT)
    if projection == "interpolation":
        values = NodalValues(assembler.space, u0, np.arange(owned_size(assembler.space)))()
        return _finite(assembler, unknowns.average(values), _PROJECT)
    if projection == "ritz" and "initial" in assembler.data.regions.data:
        raise InputError(
            '"ritz" needs a gradient, which data by regions lack: use "l2"', "projection"
        )
    if projection == "ritz":
        return _ritz_projection(assembler, u0)
    return _l2_projection(assembler, u0, *_walls(assembler))


def is_interpolated(problem: Problem, data: Data) -> bool:
    """Is the initial formula, which `data` must hold, read at the nodes?"""
    return problem.projection == "interpolation" and not is_too_rough(data, data.named["initial"])


def is_too_rough(data: Data, u0: Expr) -> bool:
    """Is it too rough to interpolate: does it jump, or read an image finer than the nodes?"""
    if reads_grid(u0):
        across = Place(data.mesh).pixels(Program([u0]), 0.0)
        # A grid whose points are the nodes is interpolated, whatever the rounding.
        if anywhere(data.mesh.comm, (across > 1.01 * data.degree).any()):
            return True
    return data.follows_jumps and _has_jumps(data, u0)


def _has_jumps(data: Data, u0: Expr) -> bool:
    """Does the formula jump, inside a cell or along a face?"""
    if (switches := switches_in(u0)) is None:
        return False
    place, middle = Place(data.mesh), centre(data.mesh.basix_cell())[None]
    (values,) = CellPoints(data.mesh, place.cells, middle).values(switches.program, 0.0)
    comm, values = data.mesh.comm, values[np.isfinite(values)]
    ends = total(comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)], MPI.MAX)
    least = SMALLEST_JUMP * ends.sum() + ZERO_BUT_FOR_ROUNDING * largest(comm, values)
    return largest(comm, jump_sizes(place, u0, 0.0)) > max(least, 0)


def _l2_projection(assembler: Assembler, u0: Expr, fixed: Indices, values: Floats) -> Floats:
    form = assembler.form.mass(u0, ufl.TestFunction(assembler.space))

    def project() -> Floats:
        return assembler.project(_finite(assembler, assembler.assemble_vector(form)), fixed, values)

    return assembler.cache("initial", digest(form, fixed, values), project).copy()


def _walls(assembler: Assembler) -> tuple[Indices, Floats]:
    """The dofs at which u is given, and its values there at the start."""
    dirichlet = assembler.dirichlet
    return dirichlet.dofs[~dirichlet.mobile], dirichlet.at(np.zeros(1))[0, ~dirichlet.mobile]


def _finite(assembler: Assembler, vector: Floats, cure: str = "") -> Floats:
    if anywhere(assembler.comm, not np.isfinite(vector).all()):
        assembler.data.refuse_undefined("initial", 0.0, cure)
    return vector


def _mean_over_cells(assembler: Assembler, u0: Expr) -> Floats:
    """Interpolate data that jump between cells. A node takes their mean, weighted by volume."""
    space, mesh = assembler.space, assembler.data.mesh
    cells, of_cells = owned_cells(mesh), fem.functionspace(mesh, ("DG", 0))
    form = compiled(assembler.data, ufl.TestFunction(of_cells) * assembler.data.dx)
    volumes = assemble_owned(of_cells, form)[of_cells.dofmap.list[cells]]
    points = space.ufl_element().basix_element.points
    # The position ties an expression that is free of it to the mesh.
    expression = compile_expression(mesh, ufl.as_vector([u0, assembler.data.x[0]]), points)
    values = expression.eval(mesh, cells).reshape(len(cells), len(points), 2)[..., 0]
    masses, weights = (
        _added_up(assembler, space.dofmap.list[cells], terms)
        for terms in (values * volumes, volumes)
    )
    return masses / weights


def _added_up(assembler: Assembler, dofs: Indices, terms: Floats) -> Floats:
    """The sum of the terms for each unknown. The dofs may be ghosts."""
    index_map = assembler.space.dofmap.index_map
    sums = np.zeros(index_map.size_local + index_map.num_ghosts)
    np.add.at(sums, dofs, terms)
    return assembler.unknowns.add_up(add_ghosts(assembler.space, sums))


def _project_masses(assembler: Assembler, masses: list[Dirac]) -> Floats:
    """The L2 projection, which keeps the moments up to the element's degree."""
    space, places = assembler.space, [mass.point for mass in masses]
    given = constant([mass.weight for mass in masses], "initial")
    weights = np.array([finite_number(weight, "initial") for weight in given])

    def project() -> Floats:
        points = Points.inside(space, places, "initial")
        basis = points.basis
        if assembler.problem.positive:
            # A point may be found in a cell that it just misses.
            basis = np.maximum(basis, 0) / np.maximum(basis, 0).sum(axis=1, keepdims=True)
        load = _added_up(assembler, points.dofs, weights[points.mine, None] * basis)
        return assembler.project(load, _NONE, 0.0)

    key = digest([np.asarray(place).tolist() for place in places], weights)
    return assembler.cache("initial", key, project).copy()


def _ritz_projection(assembler: Assembler, u0: Expr) -> Floats:
    """⟨∇(U⁰ − u₀), ∇v⟩ = 0. With no fixed dofs, U⁰ also has the mass of u₀."""
    space, dx = assembler.space, assembler.data.dx
    if assembler.problem.family == "DG":
        raise InputError("the Ritz projection needs continuous elements", "projection")
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    slope = ufl.grad(u0) if depends_on_space(u0) else ufl.zero(*ufl.grad(v).ufl_shape)
    load = _finite(assembler, assembler.assemble_vector(ufl.dot(slope, ufl.grad(v)) * dx))
    stiffness = assembler.assemble_matrix(ufl.dot(ufl.grad(u), ufl.grad(v)) * dx)
    fixed, values = _walls(assembler)
    if anywhere(assembler.comm, len(fixed) > 0):
        U = assembler.project(load, fixed, values, stiffness)
    else:
        before = first_indices(assembler.comm, assembler.size)[assembler.comm.rank]
        first_dof = np.flatnonzero(before + np.arange(assembler.size) == 0)
        U = assembler.project(load, first_dof, 0.0, stiffness)
        volumes, masses = assembler.assemble_vector(v * dx), assembler.assemble_vector(u0 * v * dx)
        missing, volume = total(assembler.comm, [masses.sum() - volumes @ U, volumes.sum()])
        U += missing / volume
    stiffness.destroy()
    return _finite(assembler, U)


def _from_left_to_right(assembler: Assembler, values: Floats) -> Floats:
    count = assembler.space.dofmap.index_map.size_global
    if assembler.data.mesh.topology.dim > 1 or assembler.problem.family == "DG":
        raise InputError("nodal values are for 1D: use a DOLFINx Function", "initial")
    if values.shape != (count,):
        raise InputError(f"needs {count} nodal values, not shape {values.shape}", "initial")
    x = assembler.space.tabulate_dof_coordinates()[: owned_size(assembler.space), 0]
    return values[np.searchsorted(np.sort(np.concatenate(assembler.comm.allgather(x))), x)]
