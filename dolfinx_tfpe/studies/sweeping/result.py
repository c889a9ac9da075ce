"""The result of a sweep, whether it has just been made or was read from its folder."""

import functools
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats
from ...errors import InputError
from ...notebook import html_summary
from ...storage.datasets import check_numbers, dataset, free_name
from ...storage.folder import Folder, Unreadable
from ...storage.run_folder import SUMMARY, RunFolder
from .cases import TABLE, Case, SweepRun, is_number, shown


class SweepResult(list[SweepRun]):
    """The runs of a sweep, as a list. `load(run.folder)` gives the fields of one.

    Attributes:
        missing: What a loaded sweep lacks, in words.
    """

    def __init__(self, runs: Iterable[SweepRun] = (), missing: Sequence[str] = ()) -> None:
        super().__init__(runs)
        self.missing = list(missing)

    def to_xarray(self, times: ArrayLike | None = None) -> Any:
        """An `xarray.Dataset` of the observables, along the varied keys and `t`.

        Each run has steps of its own. Between them, its values come from a monotone cubic
        (PCHIP), and `interpolated` is true. Where a run has no results, they are NaN. The
        runs' `curves` are `curves.NAME`, along `t_curves`, and are never interpolated.

        Args:
            times: By default, those of the run with the most steps, and every run's end.
        """
        t = self._longest_times() if times is None else _checked_times(times)
        labels = {key: _labels([run.values[key] for run in self]) for key in self[0].values}
        coords = {key: list(dict.fromkeys(its)) for key, its in labels.items()}
        shape = tuple(map(len, coords.values()))
        places = [tuple(coords[k].index(labels[k][n]) for k in labels) for n in range(len(self))]
        keys = tuple(coords)

        def gathered(tables: list[dict[str, Floats]], t: Floats) -> dict[str, Floats]:
            names = dict.fromkeys(name for table in tables for name in table if name != "t")
            check_numbers(math.prod(shape) * len(t) * len(names), "times")
            arrays = {name: np.full((*shape, len(t)), np.nan) for name in names}
            for place, table in zip(places, tables):
                for name in names.keys() & table.keys():
                    arrays[name][place] = _resampled(table["t"], table[name], t)
            return arrays

        observables = gathered([run.observables for run in self], t)
        interpolated = np.zeros((*shape, len(t)), dtype=bool)
        status, mesh_error = np.full(shape, "pending", dtype="U10"), np.full(shape, np.nan)
        for place, run in zip(places, self):
            status[place], mesh_error[place] = run.status, run.mesh_error
            if run.observables:
                interpolated[place] = ~np.isin(t, steps := run.observables["t"]) & (t < steps[-1])
        variables = {"status": (keys, status), "interpolated": ((*keys, "t"), interpolated)}
        if not np.isnan(mesh_error).all():
            variables["mesh_error"] = keys, mesh_error
        taken, axes = {*keys, *variables}, {"t": t}
        variables |= {free_name(k, taken): ((*keys, "t"), a) for k, a in observables.items()}
        if asked := [run.curves["t"] for run in self if run.curves]:
            axes["t_curves"] = functools.reduce(np.intersect1d, asked, np.unique(asked[0]))
            curves = gathered([run.curves for run in self], axes["t_curves"])
            variables |= {f"curves.{k}": ((*keys, "t_curves"), a) for k, a in curves.items()}
        return dataset(variables, coords | axes, {"missing": "\n".join(self.missing)})

    def _longest_times(self) -> Floats:
        grids = [run.observables["t"] for run in self if run.observables] or [np.zeros(0)]
        return functools.reduce(np.union1d, [grid[-1:] for grid in grids], max(grids, key=len))

    def plot(self) -> Any:
        """A Matplotlib figure like `sweep.png`."""
        from ...plots.study_plots import plot_sweep

        curves = [(run.label, run.observables) for run in self if run.observables]
        if not curves:
            raise InputError("no run of this sweep has results to plot")
        return plot_sweep(None, curves)

    def _repr_html_(self) -> str:
        rows = [[run.label, run.status, " ".join(run.messages)] for run in self]
        done = sum(run.status == "done" for run in self)
        return html_summary(f"Sweep with {done} of {len(self)} runs done", rows, self.missing)


def _checked_times(times: ArrayLike) -> Floats:
    try:
        return np.unique(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        raise InputError("must be a list of numbers", "times") from None


def _labels(values: list[Any]) -> list[Any]:
    """The values of one key as coordinates: numbers if all of them are, and otherwise text."""
    return values if all(map(is_number, values)) else [*map(shown, values)]


def _resampled(steps: Floats, values: Floats, t: Floats) -> Floats:
    """The values at `t`. They are NaN beyond the steps, and next to one without a value."""
    from scipy.interpolate import PchipInterpolator

    steps, first = np.unique(steps, return_index=True)
    values = values[first]
    found, is_known = np.full(len(t), np.nan), np.isfinite(values)
    if is_known.sum() > 1:
        with np.errstate(all="ignore"):
            found = PchipInterpolator(steps[is_known], values[is_known], extrapolate=False)(t)
        found[np.interp(t, steps, ~is_known) > 0] = np.nan
    is_step = np.isin(t, steps)
    found[is_step] = values[np.searchsorted(steps, t[is_step])]
    return found


def read_sweep(folder: Folder) -> SweepResult:
    """The runs that `sweep.csv` lists. Without that table, those that the folders' names give."""
    missing = []
    try:
        runs = [_listed_run(folder, row) for row in folder.read_table(TABLE)]
        if not runs:
            raise Unreadable(f"{folder.path / TABLE} lists no runs")
    except Unreadable as error:
        if not (runs := _named_runs(folder)):
            raise
        missing.append(f"{error}, so the varied values are taken from the names of the folders")
    for number, run in enumerate(runs):
        assert run.folder is not None
        own = RunFolder(run.folder, folder.comm)
        # A sweep that was killed has left its table as it was at the start.
        if run.status in ("done", "stopped") or (run.status == "pending" and own.has(SUMMARY)):
            result = own.read_result(with_fields=False)
            runs[number] = run.with_result(result)
            missing += [f"{run.label}: {lack}" for lack in result.missing]
        else:
            runs[number] = replace(run, folder=run.folder if own.has(".") else None)
            missing.append(
                ": ".join([f"the run with {run.label} has the status {run.status}", *run.messages])
            )
    return SweepResult(runs, missing)


def _listed_run(folder: Folder, row: dict[str, str]) -> SweepRun:
    name, headings = row.get("folder", ""), list(row)
    # The table may name only folders beside it.
    if "status" not in headings[1:] or not re.fullmatch(r"\w[\w=,+.-]*|[=,+][\w=,+.-]*", name):
        raise Unreadable(f"{folder.path / TABLE} is damaged")
    values = {key: _value(row[key]) for key in headings[: headings.index("status")]}
    messages = [row["message"]] if row.get("message") else []
    return SweepRun(values, row["status"], folder.path / name, messages=messages)


def _named_runs(folder: Folder) -> list[SweepRun]:
    def values(name: str) -> Case:
        parts = re.findall(r"([^=,]+)=(.*?)(?=,[^=,]+=|$)", name)
        return {key: _value(text) for key, text in parts}

    places = folder.read(".", lambda path: sorted(p.parent for p in path.glob(f"*=*/{SUMMARY}")))
    runs = [SweepRun(values(place.name), "pending", place) for place in places]
    return [run for run in runs if run.values and run.values.keys() == runs[0].values.keys()]


def _value(text: str) -> Any:
    """A number, or else the text."""
    for kind in int, float:
        with suppress(ValueError):
            return kind(text)
    return text
