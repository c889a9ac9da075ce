"""The first vector U⁰, from each kind of initial data."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Floats, Indices
from ..errors import InputError, finite_number, whole_number
from ..linear.exchange import first_indices
from ..meshes.geometry import owned_cells
from ..model.starts import Dirac, Nodal, Random
from ..parallel import anywhere, largest, total
from ..symbolic.compiling import compile_expression
from ..symbolic.symbols import Expr, depends_on_space
from .assembly import compiled
from .discretisation import Discretisation
from .nodes import NodalValues, owned_size, random_values
from .points import Points
from .reuse import digest

# Data such as sin(πx) may miss zero by this share of their peak.
ZERO_BUT_FOR_ROUNDING = 1e-12


def point_masses(initial: Any) -> list[Dirac]:
    entries = list(initial) if isinstance(initial, list | tuple) else [initial]
    return entries if all(isinstance(entry, Dirac) for entry in entries) else []


def initial_vector(discrete: Discretisation) -> Floats:
    u = _from_data(discrete)
    if not discrete.problem.positive:
        return u
    deepest = largest(discrete.comm, np.minimum(u, 0))
    if deepest > ZERO_BUT_FOR_ROUNDING * largest(discrete.comm, u):
        reason = f"falls to {-deepest:.3g}, but `positive` needs a density that is not negative"
        raise InputError(reason, "initial")
    return np.maximum(u, 0)


def _from_data(discrete: Discretisation) -> Floats:
    initial, projection = discrete.problem.initial, discrete.problem.projection
    unknowns = discrete.unknowns
    if isinstance(initial, np.ndarray | list | tuple) and not point_masses(initial):
        reason = "an array does not say its order: pass a Function, or Nodal(values) left to right"
        raise InputError(reason, "initial")
    is_nodal = isinstance(initial, Nodal | Random)
    if projection != "interpolation" and (is_nodal or point_masses(initial)):
        raise InputError("applies only to an initial density given by a formula", "projection")
    if masses := point_masses(initial):
        return _project_masses(discrete, masses)
    if isinstance(initial, Random):
        seed = whole_number(initial.seed, "initial", 0, 2**53)
        u = random_values(unknowns.labels(), seed)
        fixed, values = _walls(discrete)
        u[fixed] = values
        return u
    if is_nodal:
        values = np.asarray(initial.values, dtype=float)
        return _finite(discrete, unknowns.average(_from_left_to_right(discrete, values)))

    u0 = discrete.data.add("initial", initial)
    discrete.data.set_time(0.0)
    if projection == "interpolation" and "initial" in discrete.data.regions.data:
        return _finite(discrete, _mean_over_cells(discrete, u0))
    if projection == "interpolation":
        values = NodalValues(discrete.space, u0, np.arange(owned_size(discrete.space)))()
        return _finite(discrete, unknowns.average(values))
    if projection == "ritz" and "initial" in discrete.data.regions.data:
        raise InputError(
            '"ritz" needs a gradient, which data by regions lack: use "l2"', "projection"
        )
    if projection == "ritz":
        return _ritz_projection(discrete, u0)
    form, (fixed, values) = (
        discrete.form.mass(u0, ufl.TestFunction(discrete.space)),
        _walls(discrete),
    )

    def project() -> Floats:
        return discrete.project(_finite(discrete, discrete.assemble_vector(form)), fixed, values)

    return discrete.reuse("initial", digest(form, fixed, values), project).copy()


def _walls(discrete: Discretisation) -> tuple[Indices, Floats]:
    """The dofs at which u is given, and its values there at the start."""
    dirichlet = discrete.dirichlet
    return dirichlet.dofs[~dirichlet.mobile], dirichlet.at(np.zeros(1))[0, ~dirichlet.mobile]


def _finite(discrete: Discretisation, vector: Floats) -> Floats:
    if anywhere(discrete.comm, not np.isfinite(vector).all()):
        discrete.data.refuse_undefined("initial", 0.0)
    return vector


def _mean_over_cells(discrete: Discretisation, u0: Expr) -> Floats:
    """Interpolate data that jump between cells. A node takes their mean, weighted by volume."""
    space, mesh = discrete.space, discrete.data.mesh
    cells, of_cells = owned_cells(mesh), fem.functionspace(mesh, ("DG", 0))
    form = compiled(discrete.data, ufl.TestFunction(of_cells) * discrete.data.dx)
    volumes = fem.assemble_vector(form).array[of_cells.dofmap.list[cells]]
    points = space.ufl_element().basix_element.points
    # The position ties an expression that is free of it to the mesh.
    expression = compile_expression(mesh, ufl.as_vector([u0, discrete.data.x[0]]), points)
    values = expression.eval(mesh, cells).reshape(len(cells), len(points), 2)[..., 0]
    masses, weights = (
        _added_up(discrete, space.dofmap.list[cells], terms)
        for terms in (values * volumes, volumes)
    )
    return masses / weights


def _added_up(discrete: Discretisation, dofs: Indices, terms: Floats) -> Floats:
    """The sum of the terms for each unknown. The dofs may be ghosts."""
    sums = dolfinx.la.vector(discrete.space.dofmap.index_map)
    np.add.at(sums.array, dofs, terms)
    sums.scatter_reverse(dolfinx.la.InsertMode.add)
    return discrete.unknowns.add_up(sums.array[: owned_size(discrete.space)])


def _project_masses(discrete: Discretisation, masses: list[Dirac]) -> Floats:
    """The L2 projection, which keeps the moments up to the element's degree."""
    space, places = discrete.space, [mass.point for mass in masses]
    weights = np.array([finite_number(mass.weight, "initial") for mass in masses])

    def project() -> Floats:
        points = Points.inside(space, places, "initial")
        basis = points.basis
        if discrete.problem.positive:
            # A point may be found in a cell that it just misses.
            basis = np.maximum(basis, 0) / np.maximum(basis, 0).sum(axis=1, keepdims=True)
        load = _added_up(discrete, points.dofs, weights[points.mine, None] * basis)
        return discrete.project(load, np.zeros(0, dtype=np.int32), 0.0)

    key = digest([np.asarray(place).tolist() for place in places], weights)
    return discrete.reuse("initial", key, project).copy()


def _ritz_projection(discrete: Discretisation, u0: Expr) -> Floats:
    """⟨∇(U⁰ − u₀), ∇v⟩ = 0. With no fixed dofs, U⁰ also has the mass of u₀."""
    space, dx = discrete.space, discrete.data.dx
    if discrete.problem.family == "DG":
        raise InputError("the Ritz projection needs continuous elements", "projection")
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    slope = ufl.grad(u0) if depends_on_space(u0) else ufl.zero(*ufl.grad(v).ufl_shape)
    load = _finite(discrete, discrete.assemble_vector(ufl.dot(slope, ufl.grad(v)) * dx))
    stiffness = discrete.assemble_matrix(ufl.dot(ufl.grad(u), ufl.grad(v)) * dx)
    fixed, values = _walls(discrete)
    if anywhere(discrete.comm, len(fixed) > 0):
        U = discrete.project(load, fixed, values, stiffness)
    else:
        before = first_indices(discrete.comm, discrete.size)[discrete.comm.rank]
        first_dof = np.flatnonzero(before + np.arange(discrete.size) == 0)
        U = discrete.project(load, first_dof, 0.0, stiffness)
        volumes, masses = discrete.assemble_vector(v * dx), discrete.assemble_vector(u0 * v * dx)
        missing, volume = total(discrete.comm, [masses.sum() - volumes @ U, volumes.sum()])
        U += missing / volume
    stiffness.destroy()
    return _finite(discrete, U)


def _from_left_to_right(discrete: Discretisation, values: Floats) -> Floats:
    count = discrete.space.dofmap.index_map.size_global
    if discrete.data.mesh.topology.dim > 1 or discrete.problem.family == "DG":
        raise InputError("nodal values are for 1D: use a DOLFINx Function", "initial")
    if values.shape != (count,):
        raise InputError(f"needs {count} nodal values, not shape {values.shape}", "initial")
    x = discrete.space.tabulate_dof_coordinates()[: owned_size(discrete.space), 0]
    return values[np.searchsorted(np.sort(np.concatenate(discrete.comm.allgather(x))), x)]
