"""What the stepper needs from the space in which it steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ..arrays import Floats, Indices
from .constitutive_law import ConstitutiveLaw
from .coupling import CoupledLaw
from .sources import Load

# Once Z is smaller than this share of its last change, rounding has taken too many of its digits.
CANCELLED = 1e-5


class Operators(Protocol):
    """The terms of a residual, in any form that can be added up."""

    def load(self, G: Load) -> Floats:
        """The right-hand sides."""

    def apply_M(self, X: Floats) -> Floats:
        """M X_l for each stage, where X holds densities."""

    def apply_B(self, Z: Floats) -> Floats:
        """B_l Z_l for each stage."""


@dataclass(frozen=True, eq=False)
class StageEquations:
    """Find U, with Z = past + present @ U, whose residual vanishes at the free dofs.

    Attributes:
        t, t_new, times: The step, and the times at which its stages read the data.
        u: The solution at t.
        G: The sources, integrated up to each stage.
        law: How Z follows from U. Where media differ, it also says what U stands for.
        residual: A function of `Operators`, and of u, U and Z.
        matrix: The C_m in the system's matrix Σ_m C_m ⊗ (M, B_1, …, B_s)_m, indexed [i, m, j].
    """

    t: float
    t_new: float
    times: Floats
    u: Floats
    G: Load
    law: ConstitutiveLaw | CoupledLaw
    residual: Callable[[Operators, Floats, Floats, Floats], Floats]
    matrix: Floats

    @property
    def past(self) -> Floats:
        return self.law.past

    @property
    def present(self) -> Floats:
        return self.law.present

    def start(self, fixed: Indices, values: Floats, mobile: Indices) -> tuple[Floats, Floats]:
        """A first U and Z, with the values at the `fixed` entries: of u, or of w if `mobile`."""
        return self.law.start(self.u, fixed, values, mobile)

    def move(self, U: Floats, Z: Floats, change: Floats) -> None:
        """Add a change to U and Z. Computing Z anew from U would lose its digits late in a run."""
        U += change
        Z += self.present.dot(change)

    @property
    def reach(self) -> float:
        """About k^α, so that the system is like M + reach · B."""
        return float(self.present.trace()) / len(self.times)


class Space(Operators, Protocol):
    """Vectors have `size` entries on this rank. Several of them are the rows of an array.

    A density, as `apply_M`, `norms` and `masses` take it, has such a vector for each medium.
    """

    size: int

    def solve(self, equations: StageEquations) -> tuple[Floats, Floats]:
        """U and Z. From then on, B_l is the operator at this system's l-th time."""

    def solve_roughly(self, R: Floats) -> Floats:
        """Solve with the last system's matrix, to the few digits that an estimate needs."""

    def apply_B_at(self, t: float, z: Floats) -> Floats:
        """B(t) z."""

    def B_varies_from(self, t: float) -> bool:
        """Might B(t) be other than every B_l?"""

    def norms(self, vectors: Floats) -> Floats:
        """The L2 norm of each row."""

    def masses(self, vectors: Floats) -> Floats:
        """The integral of each row."""

    def outflow(self, G: Load, change: Floats, A: Floats, Z: Floats) -> Floats:
        """The mass booked to each account of the `MassBalance`, with shape (stages, accounts)."""

    def nodal(self, vectors: Floats) -> Floats:
        """The values at this rank's unknowns."""

    def from_nodal(self, values: Floats) -> Floats:
        """Undoes `nodal`, for one vector."""
