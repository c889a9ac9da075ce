"""The KSP that solves each step. Its converged reason is always checked."""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..arrays import Floats, Indices
from ..errors import InputError, SolverError
from ..parallel import largest
from .matrices import BlockMatrix, Pattern
from .preconditioners import PREFIX, Method, Options, StageSweep, default_methods, petsc_options

_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


class Solver:
    """Solves (Σ_m C_m ⊗ matrix_m) X = R, for X and R that vanish at the fixed dofs.

    It keeps a preconditioner until the extra iterations have cost as much as a new one. When a
    method runs out of patience the next takes over, until the steps are much shorter again.
    """

    def __init__(
        self, pattern: Pattern, stages: int, fixed: Indices, dimension: int, options: Options
    ) -> None:
        self._pattern, self._stages, self._fixed = pattern, stages, fixed
        self._options = {key.lstrip("-"): value for key, value in options.items()}
        chosen = {*self._options, *PETSc.Options(PREFIX).getAll()}
        self._methods = _methods(chosen, default_methods(pattern, stages, dimension))
        self._chose_ksp = "ksp_type" in chosen
        self._K = BlockMatrix(pattern, stages, fixed)
        self._x, self._b = self._K.petsc.createVecs()
        self._residual = self._b.duplicate()
        self._level = 0
        self._ksp: PETSc.KSP | None = None
        self._sweep: StageSweep | None = None
        self._scale = self._built_at = self._raised_at = 1.0
        self._stale = False
        self._unit = self._pace = self._waste = 0.0
        self.builds = 0

    def set(self, coefficients: Floats, matrices: Floats) -> None:
        """As in `BlockMatrix.set`. The first matrix is M."""
        # PETSc takes any pivot below 1e-14 for zero, and a mesh in nanometres has such an M.
        self._unit = self._unit or 1 / largest(self._pattern.comm, matrices[0])
        self._system = self._unit * coefficients, matrices
        self._K.set(*self._system)
        self._scale = abs(coefficients[:, 1:]).sum() or 1.0
        self._stale = True
        if self._level and self._scale < self._raised_at / 10:
            self.start_over()

    @property
    def iterates(self) -> bool:
        return self._ksp is not None and self._ksp.getType() != "preonly"

    def solve(
        self, R: Floats, relative: float, absolute: float = 0.0, guess: Floats | None = None
    ) -> Floats:
        """Solve until the residual is below `absolute`, or has fallen by `relative`.

        A `guess` is used only if it is better than zero.
        """
        self._b.array_w.reshape(-1, self._stages)[:] = R.T
        size = self._b.norm()
        if not math.isfinite(size):
            raise SolverError("the solution is no longer finite")
        if size < 1e-150:
            return np.zeros_like(R)
        if guess is not None:
            guess[:, self._fixed] = 0
            np.divide(guess.T, self._unit, out=self._x.array_w.reshape(-1, self._stages))
            if self._remaining() < size:
                R = -self._residual.array_r.reshape(-1, self._stages).T
                return guess + self.solve(R, relative, max(absolute, relative * size))
        reduction = min(max(relative, absolute / size), 0.1)
        while True:
            method = self._methods[self._level]
            drifted = not 0.2 < self._scale / self._built_at < 5
            rebuild = self._ksp is None or (self._stale and (drifted or self._waste >= method.cost))
            failure = self._attempt(method, rebuild, size, reduction)
            if failure is None:
                return np.multiply(
                    self._x.array_r.reshape(-1, self._stages).T, self._unit, order="C"
                )
            if self._stale:
                self._waste = math.inf
            elif self._level + 1 < len(self._methods):
                self._change_method(self._level + 1)
            else:
                advice = " Check the PETSc options." if self._options else ""
                raise SolverError(f"the linear solver did not converge ({failure}).{advice}")

    def _attempt(self, method: Method, rebuild: bool, size: float, reduction: float) -> str | None:
        """Returns what went wrong, if anything did."""
        is_new = self._ksp is None
        lend = is_new or (rebuild and method.cost > 10)
        try:
            with petsc_options({**method.options, **self._options}) if lend else nullcontext():
                ksp = self._create(method) if is_new else self._ksp
                assert ksp is not None
                if rebuild:
                    self._built_at, self._stale, self._pace, self._waste = self._scale, False, 0, 0
                    self.builds += 1
                    if self._sweep is not None:
                        self._sweep.build(*self._system)
                ksp.getPC().setReusePreconditioner(not rebuild)
                if self._sets_tolerance:
                    ksp.setTolerances(rtol=reduction)
                ksp.solve(self._b, self._x)
        except PETSc.Error as error:
            self._stale = False
            lines = [line for line in str(error).splitlines() if "() at " not in line]
            if is_new and self._options and error.ierr in (56, 62, 63, 86, 92):
                raise InputError(
                    f"PETSc refuses them: {' '.join(lines)}", "petsc_options"
                ) from None
            return " ".join(lines)

        reason, count = ksp.getConvergedReason(), ksp.getIterationNumber()
        if reason <= 0:
            return f"{_REASONS.get(reason, reason)} after {count} iterations"
        digits = -math.log10(reduction)
        self._pace = self._pace or count / digits
        self._waste += max(count - self._pace * digits, 0)
        # One application of a preconditioner is reported as converged, whatever it gave.
        return self._check(size) if reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS else None

    def _remaining(self) -> float:
        """The norm of K x − b, which is left in `_residual`."""
        self._K.petsc.mult(self._x, self._residual)
        self._residual.axpy(-1, self._b)
        return self._residual.norm()

    def _check(self, size: float) -> str | None:
        left = self._remaining()
        if left <= 1e-8 * size:
            return None
        if left <= 1e-13 * self._K.petsc.norm(PETSc.NormType.INFINITY) * self._x.norm() < math.inf:
            return None
        return f"the residual is still {left / size:.1e} of the right-hand side"

    def _create(self, method: Method) -> PETSc.KSP:
        self._ksp = ksp = PETSc.KSP().create(self._pattern.comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self._K.petsc)
        ksp.setTolerances(rtol=0.5, atol=0.0, max_it=method.patience)
        if method.by_stage:
            self._sweep = StageSweep(self._pattern, self._fixed, self._stages)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self._sweep)
        if not self._chose_ksp and method.options.get("ksp_type") != "preonly":
            # From the right, the residual that is tested is the true one.
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setFromOptions()
        self._sets_tolerance = ksp.getTolerances()[0] == 0.5
        return ksp

    def _change_method(self, level: int) -> None:
        self._level, self._raised_at = level, self._scale
        if self._ksp is not None:
            self._ksp.destroy()
        if self._sweep is not None:
            self._sweep.release()
        self._ksp = self._sweep = None

    def start_over(self) -> None:
        self._change_method(0)

    def destroy(self) -> None:
        self.start_over()
        for thing in self._K.petsc, self._x, self._b, self._residual:
            thing.destroy()


def _methods(chosen: set[Any], defaults: list[Method]) -> list[Method]:
    """A preconditioner that the user names is the only one tried."""
    if "pc_type" in chosen:
        return [Method()]
    if "stage_pc_type" in chosen:
        return [Method(cost=25, by_stage=True)]
    return defaults
