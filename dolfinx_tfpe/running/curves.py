"""Curves of observables on one mesh, with their errors, for many problems that are alike."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from ..arrays import Floats
from ..diagnostics.diagnostics import Diagnostics
from ..errors import InputError, positive_number
from ..fem.parametric import ParametricSystem
from ..fem.system import SemidiscreteSystem
from ..fractional.inversion import NotInvertible
from ..laplace.curves import InvertedCurves
from ..laplace.request import DENSITY, CurveRequest, peaks_of
from ..model.problem import Problem
from ..parallel import largest, one_blas_thread_per_rank
from ..stepping.result import Step
from ..stepping.settings import Settings
from ..stepping.sources import EARLY
from .frozen_steps import landings
from .run import prepare
from .stepped_curves import SteppedCurves, settings_for

# These options choose the steps, so they cannot go with inversion.
OF_STEPS = "steps", "grid", "controller", "source_points", "history", "space"
# Rounding leaves a mean position uncertain by this share of the largest coordinate.
MEAN_ROUNDING = 1e-11
# A mean may err by this multiple of its rounding, which leaves room for the error from the mesh.
ROUNDING_MARGIN = 10
# Below this share of its earlier peak, an inverted density is mostly rounding, and is not judged.
DRAINED = 1e-8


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
        ignored: The kinds of warning that the diagnostics are not to give.
    """

    def __init__(
        self,
        times: Any,
        columns: Sequence[str],
        tolerance: float = 1e-4,
        floor: float = 1e-3,
        options: Mapping[str, Any] | None = None,
        points: Any = None,
        ignored: Collection[str] = (),
    ) -> None:
        options = dict(options or {})
        times = _checked_times(times)
        if points is not None:
            points = np.asarray(points, dtype=float).reshape(len(times), -1)
            if DENSITY in columns:
                raise InputError("is taken for the density at points", f"observables.{DENSITY}")
        floor = positive_number(floor, "floor")
        self._request = CurveRequest(times, tuple(columns), 1.0, floor, points)
        self.tolerance = tolerance
        self._options, self._settings = options, settings_for(self._request, options)
        self._method = self._settings.method
        self._stepped, self._ignored = SteppedCurves(options, ignored), ignored
        self._inverted = InvertedCurves(self._settings.petsc_options)
        self._systems = ParametricSystem(self._settings.end, self._settings.probes)
        self._is_frozen, self._reason = False, ""
        self._peaks: Floats | float = 0.0

    @property
    def request(self) -> CurveRequest:
        return self._request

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
        """The curves of this problem.

        Args:
            checks: Whether to run the diagnostics too, and return what they warn of.
            each: Sees every step, if there are any. It may raise an `Error` on all ranks.
        """
        self._request = replace(self._request, rounding=_rounding(self._request, problem.mesh))
        if self._is_frozen:
            # A trial point whose curves all but vanish needs no digits of its own.
            return self._solve(problem, replace(self._request, peaks=self._peaks), checks, each)
        self._reason = ""
        curves = self._solve(problem, self._request, checks, each)
        self._reason, self._peaks = curves.reason, peaks_of(np.array([*curves.values.values()]))
        return curves

    def _solve(
        self, problem: Problem, request: CurveRequest, checks: bool, each: Callable[[Step], object]
    ) -> Curves:
        reason = self._reason
        if self._method != "steps" and not reason:
            try:
                table, errors, warnings = self._invert(problem, request, checks)
            except NotInvertible as refusal:
                reason = str(refusal)
                if self._method == "laplace":
                    raise InputError(f'cannot be "laplace", since {reason}', "method") from None
            else:
                return _curves(request, table, errors, "laplace", warnings)
        repeats = self._is_frozen and (self._method == "steps" or bool(self._reason))
        table, errors, warnings = self._stepped(problem, request, repeats, checks, each)
        if not repeats and request.excess(table, errors).max() > 1:
            worst = request.worst(table, errors)
            warnings = [*warnings, f"the time steps miss the curves' tolerance: {worst}."]
        return _curves(request, table, errors, "steps", warnings, reason)

    def _invert(
        self, problem: Problem, request: CurveRequest, checks: bool
    ) -> tuple[Floats, Floats, list[str]]:
        options, settings = self._options, self._settings
        if given := [key for key in OF_STEPS if not _is_default(key, options.get(key))]:
            raise NotInvertible(f"`{given[0]}` asks for time steps")
        if options.get("tolerance") is not None:
            request = replace(request, tolerance=min(request.tolerance, settings.target))
        prepare(problem)
        with one_blas_thread_per_rank():
            system = self._systems(problem)
            if checks:
                diagnose = InversionChecks(system, request.times, self._ignored)
            table, errors = self._inverted(system, request, self._is_frozen)
            return table, errors, diagnose(self._inverted) if checks else []

    def freeze(self) -> None:
        """Repeat the last call's choices from now on, so that curves are smooth in parameters.

        Steps then keep that call's errors. Inversion estimates its own each time, and chooses
        anew for a problem that is too far off.
        """
        self._is_frozen = True

    def thaw(self) -> None:
        """Adapt to each problem again."""
        self._is_frozen = False

    def destroy(self) -> None:
        self._stepped.destroy()
        self._systems.destroy()


class InversionChecks:
    """The diagnostics of a run, on the densities at a few of the times."""

    def __init__(self, system: SemidiscreteSystem, times: Floats, ignored: Collection[str]) -> None:
        self._system, self._times, self._ignored = system, landings(np.unique(times)), ignored
        self._warnings: dict[str, str] = {}
        early, end = EARLY * self._times[0], self._times[-1]
        self._diagnostics = Diagnostics(system, early, end, self._warn, judges_mesh=True)

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._ignored:
            self._warnings.setdefault(kind, message)

    def __call__(self, inverted: InvertedCurves) -> list[str]:
        observables, peak = self._system.observables, 0.0
        for t, u in zip(self._times, inverted.densities(np.array(self._times))):
            observables.measure(t, u)
            peak = max(peak, size := max(map(abs, observables.extremes)))
            if size >= DRAINED * peak:
                self._diagnostics.observe(t, observables.extremes, True, {t: observables.u.copy()})
        return list(self._warnings.values())


def _rounding(request: CurveRequest, mesh: Mesh) -> Floats | float:
    """A mean that is zero by symmetry has no digits to find."""
    is_mean = np.isin(request.names, ["mean_x", "mean_y", "mean_z"])
    if not is_mean.any():
        return 0.0
    return is_mean * ROUNDING_MARGIN * MEAN_ROUNDING * largest(mesh.comm, mesh.geometry.x)


def _is_default(key: str, value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.lower() == getattr(Settings, key))


def _curves(request: CurveRequest, table: Floats, errors: Floats, *about: Any) -> Curves:
    errors = np.maximum(errors, np.reshape(request.rounding, (-1, 1)) / ROUNDING_MARGIN)
    values, sizes = (dict(zip(request.names, rows)) for rows in (table, errors))
    return Curves(request.times, values, sizes, *about)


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
