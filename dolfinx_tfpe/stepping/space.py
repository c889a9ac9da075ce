"""What the stepper needs from the space in which it steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ..arrays import Floats
from .sources import Load


@dataclass(frozen=True, eq=False)
class StageSystem:
    """Find U, with Z = past + present @ U, whose residual vanishes at the free dofs.

    Attributes:
        t, t_new, times: The step, and the times at which its stages read the data.
        u: The solution at t.
        G: The sources, integrated up to each stage.
        residual: A function of a space, and of u, U and Z in that space.
        matrix: The C_m in the system's matrix Σ_m C_m ⊗ (M, B_1, …, B_s)_m, indexed [i, m, j].
    """

    t: float
    t_new: float
    times: Floats
    u: Floats
    G: Load
    past: Floats
    present: Floats
    residual: Callable[["Space", Floats, Floats, Floats], Floats]
    matrix: Floats


class Space(Protocol):
    """Vectors have `size` entries on this rank. Several of them are the rows of an array."""

    size: int

    def solve(self, system: StageSystem) -> tuple[Floats, Floats]:
        """U and Z. From then on, B_l is the operator at this system's l-th time."""

    def solve_roughly(self, R: Floats) -> Floats:
        """With the last system's matrix, for an error estimate."""

    def load(self, G: Load) -> Floats:
        """The right-hand sides."""

    def apply_M(self, X: Floats) -> Floats:
        """M X_l for each stage."""

    def apply_B(self, Z: Floats) -> Floats:
        """B_l Z_l for each stage."""

    def apply_B_at(self, t: float, z: Floats) -> Floats:
        """B(t) z."""

    def B_varies_from(self, t: float) -> bool:
        """Might B(t) be other than every B_l?"""

    def norms(self, vectors: Floats) -> Floats:
        """The L2 norm of each row."""

    def outflow(self, G: Load, change: Floats, A: Floats, Z: Floats) -> Floats:
        """The mass booked to each account of the `Ledger`, with shape (stages, accounts)."""

    def nodal(self, vectors: Floats) -> Floats:
        """The values at this rank's dofs."""
