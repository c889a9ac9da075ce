"""Particles summed up for a picture: survival curves and histograms, beside the model's."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import Error
from ...model.coordinates import volume_weight
from ...plots.fit_series import Distribution
from .data import Events, Positions
from .experiment import Columns, Experiment
from .forward import Request
from .objective import Objective

# A model's line has at most so many points.
LINE_POINTS = 200
MOST_EXITS = 5
# The model's density is summed over so many of the measured times.
MOST_TIMES = 8
# By dimension, the points along each axis of the grid for that density. Two make a bin.
GRID_POINTS = {1: 60, 2: 40, 3: 16}


def distributions(objective: Objective, z: Floats) -> list[Distribution]:
    values, resolution = objective.coordinates.values(z), objective.resolution
    found: list[Distribution] = []
    for experiment, prediction in zip(
        objective.experiments, objective.evaluations([values], resolution)[0]
    ):
        for data in experiment.data.values():
            if len(data.times) < 2 or isinstance(prediction, Error):
                continue
            if isinstance(data, Events):
                found += _of_events(data, experiment, prediction.columns)
            elif isinstance(data, Positions):
                grid, model = _grid_for(data, experiment.request), experiment.setting.model
                solve = functools.partial(model, grid.request, values)
                (on_grid,) = objective.evaluations.ensemble.map(solve, [resolution])
                columns = None if isinstance(on_grid, Error) else on_grid.columns
                found += grid.histograms(columns, model.coordinates)
    return found


def kaplan_meier(events: Events) -> tuple[Any, Floats]:
    """The order of the particles in time, and the estimated survival just after each."""
    order = np.lexsort([events.is_censored, events.times])
    return order, np.cumprod(1 - ~events.is_censored[order] / np.arange(len(order), 0, -1))


def _of_events(events: Events, experiment: Experiment, columns: Columns) -> Iterator[Distribution]:
    order, survival = kaplan_meier(events)
    times, t, released = events.times[order], experiment.request.times, columns["mass"][0]
    rows = np.unique(t.searchsorted(np.geomspace(times[0], times[-1], LINE_POINTS) * (1 - 1e-12)))
    title = events.name or "events"
    mass = columns["mass"][rows] / released
    yield Distribution(title, "t", "survival", times, survival[:-1], t[rows], mass)

    shares = -np.diff(survival, prepend=1.0)
    rates = {name: columns[f"rate_{name}"][rows] / released for name in experiment.exits}
    exits = {"": (np.ones(len(times), bool), np.sum(list(rates.values()), axis=0))}
    if events.exits is not None:
        exits = {f" by {name}": (events.left_by(name)[order], rates[name]) for name in rates}
    seen = [(name, *pair) for name, pair in exits.items() if pair[0].any()]
    for name, is_own, rate in seen[:MOST_EXITS] if times[-1] > times[0] else ():
        edges = np.geomspace(times[0], times[-1], int(np.clip(is_own.sum() ** 0.5, 4, 30)) + 1)
        heights = np.histogram(times[is_own], edges, weights=shares[is_own])[0] / np.diff(edges)
        yield Distribution(f"exits{name}", "t", "density", edges, heights, t[rows], rate)


class _SamplePoints:
    """Points that fill the box around the positions, at times that stand for theirs."""

    def __init__(self, positions: Positions, fitted: Request) -> None:
        self._positions, points = positions, positions.points
        times, counts = np.unique(positions.times, return_counts=True)
        if len(times) > MOST_TIMES:
            times = np.quantile(positions.times, (np.arange(MOST_TIMES) + 0.5) / MOST_TIMES)
            counts = np.ones(MOST_TIMES, int)
        count = GRID_POINTS[points.shape[1]]
        self._edges = np.linspace(points.min(axis=0), points.max(axis=0), count + 1).T
        middles = (self._edges[:, 1:] + self._edges[:, :-1]) / 2
        table = np.array(list(itertools.product(times, *middles)))
        self._weights = np.repeat(counts, len(table) // len(times))
        self._points = table[:, 1:]
        self.request = Request(table[:, 0], ["mass"], 1.0, self._points, fitted)

    def histograms(self, columns: Columns | None, coordinates: str) -> Iterator[Distribution]:
        """Along each axis, with all times pooled. On a surface the grid misses the mesh."""
        weights = self._weights * volume_weight(coordinates, self._points[:, 0])
        weights = weights * np.nan_to_num(columns["density"] / columns["mass"] if columns else 0)
        title = self._positions.name or "positions"
        for axis, edges in enumerate(self._edges):
            if edges[-1] > edges[0]:
                seen, bins = np.histogram(self._positions.points[:, axis], edges[::2], density=True)
                with np.errstate(invalid="ignore"):
                    model, _ = np.histogram(
                        self._points[:, axis], edges, weights=weights, density=True
                    )
                middles = (edges[1:] + edges[:-1]) / 2
                yield Distribution(title, "xyz"[axis], "density", bins, seen, middles, model)


# The forward model knows a request again by its identity.
_grid_for = functools.lru_cache(maxsize=8)(_SamplePoints)
