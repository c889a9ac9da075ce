"""`[solver]`: the PETSc options that a problem file may set."""

import math
from typing import Any

from ..errors import InputError, one_of, suggestion
from .keys import plain_key

# PETSc also has options that load libraries, run Python, read files and write them.
SOLVER_CHOICES = {
    "ksp_type": "gmres fgmres lgmres dgmres bcgs bcgsl ibcgs cgs tfqmr bicg gcr cg minres "
    "richardson chebyshev preonly fbcgs pipebcgs pipefgmres pgmres tcqmr cr lsqr",
    "pc_type": "lu cholesky ilu icc jacobi pbjacobi bjacobi sor eisenstat asm gasm gamg "
    "hypre redundant none",
    "pc_factor_mat_solver_type": "petsc mumps superlu superlu_dist umfpack klu",
    "pc_factor_mat_ordering_type": "natural nd rcm qmd amd 1wd metisnd rowlength",
    "pc_factor_shift_type": "none nonzero positive_definite inblocks",
    "pc_gamg_type": "agg classical",
    "pc_hypre_type": "boomeramg euclid pilut parasails",
    "ksp_pc_side": "left right",
    "ksp_norm_type": "preconditioned unpreconditioned natural none",
}
SOLVER_NUMBERS = """ksp_rtol ksp_atol ksp_divtol ksp_max_it ksp_gmres_restart ksp_richardson_scale
    pc_factor_levels pc_factor_fill pc_asm_overlap pc_sor_omega pc_sor_its pc_gamg_threshold
    pc_gamg_agg_nsmooths pc_gamg_coarse_eq_limit pc_gamg_aggressive_coarsening pc_mg_levels
    pc_hypre_boomeramg_strong_threshold mat_mumps_icntl_7 mat_mumps_icntl_14 mat_mumps_cntl_1"""
# For these, PETSc gives a negative value a meaning.
SIGNED_NUMBERS = ("pc_gamg_threshold", "ksp_divtol", "mat_mumps_cntl_1", "pc_mg_levels")
SOLVER_FLAGS = "ksp_monitor ksp_monitor_true_residual ksp_converged_reason ksp_view"
SOLVER_PREFIXES = ("stage_", "sub_", "mg_levels_", "mg_coarse_", "redundant_")


def solver_option(key: str, value: Any) -> tuple[str, str | float | None] | None:
    """A PETSc option that is known to do nothing but steer the solver. None if switched off."""
    name = base = plain_key(key.lstrip("-"))
    while base.startswith(SOLVER_PREFIXES):
        base = next(base.removeprefix(p) for p in SOLVER_PREFIXES if base.startswith(p))
    where = f"solver.{key}"
    if base in SOLVER_CHOICES:
        return name, one_of(value, where, SOLVER_CHOICES[base].split())
    if base in SOLVER_FLAGS.split():
        if str(value).lower() not in ("true", "false", ""):
            raise InputError("must be true or false: a problem file cannot name a viewer", where)
        return None if str(value).lower() == "false" else (name, None)
    if base not in SOLVER_NUMBERS.split():
        known = [*SOLVER_CHOICES, *SOLVER_NUMBERS.split(), *SOLVER_FLAGS.split()]
        raise InputError(
            f"is not an option that a problem file may set. {suggestion(base, known)}", where
        )
    try:
        number = float(str(value))
    except ValueError:
        number = math.nan
    if base in SIGNED_NUMBERS and not abs(number) < 1e100:
        raise InputError(f"must be a number, not {value!r}", where)
    if base not in SIGNED_NUMBERS and not 0 <= number < 1e100:
        raise InputError(f"must be a number that is not negative, not {value!r}", where)
    return name, int(number) if number == int(number) else number
