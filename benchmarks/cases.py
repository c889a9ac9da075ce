"""The problems that are timed. `python cases.py NAME ARGUMENTS` runs one and prints JSON."""

import json
import math
import re
import sys
import time
import timeit
import warnings
from pathlib import Path

import dolfinx_tfpe as tfpe
from mpi4py import MPI

import numpy as np
import ufl

import baseline
import contour

WELL_ALPHA = 0.75
DECADES = np.logspace(-6, 0, 7)


def known_solution(cells, degree, measure=False, alpha=0.5, **options):
    """The paper's test problem. Returns the loop's seconds, or with `measure` the L2 error."""

    def source(x, t):
        first, second = tfpe.omega(alpha, t), tfpe.omega(2 * alpha, t)
        sin, cos = ufl.sin(x[0]), ufl.cos(x[0])
        return first * sin + (first + second) * (2 * sin + (x[0] + ufl.sin(t)) * cos)

    def exact(x, t):
        return (1 + tfpe.omega(1 + alpha, t)) * ufl.sin(x[0])

    problem = tfpe.Problem(
        tfpe.interval(0, np.pi, cells),
        degree=degree,
        alpha=alpha,
        force=lambda x, t: x[0] + ufl.sin(t),
        source=source,
        initial=lambda x: ufl.sin(x[0]),
        exact=exact if measure else None,
    )
    result = tfpe.solve(problem, end=1, **options)
    return result.observables["error_l2"].max() if measure else result.seconds["stepping"]


def well_force(x, t):
    return -x + ufl.as_vector([ufl.sin(t), 0, 0][: len(x)])


def peak_megabytes():
    """getrusage would count the process that started this one."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def well(solver, dimension, cells, steps, end, stages=1):
    """The seconds in the time loop and in all, the peak megabytes, and the final L2 norm."""
    began = time.perf_counter()
    problem = tfpe.Problem(
        tfpe.box([-9] * dimension, [9] * dimension, cells),
        alpha=WELL_ALPHA,
        force=well_force,
        initial=lambda x: ufl.exp(-2 * ufl.dot(x, x)),
    )
    if solver == "baseline":
        grid = end * np.linspace(0, 1, steps + 1) ** (1 / WELL_ALPHA)
        start = lambda x: np.exp(-2 * (x**2).sum(axis=0))  # noqa: E731
        u, loop = baseline.march(problem.space, WELL_ALPHA, grid, well_force, start)
    else:
        result = tfpe.solve(problem, end, steps=steps, stages=stages, grading=1 / WELL_ALPHA)
        u, loop = result.u, result.seconds["stepping"]
    return {
        "loop": loop,
        "whole": time.perf_counter() - began,
        "megabytes": peak_megabytes(),
        "norm": u.x.petsc_vec.norm(),
    }


FORCES = {
    "steady": lambda x: -x,
    "driven": well_force,
    "wave": lambda x, t: 20 * ufl.as_vector([-x[1], x[0]]),
    "inseparable": lambda x, t: -x + ufl.as_vector([ufl.sin(x[0] - t), 0]),
}


def release(solver, dimension, cells, force, end, alpha=0.6):
    """A default run from a point release. `solver` is a `space`, "contour" or "one LU"."""

    def problem_on(cells):
        return tfpe.Problem(
            tfpe.box([-5] * dimension, [5] * dimension, cells),
            alpha=alpha,
            force=FORCES[force],
            initial=tfpe.Dirac([1, 0.5, 0][:dimension]),
            boundary="reflecting",
        )

    def run(problem):
        if solver == "one LU":
            M, B = contour.matrices(problem.space, FORCES[force])
            return {"loop": min(timeit.repeat(lambda: contour.factorise(M + B), number=1))}
        if solver == "contour":
            x = problem.space.tabulate_dof_coordinates()
            node, times = np.linalg.norm(x - [1, 0.5, 0], axis=1).argmin(), end * DECADES
            u = contour.release(problem.space, alpha, FORCES[force], node, times, 1e-6)[-1]
            return {"norm": np.linalg.norm(u)}
        result = tfpe.solve(problem, end, space=solver)
        return {"norm": result.u.x.petsc_vec.norm(), "steps": result.steps, "space": result.space}

    # This compiles the forms.
    next(tfpe.evolve(problem_on(4), end))
    began, used = time.perf_counter(), time.process_time()
    facts = run(problem_on(cells))
    seconds, used = time.perf_counter() - began, time.process_time() - used
    return {"loop": seconds, "cpu": used, "megabytes": peak_megabytes(), **facts}


CELLS = 256
_COSINE = math.cos(math.pi / CELLS)


def subdiffusion(**options):
    """255 unknowns, α = 0.5, u₀ = sin πx. Returns the time error at t = 1, relative to u₀."""
    mesh = tfpe.interval(0, 1, CELLS)
    problem = tfpe.Problem(mesh, alpha=0.5, initial=lambda x: ufl.sin(np.pi * x[0]))
    eigenvalue = 6 * CELLS**2 * (1 - _COSINE) / (2 + _COSINE)
    peak = tfpe.solve(problem, end=1, **options).u.x.array.max()
    return abs(peak - tfpe.mittag_leffler(0.5, -eigenvalue))


def subdiffusion_by_pycaputo(steps):
    """The same by finite differences in space, against their own exact solution."""
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode.caputo import Trapezoidal
    from pycaputo.stepping import evolve
    from scipy.linalg import solve_banded

    class Banded(Trapezoidal):
        def solve(self, t, y0, c, r):
            bands = np.outer([-1, 2, -1], c * CELLS**2 * np.ones_like(r))
            bands[1] += 1
            return solve_banded((1, 1), bands, r)

    start = np.sin(np.pi * np.arange(1, CELLS) / CELLS)
    method = Banded(
        ds=(CaputoDerivative(0.5),) * len(start),
        control=make_graded_controller(0.0, 1.0, nsteps=steps, r=2),
        source=lambda t, y: CELLS**2 * np.diff(y, 2, prepend=0, append=0),
        source_jac=None,
        y0=(start,),
    )
    for event in evolve(method):  # noqa: B007
        pass
    decay = tfpe.mittag_leffler(0.5, -2 * CELLS**2 * (1 - _COSINE) * float(event.t) ** 0.5)
    return abs(event.y.max() - decay)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tfpe.AccuracyWarning)
    facts = {"well": well, "release": release}[sys.argv[1]](*json.loads(sys.argv[2]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(facts))
