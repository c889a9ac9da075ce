"""An experiment: the data sets that one solve predicts, and how each is read off its curves."""

from collections import UserDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import InputError, SolverError, suggestion
from ...expressions.formulas.formula import Formula
from ...expressions.tables import Table
from .coordinates import Values
from .data import STILL_INSIDE, Curve, DataSet, Events, Positions
from .forward import ForwardModel, Request

Columns = Mapping[str, Floats]
# No curve is asked to keep its relative accuracy below this share of its peak.
LOWEST_FLOOR = 1e-12
# A model beyond this, in units of σ, could not be squared.
HUGE = 1e100


@dataclass(frozen=True, eq=False)
class Setting:
    """The conditions under which some data were taken.

    Attributes:
        model: Solves the problem.
        uses: The free parameters on which the solve depends. The others appear only in formulas.
        numbers: From the parameters to all the numbers that a curve's formula may use.
        tables: The tables that it may call.
    """

    model: ForwardModel
    uses: Sequence[str]
    numbers: Callable[[Values], Mapping[str, Any]] = dict
    tables: Mapping[str, Table] = field(default_factory=dict)


class Experiment:
    """The data sets that one solve predicts.

    Args:
        data: By their places among all the fit's data sets. Positions come alone.
        keys: What messages call the data set at each place.
    """

    def __init__(
        self, data: Mapping[int, DataSet], keys: Sequence[str], setting: Setting, start: Values
    ) -> None:
        self.data, self.setting, self._keys = data, setting, keys
        known, self.exits = setting.model.columns, setting.model.exits
        needs = [self._columns_for(place, known, start) for place in data]
        columns = [name for name in known if any(name in need for need in needs)] or ["mass"]
        floor = max(min(map(_floor, data.values())), LOWEST_FLOOR)
        first = next(iter(data.values()))
        if isinstance(first, Positions):
            self.request = Request(first.times, columns, floor, first.points)
        else:
            # Exits count per unit of the mass at the start.
            times = [np.append(d.times, [0.0] * isinstance(d, Events)) for d in data.values()]
            self.request = Request(np.unique(np.concatenate(times)), columns, floor)
            self._rows = {k: self.request.times.searchsorted(d.times) for k, d in data.items()}
        if self.request.times.max() == 0:
            raise InputError("needs a time after 0", "fit.data")

    def _columns_for(self, place: int, known: list[str], start: Values) -> set[str]:
        data = self.data[place]
        if isinstance(data, Positions):
            if (given := data.points.shape[1]) != self.setting.model.dimension:
                reason = f"has {given} coordinates, but the mesh has {self.setting.model.dimension}"
                raise InputError(reason, f"{self._keys[place]}.position")
            return {"mass"}
        if isinstance(data, Events):
            self._check_exits(data, self._keys[place])
            return {"mass", *(f"rate_{name}" for name in self.exits)}
        if isinstance(data.model, str):
            return self._formula(place, data.model, self.setting.numbers(start), known).fields
        # A trial call shows which columns a function needs.
        ones = dict.fromkeys(known, np.ones(len(data.times)))
        trial = _Recording({**self.setting.numbers(start), **ones, "t": data.times})
        try:
            with np.errstate(all="ignore"):
                data.model(trial)
        except (ArithmeticError, ValueError, IndexError, TypeError):
            return set(known)
        return trial.read & set(known) or set(known)

    def _check_exits(self, events: Events, key: str) -> None:
        if not self.exits:
            raise InputError("needs a boundary by which particles can leave", key)
        if events.exits is not None:
            is_known = np.any(
                [events.left_by(name) for name in (*self.exits, STILL_INSIDE)], axis=0
            )
            for row in np.flatnonzero(~is_known)[:1]:
                name = str(events.exits[row])
                hint = suggestion(name, [*self.exits, STILL_INSIDE])
                reason = f"'{name[:40]}' is no boundary by which a particle can leave. {hint}"
                raise InputError(f"{events.place(row)}: {reason}", key)

    def _formula(
        self, place: int, text: str, numbers: Mapping[str, Any], columns: Sequence[str]
    ) -> Formula:
        key = f"{self._keys[place]}.model"
        return Formula(text, key, numbers, "t", self.setting.tables, sorted(columns))

    def predict(self, values: Values, columns: Columns) -> dict[int, Floats]:
        """Each curve's model, and each particle's probability density."""
        models = {}
        for place, data in self.data.items():
            with np.errstate(all="ignore"):
                if isinstance(data, Curve):
                    models[place] = self._curve(place, data, values, columns)
                elif isinstance(data, Events):
                    models[place] = self._events(place, data, columns)
                else:
                    models[place] = columns["density"] / columns["mass"]
        return models

    def _curve(self, place: int, curve: Curve, values: Values, columns: Columns) -> Floats:
        rows, key, numbers = self._rows[place], self._keys[place], self.setting.numbers(values)
        own = {name: column[rows] for name, column in columns.items()} | {"t": curve.times}
        if isinstance(curve.model, str):
            model = self._formula(place, curve.model, numbers, list(columns)).on_arrays(own)
        else:
            model = np.asarray(curve.model({**numbers, **own}), dtype=float)
        if np.shape(model) not in ((), rows.shape):
            raise InputError(f"must give {len(rows)} numbers, one for each time", f"{key}.model")
        model = np.broadcast_to(model, rows.shape)
        for t in curve.times[~(abs(model) / curve.sigma < HUGE)][:1]:
            raise SolverError(f"{key}.model is not finite at t = {t:g}")
        return model

    def _events(self, place: int, events: Events, columns: Columns) -> Floats:
        rows, released = self._rows[place], columns["mass"][0]
        if not released > 0:
            raise InputError("needs a problem that starts with some mass", self._keys[place])
        rates = {name: columns[f"rate_{name}"][rows] for name in self.exits}
        if events.exits is None:
            return np.sum(list(rates.values()), axis=0) / released
        chosen = [events.left_by(name) for name in (*rates, STILL_INSIDE)]
        return np.select(chosen, [*rates.values(), columns["mass"][rows]]) / released


class _Recording(UserDict[str, Any]):
    """A dictionary that notes which of its entries are read."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        super().__init__(entries)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)


def _floor(data: DataSet) -> float:
    """The share of its peak down to which the data see a curve's relative error."""
    if isinstance(data, Curve):
        uncertainties = data.sigma * (data.values if data.scale == "log" else 1)
        return float(uncertainties.min() / uncertainties.max())
    # The rarest of n particles lies where the density is about 1/n of its usual value. In time,
    # the density also falls at least as fast as 1/t.
    span = np.quantile(data.times, 0.1) / data.times.max() if isinstance(data, Events) else 1
    return float(span / len(data.times))


def experiments_of(
    data: Sequence[DataSet],
    setting_for: Callable[[Mapping[str, Any], Values], Setting],
    start: Values,
) -> list[Experiment]:
    """Data sets with the same `set` share their solves."""
    tables = {Curve: "data", Events: "events", Positions: "positions"}
    kinds = [next(name for kind, name in tables.items() if isinstance(d, kind)) for d in data]
    keys = [f"fit.{kind}[{kinds[: k + 1].count(kind)}]" for k, kind in enumerate(kinds)]
    groups: list[dict[int, DataSet]] = []
    for place, one in enumerate(data):
        group = next((g for g in groups if _is_alike(data[min(g)], one)), None)
        if group is None:
            groups.append(group := {})
        group[place] = one
    return [
        Experiment(group, keys, setting_for(data[min(group)].set, start), start) for group in groups
    ]


def _is_alike(a: DataSet, b: DataSet) -> bool:
    if isinstance(a, Positions) or isinstance(b, Positions) or a.set.keys() != b.set.keys():
        return False
    plain = int | float | str | list | dict
    return all(v is b.set[k] or (isinstance(v, plain) and v == b.set[k]) for k, v in a.set.items())
