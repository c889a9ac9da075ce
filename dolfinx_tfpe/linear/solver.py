"""The KSP that solves each step. Its converged reason is always checked."""

import math
from contextlib import nullcontext, suppress

import numpy as np
from petsc4py import PETSc

from ..arrays import Floats, Indices
from ..errors import InputError, SolverError
from ..parallel import largest
from .matrices import BlockMatrix
from .options import PREFIX, Options, petsc_options, safeguards
from .patterns import Pattern
from .preconditioners import KRYLOV_CHOICES, TINY_PIVOTS, Method, Methods
from .stage_sweep import StageSweep

# Squares of smaller numbers underflow.
VANISHED = 1e-150
# A solve gains at least a digit, however little is asked of it.
LEAST_REDUCTION = 0.1
# The cheapest method gets another chance once k^α has fallen by this factor.
RELIEF = 10.0
# Steps tend to grow, so the next method takes over when it would have saved this share of a build.
REGRET = 0.5
# A direct solve has succeeded if it leaves less than this share of the right-hand side.
DIRECT_RESIDUAL = 1e-8
# An ill-conditioned one has succeeded if it leaves less than this share of ‖K‖ ‖x‖.
BACKWARD_ERROR = 1e-13
# PETSc's errors for an unsupported operation, a wrong argument, or an unknown type or package.
REFUSALS = (56, 62, 63, 86, 92)
# If it is still there after PETSc has read the options, the user has set no ksp_rtol.
UNSET = 0.5

_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


class Solver:
    """A PETSc KSP for (Σ_m C_m ⊗ matrix_m) X = R, where X and R vanish at the fixed dofs.

    It keeps a preconditioner until the extra iterations have cost as much as a new one. The
    next method takes over when it would have been cheaper, or when this one fails.

    Attributes:
        builds: How many preconditioners it has built.
        method: The one in use.
    """

    def __init__(
        self,
        pattern: Pattern,
        stages: int,
        fixed: Indices,
        dimension: int,
        options: Options,
        is_steady: bool = False,
        prefix: str = PREFIX,
    ) -> None:
        self._pattern, self._stages, self._fixed = pattern, stages, fixed
        self._options = {key.lstrip("-"): value for key, value in options.items()}
        chosen = self._options | PETSc.Options(prefix).getAll()
        self._chosen, self._prefix, self._safeguards = set(chosen), prefix, safeguards(chosen)
        self._read = set(self._safeguards)
        self._methods = Methods(pattern, stages, dimension, self._chosen, is_steady).in_order()
        self._K = BlockMatrix(pattern, stages, fixed)
        self._x, self._b = self._K.petsc.createVecs()
        self._residual = self._b.duplicate()
        self.method, self._later = self._methods[0], self._methods[1:]
        self._ksp: PETSc.KSP | None = None
        self._sweep: StageSweep | None = None
        self._scale = self._raised_at = 1.0
        self._stale = False
        self._unit = self._pace = self._waste = self._regret = 0.0
        self.builds = 0

    def set(self, coefficients: Floats, matrices: Floats) -> None:
        """As in `BlockMatrix.set`. The matrices are M, a B for each stage, and any corrections."""
        # PETSc's absolute thresholds then mean the same in any unit of length.
        self._unit = self._unit or 1 / largest(self._pattern.comm, matrices[0])
        self._system = self._unit * coefficients, matrices
        self._K.set(*self._system)
        self._scale = abs(coefficients[:, 1 : 1 + self._stages]).sum() or 1.0
        self._stale = True
        if self.method is not self._methods[0] and self._scale < self._raised_at / RELIEF:
            self.start_over()

    @property
    def iterates(self) -> bool:
        return self._ksp is not None and self._ksp.getType() != "preonly"

    @property
    def can_transpose(self) -> bool:
        """Whether Kᵀ may be solved with. Under some options, PETSc does not survive the attempt."""
        return not self._chosen

    def unread_options(self, matrices: Floats) -> list[str]:
        """The options that PETSc passes over, as found by a solve with the first matrix alone."""
        coefficients = np.zeros((self._stages, len(matrices), self._stages))
        coefficients[:, 0] = np.eye(self._stages)
        self.set(coefficients, matrices)
        R = np.tile(matrices[0][self._pattern.diagonal], (self._stages, 1))
        R[:, self._fixed] = 0
        with suppress(SolverError):
            self.solve(R, LEAST_REDUCTION)
        self.start_over()
        return sorted(self._options.keys() - self._read)

    def solve(
        self,
        R: Floats,
        relative: float,
        absolute: float = 0.0,
        guess: Floats | None = None,
        transposed: bool = False,
    ) -> Floats:
        """Solve until the residual is below `absolute`, or has fallen by `relative`.

        A `guess` is used only if it is better than zero.
        """
        self._b.array_w.reshape(-1, self._stages)[:] = R.T
        size, self._transposed = self._b.norm(), transposed
        if not math.isfinite(size):
            raise SolverError("the solution is no longer finite")
        if size < VANISHED:
            return np.zeros_like(R)
        if guess is not None:
            guess[:, self._fixed] = 0
            np.divide(guess.T, self._unit, out=self._x.array_w.reshape(-1, self._stages))
            if self._remaining() < size:
                R = -self._residual.array_r.reshape(-1, self._stages).T
                return guess + self.solve(R, relative, max(absolute, relative * size))
        # PETSc's absolute tolerances, inner ones too, then mean the same in any units.
        self._b.scale(1 / size)
        self._find_x(min(max(relative, absolute / size), LEAST_REDUCTION))
        X = self._x.array_r.reshape(-1, self._stages).T
        return np.multiply(X, self._unit * size, order="C")

    def _find_x(self, reduction: float) -> None:
        if self._later and self._regret > REGRET * self._later[0].build:
            self._change_method(self._later)
        while (failure := self._attempt(self.method, reduction)) is not None:
            if self._stale:
                self._waste = math.inf
            elif self._later:
                self._change_method(self._later)
            else:
                advice = " Check the PETSc options." if self._options else ""
                raise SolverError(f"the linear solver did not converge ({failure}).{advice}")

    def _attempt(self, method: Method, reduction: float) -> str | None:
        """Solve by this method. Returns what went wrong, if anything did."""
        is_new = self._ksp is None
        is_worn = not method.lasts or self._waste >= method.build
        rebuild = is_new or (self._stale and is_worn)
        options = {**TINY_PIVOTS, **method.options, **self._options, **self._safeguards}
        lend = is_new or (rebuild and method.by_stage)
        try:
            with petsc_options(self._prefix, options, self._read) if lend else nullcontext():
                ksp = self._ksp or self._create(method)
                if rebuild:
                    self._build()
                ksp.getPC().setReusePreconditioner(not rebuild)
                if rebuild and self._transposed and not method.by_stage:
                    # PETSc hands that choice on to the blocks only on the way forward.
                    ksp.setUp()
                    ksp.getPC().apply(self._b, self._x)
                # The user's tolerances can tighten a solve. A looser one would spoil the step.
                rtol, atol = self._tolerances
                ksp.setTolerances(rtol=min(rtol, reduction), atol=min(atol, reduction))
                (ksp.solveTranspose if self._transposed else ksp.solve)(self._b, self._x)
        except PETSc.Error as error:
            # PETSc has left the vectors locked.
            self._stale, self._x, self._b = False, self._x.duplicate(), self._b.copy()
            reason = " ".join(line for line in str(error).splitlines() if "() at " not in line)
            if is_new and self._options and error.ierr in REFUSALS:
                raise InputError(f"PETSc refuses them: {reason}", "petsc_options") from None
            return reason

        code, count = ksp.getConvergedReason(), ksp.getIterationNumber()
        self._count(method, count, -math.log10(reduction))
        if code <= 0:
            return f"{_REASONS.get(code, code)} after {count} iterations"
        # One application of a preconditioner is reported as converged, whatever it gave.
        return self._check() if code == PETSc.KSP.ConvergedReason.CONVERGED_ITS else None

    def _build(self) -> None:
        self._stale, self._pace, self._waste = False, 0, 0
        self.builds += 1
        if self._sweep is not None:
            self._sweep.build(*self._system)

    def _count(self, method: Method, iterations: int, digits: float) -> None:
        work = iterations * method.iteration
        self._pace = self._pace or work / digits
        self._waste += max(work - self._pace * digits, 0)
        if self._later and not self._later[0].is_last_resort:
            self._regret = max(self._regret + work - self._later[0].work(digits), 0)

    def _remaining(self) -> float:
        """The norm of K x − b, which is left in `_residual`."""
        K = self._K.petsc
        (K.multTranspose if self._transposed else K.mult)(self._x, self._residual)
        self._residual.axpy(-1, self._b)
        return self._residual.norm()

    def _check(self) -> str | None:
        left = self._remaining()
        if left <= DIRECT_RESIDUAL:
            return None
        reach = self._K.petsc.norm(PETSc.NormType.INFINITY) * self._x.norm()
        if left <= BACKWARD_ERROR * reach < math.inf:
            return None
        return f"the residual is still {left:.1e} of the right-hand side"

    def _create(self, method: Method) -> PETSc.KSP:
        self._ksp = ksp = PETSc.KSP().create(self._pattern.comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(self._K.petsc)
        patience = method.patience
        if self._later and not self._later[0].is_last_resort:
            patience = min(patience, 20 + int(self._later[0].build / method.iteration))
        ksp.setTolerances(rtol=UNSET, atol=0.0, max_it=patience)
        if method.by_stage:
            self._sweep = StageSweep(self._pattern, self._fixed, self._stages, self._prefix)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self._sweep)
        if not self._chosen & KRYLOV_CHOICES and method.options.get("ksp_type") != "preonly":
            # From the right, the residual that is tested is the true one.
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setFromOptions()
        self._tolerances = ksp.getTolerances()[:2]
        return ksp

    def _change_method(self, methods: list[Method]) -> None:
        self.method, *self._later = methods
        self._raised_at, self._regret = self._scale, 0.0
        if self._ksp is not None:
            self._ksp.destroy()
        if self._sweep is not None:
            self._sweep.release()
        self._ksp = self._sweep = None

    def start_over(self) -> None:
        self._change_method(self._methods)

    def destroy(self) -> None:
        self.start_over()
        for thing in self._K.petsc, self._x, self._b, self._residual:
            thing.destroy()
