"""The default ways to solve a step's system, and what each is expected to cost.

Costs are in units of work: reading one entry of a matrix, or about a nanosecond. They are
counted and never timed, so that a run makes the same choices on any machine.
"""

import math
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc

from ..parallel import total
from .options import Options
from .patterns import Pattern

# The work of a call from Python into PETSc, or back.
CALL = 3e4
# Up to this many unknowns in all stages, nothing beats an LU of the whole system.
FEW_UNKNOWNS = 1000
# An LU of more unknowns, in all stages, takes gigabytes. It is only a last resort.
MOST_FACTORED = 1.5e6
# PETSc's own LU has the quicker solves, but in 3D it is slow to factorise more than this.
MOST_FACTORED_BY_PETSC_3D = 8000
# Up to this many unknowns, an LU on every rank is quicker than a distributed one.
MOST_FACTORED_BY_EVERY_RANK = 30_000
# In 2D, rows are longer from degree 2 on. An ILU then costs more than an LU, even to build.
LONG_ROW_2D = 10
# A preconditioner typically gains this many digits, over all its solves, before the next is built.
DIGITS_PER_BUILD = 80
# The entries of ILU(level), as a multiple of the matrix's.
FILL = {0: 1.0, 1: 1.45, 3: 2.6, 6: 4.3}
# A user who sets one of these has taken charge of the Krylov method.
KRYLOV_CHOICES = {"ksp_type", "ksp_norm_type", "ksp_pc_side"}
# PETSc takes any pivot below 1e-14 for zero, but the smallest cells of a graded mesh have such.
TINY_PIVOTS = {
    f"{stage}{part}pc_factor_zeropivot": 1e-200
    for stage in ("", "stage_")
    for part in ("", "sub_", "redundant_", "mg_levels_sub_", "mg_coarse_sub_")
}
# For any multigrid. PETSc's default Chebyshev smoother stalls on this operator, which is not
# symmetric, and its SOR cannot be transposed.
SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
}


@dataclass(frozen=True)
class Method:
    """A Krylov method with its preconditioner, and their expected costs.

    Attributes:
        options: For the whole system's KSP. Those that start with stage_ are for its blocks.
        build, iteration: The work of building the preconditioner, and of one iteration.
        pace: The iterations expected for each digit.
        patience: The iterations after which a solve has failed.
        by_stage: Whether to precondition by `StageSweep`.
        lasts: Whether the preconditioner may be kept when the matrix changes.
        is_last_resort: If so, it takes over only when the others fail.
    """

    options: Options = field(default_factory=dict)
    build: float = 0.0
    iteration: float = 1.0
    pace: float = 1.0
    patience: int = 10_000
    by_stage: bool = False
    lasts: bool = True
    is_last_resort: bool = False

    def work(self, digits: float) -> float:
        return max(self.pace * digits, 1) * self.iteration


class Methods:
    """The default methods for systems of a given size.

    Args:
        chosen: The names of the user's options.
        is_steady: Whether a matrix serves many solves, and is then replaced by a very unlike one.
    """

    def __init__(
        self, pattern: Pattern, stages: int, dimension: int, chosen: set[Any], is_steady: bool
    ) -> None:
        self._chosen = chosen
        self._stages, self._dimension, self._is_steady = stages, dimension, is_steady
        self._ranks, self._rows = pattern.comm.size, pattern.global_size
        self._entries = float(total(pattern.comm, pattern.entries))
        self._krylov = stages**2 * self._entries + 8 * stages * self._rows

    def in_order(self) -> list[Method]:
        """The methods in their order of trial. If the user has chosen one, it is the only one."""
        chosen, iteration = self._chosen, 4 * self._krylov
        if "pc_type" in chosen:
            return [Method(SMOOTHER, 10 * iteration, iteration, lasts=False)]
        if "stage_pc_type" in chosen:
            smoother = {f"stage_{key}": value for key, value in SMOOTHER.items()}
            return [Method(smoother, 25 * iteration, iteration, by_stage=True)]
        if self._dimension == 1 or self._rows * self._stages <= FEW_UNKNOWNS:
            return [self._direct()]
        multigrid, factored = self._multigrid(), self._factored()
        first, second = (m.build + m.work(DIGITS_PER_BUILD) for m in (multigrid, factored))
        middle = [multigrid] if first < second or factored.is_last_resort else []
        is_long = self._dimension == 2 and self._entries > LONG_ROW_2D * self._rows
        is_wanted = factored.is_last_resort or any(key.startswith("sub_") for key in chosen)
        ilu = [self._ilu()] if is_wanted or not is_long else []
        return [*ilu, *middle, factored, self._direct()]

    def _ilu(self) -> Method:
        # Fill pays for itself only while rows are short.
        is_sparse = self._entries * self._stages < 10 * self._rows
        level = 0 if self._dimension == 3 else 3 if is_sparse else 1
        if level == 3 and self._rows > 500_000:
            level = 6
        # Without overlap, a second rank doubles or triples the iterations.
        blocks = {"pc_type": "asm", "pc_asm_overlap": min(max(level, 1), 3)}
        blocks = blocks if self._ranks > 1 else {"pc_type": "bjacobi"}
        options = {"ksp_type": "bcgs", **blocks, "sub_pc_factor_levels": level}
        iteration = 2 * (self._krylov + 1.3 * FILL[level] * self._stages**2 * self._entries)
        return Method(options, (2 + 2 * min(level, 3)) * iteration, iteration, patience=400)

    def _multigrid(self) -> Method:
        options = {"pc_type": "gamg", "pc_gamg_reuse_interpolation": True, **SMOOTHER}
        build, cycle = 450 * self._entries, 12 * self._entries
        return self._by_stage(options, build, cycle, pace=2.5, patience=200)

    def _factored(self) -> Method:
        options, build, solve = self._lu()
        is_large = self._rows * self._stages > MOST_FACTORED
        pace = 0.1 if self._is_steady else 0.9
        is_exact = self._is_steady and not self._chosen & KRYLOV_CHOICES
        more = {"ksp_type": "preonly"} if is_exact else {}
        return self._by_stage(options, build, solve, more, pace, 60, is_last_resort=is_large)

    def _by_stage(
        self,
        options: Options,
        build: float,
        solve: float,
        more: Options | None = None,
        pace: float = 1.0,
        patience: int = 0,
        is_last_resort: bool = False,
    ) -> Method:
        # FGMRES spares GMRES's last call of the preconditioner, but cannot transpose or go left.
        is_plain = self._is_steady or self._chosen & KRYLOV_CHOICES
        outer = {"ksp_type": "gmres" if is_plain else "fgmres", **(more or {})}
        options = outer | {f"stage_{key}": value for key, value in options.items()}
        iteration = self._krylov + self._stages * (solve + self._entries + CALL)
        lasts = outer["ksp_type"] != "preonly"
        return Method(
            options, self._stages * build, iteration, pace, patience, True, lasts, is_last_resort
        )

    def _direct(self) -> Method:
        options, build, solve = self._lu()
        if not self._chosen & KRYLOV_CHOICES:
            options["ksp_type"] = "preonly"
        stages = self._stages
        return Method(
            options, stages**3 * build, stages**2 * solve, 0, lasts=False, is_last_resort=True
        )

    def _lu(self) -> tuple[dict[str, Any], float, float]:
        """For one stage: the options, and the work to factorise and to solve."""
        n, entries, dimension = self._rows, self._entries, self._dimension
        build, solve = {
            1: (10 * entries, 4 * entries),
            2: (33 * n**1.5 + 30 * entries, 7 * n * math.log2(n + 1) + entries),
            3: (9 * n**2 + 30 * entries, 18 * n ** (4 / 3)),
        }[dimension]
        is_small = dimension < 3 or n <= MOST_FACTORED_BY_PETSC_3D
        # A user's options may be meant for the distributed package.
        is_small &= self._ranks == 1 or (n <= MOST_FACTORED_BY_EVERY_RANK and not self._chosen)
        for package in () if is_small else ("mumps", "superlu_dist"):
            if PETSc.Sys.hasExternalPackage(package):
                options = {"pc_type": "lu", "pc_factor_mat_solver_type": package}
                return options, build / (2.5 if dimension < 3 else 8), 3 * solve
        if self._ranks > 1:
            return {"pc_type": "redundant"}, build, solve
        # DOLFINx numbers the dofs of a line in a narrow band, so this is a banded LU. LAPACK's
        # takes two to four times as long.
        ordering = "natural" if dimension == 1 else "nd"
        return {"pc_type": "lu", "pc_factor_mat_ordering_type": ordering}, build, solve
