"""A preconditioner for all stages, from a scalar one for each."""

import numpy as np
from petsc4py import PETSc

from ..arrays import Floats, Indices
from .matrices import BlockMatrix, Matrix
from .patterns import Pattern


def lower_factor(W: Floats) -> Floats:
    """L in W = L·R, where R is upper triangular with a unit diagonal."""
    L = np.array(W)
    for j in range(len(W) if W.any() else 0):
        L[:, j + 1 :] -= np.outer(L[:, j], L[j, j + 1 :] / L[j, j])
    return np.tril(L)


class StageSweep:
    """A PETSc preconditioner that solves I⊗M + L⊗B by one scalar solve for each stage.

    With B frozen, the system is I⊗M + W⊗B. Taking L from W = L·R leaves its eigenvalues
    within 0.2 of 1, however stiff B is. With decay, the factor of M is treated alike.
    """

    def __init__(self, pattern: Pattern, fixed: Indices, stages: int, prefix: str) -> None:
        self._prefix = prefix
        self._fixed, self._pair = fixed, np.zeros((2, pattern.entries))
        self._matrices = [Matrix(pattern, values) for values in self._pair] if stages > 1 else []
        self._blocks = [BlockMatrix(pattern, 1, fixed) for _ in range(stages)]
        self._solvers: list[PETSc.PC] = []
        self._x, self._y = self._blocks[0].petsc.createVecs()

    def build(self, coefficients: Floats, matrices: Floats) -> None:
        """Takes the arguments of `BlockMatrix.set`, and reads M and the B of each stage."""
        count = 1 + len(self._blocks)
        coefficients, matrices = coefficients[:, :count], matrices[:count]
        factors = coefficients[:, 0], coefficients[:, 1:].sum(axis=1)
        self._L = np.array([lower_factor(factor) for factor in factors])
        self._pair[:] = matrices[0], matrices[1:].sum(axis=0) / max(len(matrices) - 1, 1)
        for i, block in enumerate(self._blocks):
            block.set(self._L[None, :, i, i, None], self._pair)
            if i == len(self._solvers):
                solver = PETSc.PC().create(block.petsc.comm)
                self._solvers.append(solver)
                solver.setOptionsPrefix(f"{self._prefix}stage_")
                solver.setOperators(block.petsc)
                solver.setFromOptions()
            self._solvers[i].setUp()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        stages = len(self._blocks)
        if stages == 1:
            self._solvers[0].apply(x, y)
            return
        residual, result = x.array_r.reshape(-1, stages).T.copy(), y.array_w.reshape(-1, stages)
        product = np.empty(len(result))
        for i, solver in enumerate(self._solvers):
            self._x.array_w[:] = residual[i]
            solver.apply(self._x, self._y)
            result[:, i] = self._y.array_r
            for matrix, later in zip(self._matrices, self._L[:, i + 1 :, i]):
                if later.any():
                    matrix.multiply(self._y.array_r, product)
                    product[self._fixed] = 0
                    residual[i + 1 :] -= later[:, None] * product

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """For one stage only."""
        (solver,) = self._solvers
        solver.applyTranspose(x, y)

    def release(self) -> None:
        blocks = (block.petsc for block in self._blocks)
        for thing in *self._solvers, *blocks, *self._matrices, self._x, self._y:
            thing.destroy()
