"""The paper's scheme, as a competent user would script it in DOLFINx.

It reassembles B at each step, sums the history by one matrix–vector product, and solves by LU in
1D and by GMRES with ILU above. It measures nothing on the way unless asked for its error.
"""

import math
import time

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

GAUSS_POINTS, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)


def march(space, alpha, grid, force, start, load=None, after_step=None):
    """Returns the last solution and the seconds in the time loop.

    `load` is a linear form, and a function that sets its constants for a step.
    """
    mesh = space.mesh
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    t, weight = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
    U, past = fem.Function(space), fem.Function(space)
    U.interpolate(start)

    def B(w):
        F = force(ufl.SpatialCoordinate(mesh), t)
        return ufl.dot(ufl.grad(w) - F * w, ufl.grad(v)) * ufl.dx

    right = U * v * ufl.dx - B(past)
    a, L = fem.form(u * v * ufl.dx + weight * B(u)), fem.form(right + load[0] if load else right)
    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    walls = [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, dimension - 1, facets), space)]
    A, b = petsc.create_matrix(a), petsc.assemble_vector(L)
    ksp = PETSc.KSP().create(mesh.comm)
    ksp.setOperators(A)
    ksp.setType("preonly" if dimension == 1 else "gmres")
    ksp.getPC().setType("lu" if dimension == 1 else "bjacobi")
    ksp.setInitialGuessNonzero(dimension > 1)
    ksp.setTolerances(rtol=1e-10)
    history, weights = np.empty((len(grid) - 1, len(U.x.array))), np.zeros(0)

    began = time.perf_counter()
    for n in range(1, len(grid)):
        before, weights = (
            weights,
            -np.diff((grid[n] - grid[: n + 1]) ** alpha) / math.gamma(1 + alpha),
        )
        past.x.array[:] = (weights[:-1] - before) @ history[: n - 1]
        t.value, weight.value = grid[n], weights[-1]
        if load:
            load[1](grid[n - 1], grid[n])
        A.zeroEntries()
        petsc.assemble_matrix(A, a, bcs=walls)
        A.assemble()
        with b.localForm() as local:
            local.set(0)
        petsc.assemble_vector(b, L)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, walls)
        ksp.solve(b, U.x.petsc_vec)
        assert ksp.getConvergedReason() > 0
        U.x.scatter_forward()
        history[n - 1] = U.x.array
        if after_step:
            after_step(grid[n], U)
    seconds = time.perf_counter() - began
    for thing in ksp, A, b:
        thing.destroy()
    return U, seconds


def known_solution(alpha, cells, steps, grading, measure=False):
    """The paper's test problem. Returns the loop's seconds, or with `measure` the L2 error."""
    mesh = dolfinx.mesh.create_interval(MPI.COMM_SELF, cells, [0, np.pi])
    space, x = fem.functionspace(mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(mesh)[0]
    sin, cos, integrals = ufl.sin(x), ufl.cos(x), fem.Constant(mesh, np.zeros(3))
    source = ufl.dot(integrals, ufl.as_vector([sin, 2 * sin + x * cos, cos]))

    def integrate_in_time(start, end):
        """In τ = t^α the source is smooth."""
        half = (end**alpha - start**alpha) / 2
        tau = start**alpha + half * (GAUSS_POINTS + 1)
        first = half * GAUSS_WEIGHTS / math.gamma(1 + alpha)
        both = first * (1 + tau * math.gamma(alpha) / math.gamma(2 * alpha))
        integrals.value = first.sum(), both.sum(), both @ np.sin(tau ** (1 / alpha))

    errors, amplitude, forms = [], fem.Constant(mesh, 0.0), []

    def record_error(t, U):
        forms[:] = forms or [fem.form((U - amplitude * sin) ** 2 * ufl.dx(degree=6))]
        amplitude.value = 1 + t**alpha / math.gamma(1 + alpha)
        errors.append(fem.assemble_scalar(forms[0]) ** 0.5)

    _, seconds = march(
        space,
        alpha,
        np.linspace(0, 1, steps + 1) ** grading,
        force=lambda x, t: ufl.as_vector([x[0] + ufl.sin(t)]),
        start=lambda x: np.sin(x[0]),
        load=(source * ufl.TestFunction(space) * ufl.dx, integrate_in_time),
        after_step=record_error if measure else None,
    )
    return max(errors) if measure else seconds
