"""The default ways to solve a step's system, from the cheapest to the surest."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..arrays import Floats, Indices
from ..parallel import total
from .matrices import BlockMatrix, Matrix, Pattern

PREFIX = "tfpe_"
Options = Mapping[str, Any]


@dataclass(frozen=True)
class Method:
    """
    Attributes:
        options: For the whole system's KSP. Those that start with stage_ are for its blocks.
        patience: The iterations allowed before the next method takes over.
        cost: That of building the preconditioner, in iterations. At 0 it is never kept.
        by_stage: Whether to precondition by `StageSweep`.
    """

    options: Options = field(default_factory=dict)
    patience: int = 10_000
    cost: float = 0
    by_stage: bool = False


def default_methods(pattern: Pattern, stages: int, dimension: int) -> list[Method]:
    lu = _lu_options(pattern.comm.size, dimension)
    direct = Method({"ksp_type": "preonly", **lu})
    if dimension == 1 or pattern.global_size * stages <= 1000:
        return [direct]
    # Fill pays for itself only while rows are short.
    row_length = total(pattern.comm, pattern.entries) / pattern.global_size
    fill = 0 if dimension == 3 else 3 if row_length * stages < 10 else 1
    if fill == 3 and pattern.global_size > 500_000:
        fill = 6
    # Without overlap, a second rank doubles or triples the iterations.
    blocks = {"pc_type": "asm", "pc_asm_overlap": min(max(fill, 1), 3)}
    blocks = blocks if pattern.comm.size > 1 else {"pc_type": "bjacobi"}
    ilu_options = {"ksp_type": "bcgs", **blocks, "sub_pc_factor_levels": fill}
    ilu = Method(ilu_options, patience=40, cost=2 + 2 * min(fill, 3))
    factored = Method(_for_stages(lu), patience=60, cost=60, by_stage=True)
    # PETSc's default Chebyshev smoother stalls on this operator, which is not symmetric.
    multigrid_options = {
        "pc_type": "gamg",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    }
    multigrid = Method(_for_stages(multigrid_options), patience=200, cost=25, by_stage=True)
    if pattern.global_size <= (150_000 if dimension == 2 else 8000):
        return [ilu, factored, direct]
    return [ilu, multigrid, factored, direct]


def _lu_options(ranks: int, dimension: int) -> dict[str, Any]:
    if ranks == 1:
        # DOLFINx numbers the dofs of a line in a narrow band already.
        return {
            "pc_type": "lu",
            "pc_factor_mat_ordering_type": "natural" if dimension == 1 else "nd",
        }
    for package in "mumps", "superlu_dist":
        if PETSc.Sys.hasExternalPackage(package):
            return {"pc_type": "lu", "pc_factor_mat_solver_type": package}
    return {"pc_type": "redundant"}


def _for_stages(options: Options) -> dict[str, Any]:
    return {f"stage_{key}": value for key, value in options.items()}


@contextmanager
def petsc_options(options: Options) -> Iterator[None]:
    """Lend options to PETSc's global database. What is there already, the user put there."""
    database = PETSc.Options(PREFIX)
    lent = [key for key in options if not database.hasName(key)]
    for key in lent:
        database[key] = options[key]
    try:
        yield
    finally:
        for key in lent:
            del database[key]


def lower_factor(W: Floats) -> Floats:
    """L in W = L·R, where R is upper triangular with a unit diagonal."""
    L = np.array(W)
    for j in range(len(W)):
        L[:, j + 1 :] -= np.outer(L[:, j], L[j, j + 1 :] / L[j, j])
    return np.tril(L)


class StageSweep:
    """A PETSc preconditioner that solves I⊗M + L⊗B by one scalar solve for each stage.

    With B frozen, the system is I⊗M + W⊗B. Taking L from W = L·R leaves its eigenvalues
    within 0.2 of 1, however stiff B is.
    """

    def __init__(self, pattern: Pattern, fixed: Indices, stages: int) -> None:
        self._fixed = fixed
        self._B = Matrix(pattern, np.zeros(pattern.entries)) if stages > 1 else None
        self._blocks = [BlockMatrix(pattern, 1, fixed) for _ in range(stages)]
        self._solvers: list[PETSc.PC] = []
        self._x, self._y = self._blocks[0].petsc.createVecs()

    def build(self, coefficients: Floats, matrices: Floats) -> None:
        """Takes the arguments of `BlockMatrix.set`, with M first among the matrices."""
        W = coefficients[:, 1:].sum(axis=1)
        self._L = lower_factor(W) if W.any() else W
        B = matrices[1:].mean(axis=0) if len(matrices) > 1 else 0 * matrices[0]
        if self._B is not None:
            self._B.values[:] = B
        pair = np.array([matrices[0], B])
        for i, block in enumerate(self._blocks):
            block.set(np.array([[[coefficients[i, 0, i]], [self._L[i, i]]]]), pair)
            if i == len(self._solvers):
                solver = PETSc.PC().create(block.petsc.comm)
                self._solvers.append(solver)
                solver.setOptionsPrefix(f"{PREFIX}stage_")
                solver.setOperators(block.petsc)
                solver.setFromOptions()
            self._solvers[i].setUp()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._B is None:
            self._solvers[0].apply(x, y)
            return
        stages = len(self._blocks)
        residual, result = x.array_r.reshape(-1, stages), y.array_w.reshape(-1, stages)
        products = np.empty((stages - 1, len(residual)))
        for i, solver in enumerate(self._solvers):
            self._x.array_w[:] = residual[:, i] - self._L[i, :i] @ products[:i]
            solver.apply(self._x, self._y)
            result[:, i] = self._y.array_r
            if i + 1 < stages:
                self._B.multiply(self._y.array_r, products[i])
                products[i, self._fixed] = 0

    def release(self) -> None:
        for thing in *self._solvers, *(block.petsc for block in self._blocks), self._x, self._y:
            thing.destroy()
        if self._B is not None:
            self._B.destroy()
