"""The picture of a sweep."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ..arrays import Floats
from .figures import PanelLayout, drawing, logarithmic, plain
from .plots import log_start

MOST_PANELS = 12
MOST_LABELS = 16
# An axis is logarithmic if its positive values span this factor.
WIDE = 30.0
LEGEND_ROW = 0.32


def positive_range(values: Floats) -> tuple[float, float]:
    """The range of the positive values, with a margin."""
    low, high = values[values > 0].min(), values.max()
    margin = max((high / low) ** 0.05, 1.02)
    return low / margin, high * margin


def plot_sweep(path: Path | None, runs: Sequence[tuple[str, Mapping[str, Floats]]]) -> Figure:
    """A panel for each observable that says something, and a curve in it for each run."""
    names = list(dict.fromkeys(name for _, columns in runs for name in columns))
    names = [name for name in names if any(_is_telling(name, columns) for _, columns in runs)]
    # The user's own observables come first, and the boundaries' last.
    usual, late = ("mass", "mean_", "var_", "probe_"), ("outflow_", "rate_")
    names.sort(key=lambda name: name.startswith(usual) + 2 * name.startswith(late))
    names = names[:MOST_PANELS] or ["mass"]
    starts = [log_start(dict(columns), None) for _, columns in runs]
    start = max((t for t in starts if t), default=0.0) if 2 * starts.count(None) <= len(runs) else 0
    end = max(columns["t"][-1] for _, columns in runs)
    across = min(len(names), 2 if len(names) == 4 else 3)
    grid = PanelLayout(len(names), across, 3.5 if across > 1 else 7.0, 2.6)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(runs)))
    labelled = np.unique(np.linspace(0, len(runs) - 1, MOST_LABELS).round().astype(int))
    labels = [" " + plain(runs[number][0], 80) for number in labelled]
    wide, high = grid.size
    # A letter is about a tenth of an inch wide.
    legend_columns = max(1, int(wide / (0.11 * max(map(len, labels)) + 1)))
    legend_height = LEGEND_ROW * math.ceil(len(labels) / legend_columns) + 0.2
    with drawing(path, (wide, high + legend_height)) as figure:
        lines = {}
        for place, name in enumerate(names):
            axes, drawn = grid.panel(figure, place, title=plain(name), xlabel="t"), []
            for number, (_, columns) in enumerate(runs):
                if name in columns:
                    t = columns["t"]
                    rows = t >= (start or (t[-1] / 200 if name.startswith("rate_") else 0))
                    (lines[number],) = axes.plot(t[rows], columns[name][rows], c=colours[number])
                    drawn.append(columns[name][rows])
            values = np.concatenate(drawn)
            if start:
                logarithmic(axes, "x", start, end)
                if len(values) and 0 < WIDE * values.min() < values.max():
                    logarithmic(axes, "y", *positive_range(np.maximum(values, 1e-8 * values.max())))
        pairs = [(lines[n], label) for n, label in zip(labelled, labels) if n in lines]
        figure.legend(*zip(*pairs), loc="upper center", ncols=legend_columns)
    return figure


def _is_telling(name: str, columns: Mapping[str, Floats]) -> bool:
    """Whether a column changes by more than rounding, unlike the flow at a reflecting wall."""
    if name in ("t", "min") or name not in columns:
        return False
    if name.startswith("rate_"):
        name = name.replace("rate_", "outflow_", 1)
    values = columns.get(name, np.zeros(0))
    values = values[np.isfinite(values)]
    size = abs(values).max(initial=0)
    if name.startswith("outflow_"):
        size = max(size, abs(columns["mass"]).max())
    elif (variance := name.replace("mean_", "var_", 1)) != name and variance in columns:
        size = np.sqrt(abs(np.nan_to_num(columns[variance]))).max()
    return bool(values.size and np.ptp(values) > 1e-8 * size)
