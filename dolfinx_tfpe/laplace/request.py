"""Which curves are wanted, when, and how accurately."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import InputError, suggestion

DENSITY = "density"


@dataclass(frozen=True, eq=False)
class CurveRequest:
    """The curves that are wanted. Their table has a row for each of `names`, by the times.

    Attributes:
        times: In any order. They may repeat.
        columns: Names of observables.
        tolerance, floor: Errors stay below tolerance × max(|value|, floor × the curve's peak).
        points: A point for each time, at which the density is wanted too.
        peaks: For each curve, a peak that counts if its own is lower.
        rounding: For each curve, an error that is always allowed.
    """

    times: Floats
    columns: tuple[str, ...]
    tolerance: float
    floor: float
    points: Floats | None = None
    peaks: Floats | float = 0.0
    rounding: Floats | float = 0.0

    @property
    def names(self) -> tuple[str, ...]:
        return self.columns if self.points is None else (*self.columns, DENSITY)

    def check_columns(self, known: list[str]) -> None:
        for name in self.columns:
            if name not in known:
                raise InputError(f"'{name}' is no observable. {suggestion(name, known)}", "columns")

    def allowed(self, table: Floats) -> Floats:
        """The error that each value may have."""
        peaks = np.maximum(peaks_of(table), self.peaks)[:, None]
        relative = self.tolerance * np.fmax(abs(table), self.floor * peaks)
        return np.maximum(relative, np.reshape(self.rounding, (-1, 1)))

    def excess(self, table: Floats, errors: Floats) -> Floats:
        """Each error as a multiple of what is allowed. It is 0 where the value is undefined."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(errors == 0, 0.0, errors / self.allowed(table))
        return np.where(np.isnan(table), 0.0, np.nan_to_num(ratios, nan=np.inf, posinf=np.inf))

    def worst(self, table: Floats, errors: Floats) -> str:
        """Words for the value that misses the tolerance by most."""
        excess = self.excess(table, errors)
        row, entry = np.unravel_index(excess.argmax(), excess.shape)
        return (
            f"{self.names[row]} = {table[row, entry]:.3g} at t = {self.times[entry]:.3g} "
            f"has an estimated error of {errors[row, entry]:.1e}"
        )


def peaks_of(table: Floats) -> Floats:
    return np.max(abs(table), axis=1, where=np.isfinite(table), initial=0.0)
