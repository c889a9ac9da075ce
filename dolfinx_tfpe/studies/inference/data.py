"""What can be measured: curves, the exits of particles, and their positions."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import InputError, one_of

STILL_INSIDE = "none"


@dataclass(frozen=True, eq=False)
class Curve:
    """A measured curve, and what the model says it should be.

    Attributes:
        times, values: In any order, and times may repeat. Points with a NaN are skipped.
        model: A formula in the observables, the parameters and t, such as "scale * probe_0".
            Or a function that takes a dictionary of those.
        sigma: The uncertainty of each value, or one for all. Only their ratios matter.
        noise: "independent", or "correlated" as exp(−|Δt|/τ), with τ fitted.
        scale: "linear", or "log" to compare logarithms. `sigma` is then that of the logarithm.
        set: More arguments for the function that builds the problem: what differs in this
            experiment. One that is a function is first called with a dictionary of the parameters.
        name: For the table and the picture.
        labels: For the picture's two axes.
        skipped: How many points were left out.
    """

    times: Any
    values: Any
    model: str | Callable[[Mapping[str, Any]], Any]
    _: KW_ONLY
    sigma: Any = 1.0
    noise: str = "independent"
    scale: str = "linear"
    set: Mapping[str, Any] = field(default_factory=dict)
    name: str = ""
    labels: tuple[str, str] = ("t", "")
    skipped: int = 0

    def __post_init__(self) -> None:
        try:
            times, values = (np.asarray(a, dtype=float) for a in (self.times, self.values))
            table = np.stack([times, values, np.broadcast_to(self.sigma, times.shape)], dtype=float)
        except (TypeError, ValueError):
            table = np.zeros(0)
        if table.ndim != 2:
            raise InputError("needs times, values and sigma as numbers, as many of each", "Curve")
        is_whole = ~np.isnan(table[:2]).any(axis=0)
        table = table[:, is_whole]
        if not table.size or not np.isfinite(table).all():
            raise InputError("needs some points, with finite times, values and sigma", "Curve")
        if table[0].min() < 0 or table[2].min() <= 0:
            raise InputError("needs times from 0 on, and a positive sigma", "Curve")
        if not (isinstance(self.model, str) or callable(self.model)):
            raise InputError("needs a formula or a function as its model", "Curve")
        times, values, sigma = table[:, np.lexsort(table[::-1])]
        noise = one_of(self.noise, "noise", ["independent", "correlated"])
        scale = one_of(self.scale, "scale", ["linear", "log"])
        if scale == "log" and values.min() <= 0:
            wrong = values.argmin()
            reason = (
                f"'log' needs positive values, unlike {values[wrong]:g} at t = {times[wrong]:g}"
            )
            raise InputError(reason, "scale")
        if noise == "correlated" and len(np.unique(times)) < 5:
            raise InputError("'correlated' needs at least 5 different times", "noise")
        _settle(self, times=times, values=values, sigma=sigma, noise=noise, scale=scale)
        _settle(self, skipped=self.skipped + int((~is_whole).sum()))

    def on_scale(self, values: Floats) -> Floats:
        """Values or their logarithms, in units of σ."""
        with np.errstate(divide="ignore"):
            return (np.log(np.maximum(values, 0)) if self.scale == "log" else values) / self.sigma

    def off_scale(self, scaled: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(scaled * self.sigma) if self.scale == "log" else scaled * self.sigma

    def residuals(self, model: Floats) -> Floats:
        return self.on_scale(self.values) - self.on_scale(model)


@dataclass(frozen=True, eq=False)
class Particles:
    """A row for each of several independent particles."""

    times: Any
    _: KW_ONLY
    set: Mapping[str, Any] = field(default_factory=dict)
    name: str = ""
    skipped: int = 0
    lines: Sequence[int] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        times = self._numbers(self.times, "times")
        if times.ndim != 1 or not times.size:
            raise InputError("needs a list of times, one for each particle", type(self).__name__)
        _settle(self, times=times)
        for row in np.flatnonzero(~(np.isfinite(times) & (times > 0)))[:1]:
            reason = f"the time is {times[row]:g}, and must lie after the release at 0"
            raise InputError(f"{self.place(row)}: {reason}", type(self).__name__)

    def _numbers(self, given: Any, what: str) -> Floats:
        try:
            return np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"needs its {what} as numbers", type(self).__name__) from None

    def place(self, row: int | np.integer) -> str:
        """Where a row stands, for a message."""
        return f"index {row}" if self.lines is None else f"{self.name}, line {self.lines[int(row)]}"


@dataclass(frozen=True, eq=False)
class Events(Particles):
    """First-passage times: when each particle left, and where.

    Attributes:
        times: Since the release.
        exits: The boundary by which each left. "none" or None marks a particle that was still
            inside at its time. Without `exits`, all left, by any boundary.
        set, name, skipped: As for `Curve`.
        lines: The line of each row in the file `name`, for messages.
    """

    exits: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.exits is not None:
            if np.shape(self.exits) != self.times.shape:
                raise InputError("needs as many exits as times", "Events")
            _settle(self, exits=np.array([str(name).strip() for name in self.exits]))

    @functools.cached_property
    def _groups(self) -> dict[str, Any]:
        exits: Any = np.char.lower(self.exits) if self.exits is not None else np.zeros(0)
        return {name: exits == name for name in set(exits.tolist())}

    def left_by(self, boundary: str) -> Any:
        """Which rows name this exit, in any letter case."""
        return self._groups.get(boundary.lower(), np.zeros(len(self.times), bool))

    @property
    def is_censored(self) -> Any:
        return self.left_by(STILL_INSIDE)


@dataclass(frozen=True, eq=False)
class Positions(Particles):
    """Where particles were seen. Each is seen once: steps along a track are not independent.

    Attributes:
        times: Since the release.
        points: A row of coordinates for each particle.
        set, name, skipped, lines: As for `Events`.
    """

    points: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        points = self._numbers(self.points, "points")
        if points.ndim not in (1, 2) or len(points) != len(self.times):
            raise InputError("needs a point for each time", "Positions")
        _settle(self, points=points.reshape(len(points), -1))
        for row in np.flatnonzero(~np.isfinite(self.points).all(axis=1))[:1]:
            raise InputError(f"{self.place(row)}: the position is not finite", "Positions")


DataSet = Curve | Events | Positions


def _settle(data: object, **fields: Any) -> None:
    for name, value in fields.items():
        object.__setattr__(data, name, value)
