"""Does the subspace pay? Its work is counted, and set against what the full space would take."""

from ..fem.system import SemidiscreteSystem
from ..linear.basis import Outgrown
from ..linear.preconditioners import CALL
from ..linear.solver import Solver
from ..parallel import total
from .settings import Settings

# Below this many unknowns in all stages, or steps times stages², there is too little to gain.
FEWEST_UNKNOWNS, FEWEST_SOLVES = 4000, 60
# In 1D an LU is cheap, and there must be this many unknowns times stages³.
FEWEST_IN_A_BAND = 100_000
# The subspace may fall behind by this share of the steps, but never by more steps than this,
RISK, MOST_RISKED_STEPS = 0.07, 10
# and savings count for no more steps than this, so that a late change is noticed.
MOST_SAVED_STEPS = 60
# Steps away from u = 0 are tried at lengths decades apart. In the full space, each needs its own
# preconditioner and has no prediction, which costs as much as this many steps.
COLD_STEP = 4
# The digits that a full step gains, in its solve and in its error estimate.
DIGITS = 8
# Iterations for each digit. A sweep over the stages needs the first, however good its parts. The
# subspace's rough solves show the second even where one iteration would give all digits.
SWEEP_PACE, LEAST_PACE = 0.9, 0.5
# In the units of `Method`: a pass over one entry of the basis, and a multiply-add in LAPACK.
READ, DENSE = 0.5, 0.08
# A full step's work on each unknown of each stage: for its vectors, and for a history's modes.
PASSES, HISTORY_PASSES = 30, 130


def may_pay(system: SemidiscreteSystem, settings: Settings) -> bool:
    stages, steps = settings.stages, settings.planned_steps
    fewest = FEWEST_UNKNOWNS
    if system.data.mesh.topology.dim == 1:
        fewest = max(fewest, FEWEST_IN_A_BAND // stages**2)
    is_large = system.pattern.global_size * stages >= fewest
    return is_large and (steps is None or steps * stages**2 >= FEWEST_SOLVES)


class Thrift:
    """Each count is told the size of the basis. `check` gives up if the debt is too large."""

    def __init__(
        self, system: SemidiscreteSystem, settings: Settings, solver: Solver, parts: int
    ) -> None:
        self._solver, self._stages, self._parts = solver, settings.stages, parts
        self._rows = system.pattern.global_size
        self._entries = float(total(system.comm, system.pattern.entries))
        self._passes = PASSES + HISTORY_PASSES * (not system.memory.is_classical)
        self._is_forced = settings.space == "subspace"
        steps = settings.planned_steps
        self._risked = MOST_RISKED_STEPS if steps is None else min(RISK * steps, MOST_RISKED_STEPS)
        self._saved = self._solver_work = 0.0

    def _full_step(self) -> float:
        """Rather too little than too much, since false savings would be spent."""
        stages, method = self._stages, self._solver.method
        pace = self._solver.work_per_digit / method.iteration
        if method.by_stage:
            iterations = stages * DIGITS * max(pace, SWEEP_PACE)
        else:
            # ILU has a block for each pair of stages.
            iterations = 0.7 * stages**2 * max(DIGITS * (pace - LEAST_PACE), 1)
        arrays = 7 * stages**2 * self._entries + self._passes * stages * self._rows
        return 25 * CALL + arrays + iterations * method.iteration

    def _spend(self, work: float) -> None:
        self._saved -= work + self._solver.work - self._solver_work
        self._solver_work = self._solver.work

    def check(self) -> None:
        if self._saved < -(1 + self._risked) * self._full_step() and not self._is_forced:
            raise Outgrown

    def count_step(self, size: int, is_cold: bool) -> None:
        full = self._full_step()
        worth = COLD_STEP * full if is_cold else full
        self._saved = min(self._saved + worth, MOST_SAVED_STEPS * full)
        self._spend(30 * CALL + READ * size * self._rows)

    def vector(self, size: int) -> float:
        """The work of adding one, with a solve of one iteration."""
        passes = (3 + 2 * self._parts) * size + 30
        products = 4 * self._parts * self._entries
        return 25 * CALL + READ * passes * self._rows + products + self._solver.method.iteration

    def count_vector(self, size: int) -> None:
        self._spend(self.vector(size) - self._solver.method.iteration)

    def count_factorisation(self, size: int) -> None:
        order = self._stages * size
        self._spend(DENSE * order**3 / 3 + (2 + self._parts) * order**2)

    def count_projection(self, size: int) -> None:
        self._spend(size * self._parts * (2 * self._entries + 2 * DENSE * size * self._rows))
