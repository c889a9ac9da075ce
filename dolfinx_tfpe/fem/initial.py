"""The first vector U⁰, from each kind of initial data."""

from typing import Any

import dolfinx
import numpy as np
import ufl

from ..arrays import Floats
from ..errors import InputError, finite_number, whole_number
from ..linear.matrices import Matrix
from ..model.starts import Dirac, Nodal, Random
from ..parallel import anywhere, total
from ..symbolic.compiling import compile_form
from ..symbolic.symbols import Expr, depends_on_space
from .discretisation import Discretisation
from .nodes import NodalValues, node_labels, random_values
from .points import Points


def point_masses(initial: Any) -> list[Dirac]:
    entries = list(initial) if isinstance(initial, list | tuple) else [initial]
    return entries if all(isinstance(entry, Dirac) for entry in entries) else []


def initial_vector(discrete: Discretisation) -> Floats:
    initial, projection = discrete.problem.initial, discrete.problem.projection
    dirichlet = discrete.dirichlet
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
        u = random_values(node_labels(discrete.space), seed)
        u[dirichlet.dofs] = dirichlet.at(np.zeros(1))[0]
        return u
    if is_nodal:
        values = np.asarray(initial.values, dtype=float)
        return _finite(discrete, _from_left_to_right(discrete, values))

    u0 = discrete.data.add("initial", initial)
    discrete.data.set_time(0.0)
    if projection == "interpolation":
        return _finite(discrete, NodalValues(discrete.space, u0, np.arange(discrete.size))())
    if projection == "ritz":
        return _ritz_projection(discrete, u0)
    load = discrete.assemble_vector(discrete.form.mass(u0, ufl.TestFunction(discrete.space)))
    return discrete.project(_finite(discrete, load), dirichlet.dofs, dirichlet.at(np.zeros(1))[0])


def _finite(discrete: Discretisation, vector: Floats) -> Floats:
    if anywhere(discrete.comm, not np.isfinite(vector).all()):
        raise InputError("is not finite on the mesh", "initial")
    return vector


def _project_masses(discrete: Discretisation, masses: list[Dirac]) -> Floats:
    """The L2 projection, which keeps the moments up to the element's degree."""
    points = Points.inside(discrete.space, [mass.point for mass in masses], "initial")
    weights = np.array([finite_number(mass.weight, "initial") for mass in masses])
    load = dolfinx.la.vector(discrete.space.dofmap.index_map)
    np.add.at(load.array, points.dofs, weights[points.mine, None] * points.basis)
    load.scatter_reverse(dolfinx.la.InsertMode.add)
    return discrete.project(load.array[: discrete.size], np.zeros(0, dtype=np.int32), 0.0)


def _ritz_projection(discrete: Discretisation, u0: Expr) -> Floats:
    """⟨∇(U⁰ − u₀), ∇v⟩ = 0. With no fixed dofs, U⁰ also has the mass of u₀."""
    space, pattern, dx = discrete.space, discrete.pattern, discrete.data.dx
    if discrete.problem.family == "DG":
        raise InputError("the Ritz projection needs continuous elements", "projection")
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    slope = ufl.grad(u0) if depends_on_space(u0) else ufl.zero(*ufl.grad(v).ufl_shape)
    load = _finite(discrete, discrete.assemble_vector(ufl.dot(slope, ufl.grad(v)) * dx))
    laplacian = compile_form(space.mesh, ufl.dot(ufl.grad(u), ufl.grad(v)) * dx)
    stiffness = Matrix(pattern, pattern.assemble(laplacian).copy())
    fixed = discrete.dirichlet.dofs
    if anywhere(discrete.comm, len(fixed) > 0):
        U = discrete.project(load, fixed, discrete.dirichlet.at(np.zeros(1))[0], stiffness)
    else:
        first_dof = np.flatnonzero(
            space.dofmap.index_map.local_range[0] + np.arange(len(load)) == 0
        )
        U = discrete.project(load, first_dof, 0.0, stiffness)
        volumes, masses = discrete.assemble_vector(v * dx), discrete.assemble_vector(u0 * v * dx)
        missing, volume = total(discrete.comm, [masses.sum() - volumes @ U, volumes.sum()])
        U += missing / volume
    stiffness.destroy()
    return _finite(discrete, U)


def _from_left_to_right(discrete: Discretisation, values: Floats) -> Floats:
    count = discrete.pattern.global_size
    if discrete.data.mesh.topology.dim > 1 or discrete.problem.family == "DG":
        raise InputError("nodal values are for 1D: use a DOLFINx Function", "initial")
    if values.shape != (count,):
        raise InputError(f"needs {count} nodal values, not shape {values.shape}", "initial")
    x = discrete.space.tabulate_dof_coordinates()[: discrete.size, 0]
    return values[np.searchsorted(np.sort(np.concatenate(discrete.comm.allgather(x))), x)]
