"""Curves of observables on one mesh, with their errors, for many problems that are alike."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, one_of, positive_number
from ..laplace.request import DENSITY, CurveRequest
from ..model.problem import Problem
from ..stepping.result import Step
from .stepped_curves import SteppedCurves

METHODS = "auto", "steps", "laplace"


@dataclass(frozen=True, eq=False)
class Curves:
    """Observables at given times.

    Attributes:
        t: The times, as they were given.
        values, errors: For each column, its values and their estimated absolute errors.
        method: "laplace" or "steps".
        warnings: The text of each reason to doubt the values.
        reason: Why the transform was not inverted, if steps were not asked for.
    """

    t: Floats = field(repr=False)
    values: dict[str, Floats] = field(repr=False)
    errors: dict[str, Floats] = field(repr=False)
    method: str
    warnings: list[str]
    reason: str = ""


class CurveSolver:
    """Gives the `Curves` of a problem on its own mesh, and reuses what it can for the next.

    Args:
        times, columns, tolerance, floor: As in `CurveRequest`.
        options: Those of `solve`, but for the mesh's. `method` is among them.
        points: One for each time. The column "density" then holds u there and then.
    """

    def __init__(
        self,
        times: Any,
        columns: Sequence[str],
        tolerance: float = 1e-4,
        floor: float = 1e-3,
        options: Mapping[str, Any] | None = None,
        points: Any = None,
    ) -> None:
        options = dict(options or {})
        self._method = one_of(options.pop("method", None) or "auto", "method", METHODS)
        times = _checked_times(times)
        if points is not None:
            points = np.asarray(points, dtype=float).reshape(len(times), -1)
            if DENSITY in columns:
                raise InputError("is taken for the density at points", f"observables.{DENSITY}")
        floor = positive_number(floor, "floor")
        self._request = CurveRequest(times, tuple(columns), 1.0, floor, points)
        self.tolerance = tolerance
        self._stepped = SteppedCurves(options)
        self._is_frozen = False

    @property
    def tolerance(self) -> float:
        return self._request.tolerance

    @tolerance.setter
    def tolerance(self, value: float) -> None:
        if positive_number(value, "tolerance") >= 1:
            raise InputError("must be below 1", "tolerance")
        self._request = replace(self._request, tolerance=float(value))

    def __call__(
        self,
        problem: Problem,
        checks: bool = False,
        each: Callable[[Step], object] = lambda step: None,
    ) -> Curves:
        """
        Args:
            checks: Whether to run the diagnostics too, and return what they warn of.
            each: Sees every step, if there are any. It may raise an `Error` on all ranks.
        """
        request = self._request
        table, errors, warnings = self._stepped(problem, request, self._is_frozen, checks, each)
        if not self._is_frozen and request.excess(table, errors).max() > 1:
            worst = request.worst(table, errors)
            warnings = [*warnings, f"The time steps miss the curves' tolerance: {worst}."]
        values, sizes = (dict(zip(request.names, rows)) for rows in (table, errors))
        return Curves(request.times, values, sizes, "steps", warnings)

    def freeze(self) -> None:
        """Repeat the last call's choices from now on, so that curves are smooth in parameters."""
        self._is_frozen = True

    def thaw(self) -> None:
        self._is_frozen = False

    def destroy(self) -> None:
        self._stepped.destroy()


def _checked_times(given: Any) -> Floats:
    try:
        times = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError("must be a list of numbers", "times") from None
    if times.ndim > 1 or not (np.isfinite(times) & (times >= 0)).all():
        raise InputError("must be a list of finite numbers that are not negative", "times")
    if not times.any():
        raise InputError("needs a time after 0", "times")
    return times
