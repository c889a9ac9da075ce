"""What a step and a run give to the user."""

import functools
from dataclasses import dataclass, field

from dolfinx import fem

from ..arrays import Floats


@dataclass(frozen=True, eq=False)
class Step:
    """The state after a step, or at t = 0. It is yours to keep: later steps leave it alone.

    Attributes:
        t: The time.
        observables: This step's row of `observables.csv`, by column name.
        fields: The solution at each saved time that this step has reached or passed.
    """

    t: float
    observables: dict[str, float]
    fields: dict[float, fem.Function] = field(repr=False)
    _template: fem.Function = field(repr=False)
    _values: Floats = field(repr=False)

    @functools.cached_property
    def u(self) -> fem.Function:
        """The solution, as a DOLFINx Function."""
        u = self._template.copy()
        u.x.array[:] = self._values
        return u


Fields = dict[float, fem.Function]


@dataclass(frozen=True, eq=False)
class Result:
    """
    Attributes:
        t, u: The end time, and the solution then as a DOLFINx Function.
        observables: An array for each column of `observables.csv`, "t" included.
        fields: The solution at each of the `times` asked for.
        steps, rejected_steps: How many steps were kept and refused.
        warnings: The text of each `AccuracyWarning`.
        seconds: The time spent on "setup", "stepping" and "output".
        mesh_error: The estimated relative L2 error from the mesh, if it had a tolerance.
        space: "subspace" if the run stayed in one to its end, and else "full".
    """

    t: float
    u: fem.Function
    observables: dict[str, Floats] = field(repr=False)
    fields: Fields = field(repr=False)
    steps: int
    rejected_steps: int
    warnings: list[str]
    seconds: dict[str, float]
    mesh_error: float | None = None
    space: str = "full"
