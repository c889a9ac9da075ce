"""Refines a problem file's steps or mesh, and measures how fast the error falls."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..adaptivity.refinement import refined
from ..adaptivity.restating import Restated, with_start_as_function
from ..errors import InputError
from ..expressions.compiling import compile_form
from ..fem.fields import values_at
from ..fem.nodes import owned_size
from ..model.problem import Problem
from ..parallel import total
from ..problem_file.reader import ProblemFile
from ..running.ensemble import Ensemble
from ..running.run import finish, start
from ..stepping.settings import Settings

FIRST_STEPS = 8


@dataclass(frozen=True)
class Level:
    """One run of a convergence study.

    Attributes:
        error: If `is_exact`, the largest L2 error of any step. If not, the L2 distance from the
            level before, at the end time.
    """

    steps: int
    dofs: int
    error: float
    rate: float
    is_exact: bool


def refine(file: ProblemFile, direction: str, levels: int) -> Iterator[Level]:
    """Double the steps if `direction` is "time", or halve the cells if it is "space"."""
    previous, last_error, options = None, math.nan, file.options | {"times": None}
    problems = _problems(file, direction, levels)
    # Until the ensemble begins, a signal ends the set-up at once.
    first = next(problems)
    with Ensemble(file.comm) as ensemble:
        for level, problem in enumerate(itertools.chain([first], problems)):
            if direction == "time":
                options |= _halved_steps(file.options, level)
            settings = Settings.of(**options)
            result = finish(
                start(problem, settings, None, ignored=["coarse"], series=ensemble.series)
            )
            if is_exact := problem.exact is not None:
                errors = result.observables["error_l2"]
                error = float(errors[np.isfinite(errors)].max())
            else:
                error = math.nan if previous is None else _distance(previous, result.u)
            rate = math.log2(last_error / error) if error > 0 and last_error > 0 else math.nan
            dofs = problem.space.dofmap.index_map.size_global
            yield Level(result.steps, dofs, error, rate, is_exact)
            previous, last_error = result.u, error


def _problems(file: ProblemFile, direction: str, levels: int) -> Iterator[Problem]:
    """The problem of each level. A mesh tolerance chooses only the first mesh."""
    first = file.problem()
    # Build the next mesh now, since it may be one that cannot be refined.
    second = file.problem(halvings=1) if direction == "space" else None
    found = refined(first, Settings.of(**file.options), **file.mesh_options)
    yield found.problem
    mesh = found.mesh
    for level in range(1, levels):
        if second is None:
            yield found.problem
        elif mesh is None:
            yield second if level == 1 else file.problem(halvings=level)
        else:
            mesh = mesh.halved()
            yield Restated(with_start_as_function(first), mesh, found.problem.degree).problem


def _halved_steps(options: dict, level: int) -> dict:
    if (grid := options["grid"]) is not None:
        places = np.arange((len(grid) - 1) * 2**level + 1) / 2**level
        return {"grid": np.interp(places, np.arange(len(grid)), grid)}
    return {
        "steps": (options["steps"] or FIRST_STEPS) * 2**level,
        "tolerance": None,
        "max_step": None,
    }


def _distance(coarse: fem.Function, fine: fem.Function) -> float:
    """The L2 norm of the difference. The coarse space lies within the fine one."""
    space, comm = fine.function_space, fine.function_space.mesh.comm
    difference = fine.copy()
    if coarse.function_space is space:
        difference.x.array[:] -= coarse.x.array
    else:
        if space.ufl_element().discontinuous:
            # On a border between media, a node would not tell which side is meant.
            cell, inner = space.mesh.basix_cell(), basix.LagrangeVariant.gl_centroid
            gauss = basix.ufl.element(
                "P", cell, space.ufl_element().degree, inner, discontinuous=True
            )
            space = fem.functionspace(space.mesh, gauss)
            difference = fem.Function(space)
            difference.interpolate(fine)
        mine = space.tabulate_dof_coordinates()[: owned_size(space), : space.mesh.geometry.dim]
        for rank in range(comm.size):
            values = values_at([coarse], comm.bcast(mine, root=rank))[0]
            if np.isnan(values).any():
                raise InputError("the refined mesh leaves the coarse one", "mesh")
            if rank == comm.rank:
                difference.x.array[: len(values)] -= values
        difference.x.scatter_forward()
    square = fem.assemble_scalar(compile_form(space.mesh, difference**2 * ufl.dx))
    return math.sqrt(abs(total(comm, square)))
