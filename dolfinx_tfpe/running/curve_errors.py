"""The errors of a run's curves: where a tolerance holds, and which values have no right digit."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..fem.initial import point_masses
from ..fem.system import SemidiscreteSystem
from ..model.conditions import Mobile, Value
from ..model.quantities import PointValue
from ..parallel import total
from ..stepping.settings import SAME_TIME

Columns = dict[str, Floats]

# No mesh resolves the instant after a jump, so a tolerance holds from this share of the run on.
ONSET = 1e-3
# A value has no right digit if its error is more than this share of it.
ONE_DIGIT = 0.3
# An error below this share of a curve's peak cannot be seen in its plot.
INVISIBLE = 1e-3
# An error above this share of the peak is not negligible, however loose the tolerance.
MOST_NEGLIGIBLE = 0.1
# These columns describe the discrete solution itself, so no tolerance applies to them.
DIAGNOSTIC = "t", "min", "error_l2"
# Below this share of the largest mass, the shape of what is left counts less and less.
NEGLIGIBLE_MASS = 1e-4
# The steps may add this share of what the mesh leaves of a curve's tolerance.
TIME_SHARE = 0.6
# The mesh counts as leaving at least this share of the tolerance.
LEAST_LEFT = 0.4
# Step control watches a curve from this share of the age at which the tolerance starts to hold.
LEAD = 0.3
# Where no error is stated, a rate is shown only while its error is below this share of it.
MOST_RATE_ERROR = 0.1
# A release spans a cell once its fastest mode has had so many of its own lifetimes.
LIFETIMES = 4.0


@dataclass(frozen=True, eq=False)
class Timetable:
    """The times at which a mesh tolerance holds.

    Attributes:
        jumps: 0, and the times at which data jump. The age of a time counts from the last one.
        wanted: The user's times. The last is the end.
    """

    jumps: Floats
    wanted: Floats

    @property
    def onset(self) -> float:
        """The age from which it holds."""
        return ONSET * float(self.wanted[-1])

    def segments(self, t: Any) -> Any:
        """The index of the last jump before each time."""
        return np.maximum(self.jumps.searchsorted(np.multiply(t, 1 - SAME_TIME)) - 1, 0)

    def ages(self, t: Any) -> Any:
        return t - self.jumps[self.segments(t)]

    def next_stop(self, t: Any) -> Any:
        """The first jump or wanted time from each time on."""
        ends, early = np.append(self.jumps, self.wanted[-1]), np.multiply(t, 1 - SAME_TIME)
        return np.minimum(*(times[times.searchsorted(early)] for times in (ends, self.wanted)))

    def holds(self, t: Any) -> Any:
        """From the onset on, at the wanted times, and at the end of each pulse."""
        is_stop = self.next_stop(t) * (1 - SAME_TIME) <= t
        return (t > 0) & (is_stop | (self.ages(t) + SAME_TIME * t >= self.onset))


@dataclass(frozen=True, eq=False)
class CurveTarget:
    """What a mesh tolerance asks of one curve.

    Attributes:
        scale: Its peak, or a floor if it is negligible or zero by symmetry.
        leeway: How many tolerances it may err by, as a share of that.
        since, until: The times around its peak, at which the tolerance holds too.
        is_ratio: Whether it is a mean or a variance, which counts only while there is mass.
    """

    scale: float
    leeway: float
    since: float = 0.0
    until: float = -1.0
    is_ratio: bool = False

    def weights(self, columns: Mapping[str, Floats], timetable: Timetable) -> Floats:
        """How much the error in each row counts: 1 where the tolerance holds, and else 0."""
        t, mass = columns["t"], np.nan_to_num(abs(columns["mass"]))
        holds = timetable.holds(t) | ((self.since <= t) & (t <= self.until))
        return holds * (
            np.minimum(mass / (NEGLIGIBLE_MASS * mass.max() or 1), 1) if self.is_ratio else 1.0
        )


@dataclass(frozen=True, eq=False)
class MeshErrors:
    """The errors that a mesh leaves in each curve, as two short runs on it have measured them.

    Attributes:
        values, errors: The columns of those runs, "t" among them, and their absolute errors.
    """

    tolerance: float
    timetable: Timetable
    targets: dict[str, CurveTarget]
    values: Columns
    errors: Columns

    def allowed(self, name: str) -> float:
        return self.tolerance * self.targets[name].leeway * self.targets[name].scale

    def excess(self, name: str) -> Floats:
        """A curve's errors as multiples of what is allowed. They are 0 where nothing is asked."""
        weights = self.targets[name].weights(self.values, self.timetable)
        return weights * self.errors[name] / (self.allowed(name) or math.inf)

    def allowed_in_time(self, names: Sequence[str], tolerance: float) -> Callable[[float], Floats]:
        """What the steps may add to each column at a time, for their own `tolerance`."""
        unlimited = CurveTarget(math.inf, 1.0)
        targets = [self.targets.get(name, unlimited) for name in names]
        # A mean or a variance is as accurate as the density, whose error is relative.
        targets = [unlimited if own.is_ratio else own for own in targets]
        used = [self.excess(name).max() if name in self.targets else 0.0 for name in names]
        left = TIME_SHARE * np.maximum(1 - np.array(used), LEAST_LEFT) * min(self.tolerance, 1)
        sizes = np.maximum(left, tolerance) * [t.leeway * t.scale or math.inf for t in targets]
        since, until = np.array([(own.since, own.until) for own in targets]).T
        timetable = self.timetable

        def allowed(t: float) -> Floats:
            start = timetable.jumps[timetable.segments(t)]
            onset = min(timetable.onset, timetable.next_stop(t) - start)
            onsets = np.where(
                (start <= since) & (t <= until), np.minimum(since - start, onset), onset
            )
            return np.where(t - start >= LEAD * onsets, sizes, math.inf)

        return allowed

    def at(self, columns: Columns) -> Columns:
        """The errors of another run's rows. They are interpolated between jumps in log(age)."""
        t, known_t, timetable = columns["t"], self.values["t"], self.timetable
        after = np.minimum(known_t.searchsorted(t * (1 - SAME_TIME)), len(known_t) - 1)
        before, later = np.maximum(after - 1, 0), np.minimum(after + 1, len(known_t) - 1)
        start = timetable.jumps[timetable.segments(t)]
        is_first = (t > 0) & (known_t[before] <= start * (1 + SAME_TIME))
        with np.errstate(all="ignore"):
            logs = [np.log(time - start) for time in (t, *known_t[[before, after, later]])]
            share = np.nan_to_num((logs[0] - logs[1]) / (logs[2] - logs[1]), nan=1.0).clip(0, 1)
            beyond = np.nan_to_num((logs[2] - logs[0]) / (logs[3] - logs[2]), posinf=0.0)
            found = {}
            for name in columns.keys() & self.errors.keys():
                errors, size = self.errors[name], abs(columns[name])
                between = (1 - share) * errors[before] + share * errors[after]
                # Before the first step after a jump, the relative error grows as it did then.
                first, second = (errors[i] / abs(self.values[name][i]) for i in (after, later))
                growth = np.fmax(first / second, 1) ** beyond
                early = np.fmax(errors[after], np.fmin(first * growth, 1) * size)
                found[name] = np.where(is_first, early, between)
        return found

    def state(self) -> dict[str, Any]:
        """Facts for JSON."""
        return {
            "tolerance": self.tolerance,
            "timetable": [self.timetable.jumps.tolist(), self.timetable.wanted.tolist()],
            "targets": {name: vars(target) for name, target in self.targets.items()},
            "values": {name: column.tolist() for name, column in self.values.items()},
            "errors": {name: column.tolist() for name, column in self.errors.items()},
        }

    @classmethod
    def restored(cls, facts: Mapping[str, Any]) -> "MeshErrors":
        return cls(
            facts["tolerance"],
            Timetable(*map(np.array, facts["timetable"])),
            {name: CurveTarget(**target) for name, target in facts["targets"].items()},
            {name: np.array(column) for name, column in facts["values"].items()},
            {name: np.array(column) for name, column in facts["errors"].items()},
        )


@dataclass(frozen=True, eq=False)
class Assessment:
    """A run's table as it is shown. `Result` describes the attributes."""

    observables: Columns
    errors: Columns
    curve_errors: dict[str, float]
    resolved_from: float | None = None


def assess(columns: Columns, in_time: Columns, mesh: MeshErrors) -> Assessment:
    """Add the errors from the steps and from the mesh, and hide values without a right digit."""
    t, in_space = columns["t"], mesh.at(columns)
    errors = {name: in_time[name] + in_space.get(name, 0.0) for name in columns} | {"t": t}
    shown, worst = dict(columns), {}
    is_unresolved = np.zeros(len(t), dtype=bool)
    for name, target in mesh.targets.items():
        values, weights = columns[name], target.weights(columns, mesh.timetable)
        negligible = np.clip(
            mesh.allowed(name), INVISIBLE * target.scale, MOST_NEGLIGIBLE * target.scale
        )
        is_lost = errors[name] > np.maximum(ONE_DIGIT * abs(values), negligible)
        shown[name] = np.where(is_lost, np.nan, values)
        worst[name] = float(np.fmax.reduce(errors[name] * weights, initial=0) / (target.scale or 1))
        weights[t < mesh.timetable.onset] = 1
        is_unresolved |= weights * in_space[name] > mesh.allowed(name)
    first = np.flatnonzero(is_unresolved).max(initial=-1) + 1
    return Assessment(shown, errors, worst, float(t[first]) if first < len(t) else None)


def has_two_way_flow(system: SemidiscreteSystem) -> bool:
    """Whether mass can pass a boundary both ways: at a reservoir or a periodic side."""
    return bool(system.data.periodic_axes or system.data.given(Value, Mobile))


def hide_lost_rates(columns: Columns, in_time: Columns, system: SemidiscreteSystem) -> Columns:
    """On a fixed mesh, the columns with NaN where a rate has fallen below its own error.

    Near equilibrium with a reservoir, or across a periodic side, a rate is the small difference of
    two flows. One that never had a digit is zero by symmetry, and stays.
    """
    shown = dict(columns)
    for name in (f"rate_{part.name}" for part in system.data.parts):
        is_lost = in_time[name] > MOST_RATE_ERROR * abs(columns[name])
        had_digits = np.maximum.accumulate(in_time[name] < INVISIBLE * abs(columns[name]))
        # Where it only changes sign, it is soon larger again.
        is_over = np.maximum.accumulate(abs(columns[name])[::-1])[::-1] < in_time[name] / INVISIBLE
        shown[name] = np.where(is_lost & had_digits & is_over, np.nan, columns[name])
    return shown


def release_rate(system: SemidiscreteSystem, t: float) -> float:
    """The Rayleigh quotient of a point release, about κ p⁴/h² for its cell. 0 without one."""
    if not point_masses(system.assembler.problem.initial):
        return 0.0
    u = sum(medium.shares * own for medium, own in system.by_medium(system.initial))
    u = u * system.dirichlet.free
    stiffness, mass = total(system.comm, [abs(u) @ abs(system.apply_B(t, u)), u @ (system.M @ u)])
    return float(stiffness / (mass or math.inf))


def hide_narrow_release(columns: Columns, system: SemidiscreteSystem, rate: float) -> Columns:
    """On a fixed mesh, the columns with NaN while a release is narrower than its cell.

    Integrals over the whole domain stay, since the scheme keeps moments on any mesh. So do the
    outflows that balance the mass, and negligible values.
    """
    t = columns["t"]
    spread = (row for row, time in enumerate(t) if rate * system.memory.spread(time) > LIFETIMES)
    count = next(spread, len(t))
    problem = system.assembler.problem
    own = problem.observables
    local = [name for name, q in own.items() if isinstance(q, PointValue) or q.on is not None]
    built_in = columns.keys() - {*own, *problem.functionals}
    local += [name for name in built_in if name.startswith(("probe_", "rate_"))]
    shown = dict(columns)
    for name in local:
        sizes = abs(columns[name])
        peak = np.fmax.reduce(sizes[count:], initial=0)
        if count < len(t):
            is_lost = (t < t[count]) & (sizes > INVISIBLE * peak)
            shown[name] = np.where(is_lost, np.nan, columns[name])
    return shown
