"""Measured curves, and the experiments that they come from."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import InputError
from ...expressions.formulas.formula import Formula
from ...expressions.tables import Table
from ...model.problem import Problem
from .coordinates import Values


@dataclass(frozen=True, eq=False)
class Curve:
    """A measured curve, and what the model says it should be.

    Attributes:
        times, values: In any order, and times may repeat. Points with a NaN are skipped.
        model: A formula in the observables, the parameters and t, such as "scale * probe_0".
            Or a function that takes a dictionary of those.
        sigma: The uncertainty of each value, or one for all. Only their ratios matter.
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
        for name, column in zip(("times", "values", "sigma"), table[:, np.lexsort(table[::-1])]):
            object.__setattr__(self, name, column)
        object.__setattr__(self, "skipped", self.skipped + int((~is_whole).sum()))


@dataclass(frozen=True, eq=False)
class Experiment:
    """The curves that one run predicts.

    Attributes:
        curves: By their place among all the fit's curves.
        uses: The free parameters on which the run depends. The others appear only in models.
        pose: From the parameters to the problem, and the options of `solve`.
        numbers: From the parameters to all the numbers that a model may use.
        tables: The tables that it may call.
    """

    curves: Mapping[int, Curve]
    uses: Sequence[str]
    pose: Callable[[Values], tuple[Problem, dict[str, Any]]]
    numbers: Callable[[Values], Mapping[str, Any]]
    tables: Mapping[str, Table] = field(default_factory=dict)

    @functools.cached_property
    def times(self) -> Floats:
        return np.unique(np.concatenate([curve.times for curve in self.curves.values()]))

    def predict(self, values: Values, columns: Mapping[str, Floats]) -> dict[int, Floats]:
        """Each curve's model, from the observables at `times`."""
        numbers, models = self.numbers(values), {}
        for place, curve in self.curves.items():
            key, rows = f"fit.data[{place + 1}].model", columns["t"].searchsorted(curve.times)
            own = {name: column[rows] for name, column in columns.items()}
            with np.errstate(all="ignore"):
                if isinstance(curve.model, str):
                    fields = own.keys() - {"t"}
                    model = Formula(
                        curve.model, key, numbers, "t", self.tables, sorted(fields)
                    ).on_arrays(own)
                else:
                    model = np.asarray(curve.model({**numbers, **own}), dtype=float)
            if np.shape(model) not in ((), rows.shape):
                raise InputError(f"must give {len(rows)} numbers, one for each time", key)
            models[place] = np.broadcast_to(model, rows.shape)
        return models
