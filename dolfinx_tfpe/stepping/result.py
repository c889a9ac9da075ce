"""What a step gives to the user."""

import functools
from dataclasses import dataclass, field

from dolfinx import fem

from ..arrays import Floats
from ..fem.fields import Field


@dataclass(frozen=True, eq=False)
class SavedState:
    """A run at a saved time.

    Attributes:
        rows: What a checkpoint stores: u on the unknowns, and then w if it is to be written.
        fields: "u", and any of "w" and "flux".
    """

    rows: Floats
    fields: dict[str, Field]


@dataclass(frozen=True, eq=False)
class Step:
    """The state after a step, or at t = 0. It is yours to keep: later steps leave it alone.

    Attributes:
        t: The time.
        observables: This step's row of `observables.csv`, by column name.
    """

    t: float
    observables: dict[str, float]
    _saved: dict[float, SavedState] = field(repr=False)
    _template: fem.Function = field(repr=False)
    _values: Floats = field(repr=False)

    @functools.cached_property
    def u(self) -> Field:
        """The solution, as a DOLFINx Function."""
        u = Field(self._template.function_space, name="u")
        u.x.array[:] = self._values
        return u

    @property
    def fields(self) -> dict[float, Field]:
        """The solution at each saved time that this step has reached or passed."""
        return {t: saved.fields["u"] for t, saved in self._saved.items()}
