"""The pictures of fits and sweeps."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import LogFormatter

from ..arrays import Floats
from .figures import drawing, plain
from .plots import log_start

MOST_CURVES, MOST_PANELS, MOST_LABELS = 12, 12, 16
# An axis is logarithmic if its positive values span this factor.
WIDE = 30.0


def plot_fit(path: Path, curves: Sequence[Any], models: Sequence[Floats]) -> None:
    """A row for each curve: plain axes for its peak, logarithmic ones for its tail, residuals."""
    shown = list(zip(curves, models))[:MOST_CURVES]
    with drawing(path, (14, 3.8 * len(shown) + 0.2), layout="constrained") as figure:
        if len(curves) > len(shown):
            figure.suptitle(f"The first {len(shown)} of {len(curves)} curves")
        rows = figure.subplots(len(shown), 3, squeeze=False)
        for number, ((curve, model), (whole, tail, misfit)) in enumerate(zip(shown, rows), start=1):
            t, values, (t_label, label) = curve.times, curve.values, map(_short, curve.labels)
            size = 4.5 if len(t) < 200 else 2
            for axes in whole, tail:
                axes.plot(t, values, "o", color="0.25", mfc="none", ms=size, label="data")
                axes.plot(t, model, color="C3", label="model")
                axes.set(xlabel=t_label, ylabel=label)
            whole.set_title(_short(curve.name) or f"curve {number}")
            whole.legend(frameon=False)
            _logarithmic(tail, t, values)
            tail.set_title("on logarithmic axes")
            misfit.axhline(0, color="C3", linewidth=1)
            misfit.plot(t, (values - model) / curve.sigma, "o", color="0.25", ms=0.8 * size)
            misfit.set(title="residuals", xlabel=t_label, ylabel="(data − model) / σ")
            if t[-1] > WIDE * t[t > 0].min(initial=math.inf):
                misfit.set_xscale("log", nonpositive="mask")


def _logarithmic(axes: Any, t: Floats, values: Floats) -> None:
    """The data set the range, since a model may fall by hundreds of decades."""
    if (t > 0).any():
        axes.set_xscale("log", nonpositive="mask")
        axes.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    positive = values[(values > 0) & (t > 0)]
    if 2 * len(positive) > len(values):
        axes.set_yscale("log", nonpositive="mask")
        margin = max((positive.max() / positive.min()) ** 0.08, 1.02)
        axes.set_ylim(positive.min() / margin, positive.max() * margin)


def _short(name: str) -> str:
    return plain(name, 40)


def plot_sweep(path: Path, runs: Sequence[tuple[str, Mapping[str, Floats]]]) -> None:
    """A panel for each observable that says something, and a curve in it for each run."""
    names = list(dict.fromkeys(name for _, columns in runs for name in columns))
    names = [name for name in names if any(_is_telling(name, columns) for _, columns in runs)]
    # The user's own observables come first, and the boundaries' last.
    usual, late = ("mass", "mean_", "var_", "probe_"), ("outflow_", "rate_")
    names.sort(key=lambda name: name.startswith(usual) + 2 * name.startswith(late))
    names = names[:MOST_PANELS] or ["mass"]
    starts = [log_start(dict(columns), None) for _, columns in runs]
    start = max((t for t in starts if t), default=0.0) if 2 * starts.count(None) <= len(runs) else 0
    across = min(len(names), 2 if len(names) == 4 else 3)
    down = math.ceil(len(names) / across)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(runs)))
    labelled = np.unique(np.linspace(0, len(runs) - 1, MOST_LABELS).round().astype(int))
    size = 4.6 * max(across, 2), 3.5 * down + 0.3 * math.ceil(len(labelled) / 2) + 0.3
    with drawing(path, size, layout="constrained") as figure:
        lines = {}
        for place, name in enumerate(names, start=1):
            axes = figure.add_subplot(down, across, place, title=_short(name), xlabel="$t$")
            drawn = []
            for number, (_, columns) in enumerate(runs):
                if name in columns:
                    t = columns["t"]
                    rows = t >= (start or (t[-1] / 200 if name.startswith("rate_") else 0))
                    (lines[number],) = axes.plot(t[rows], columns[name][rows], c=colours[number])
                    drawn.append(columns[name][rows])
            values = np.concatenate(drawn)
            if start:
                axes.set_xscale("log")
                if len(values) and 0 < WIDE * values.min() < values.max():
                    axes.set(yscale="log", ylim=(max(values.min(), 1e-8 * values.max()) / 2, None))
        chosen = [number for number in labelled if number in lines]
        labels = [" " + plain(runs[number][0], 70) for number in chosen]
        place = "outside lower center"
        figure.legend([lines[n] for n in chosen], labels, loc=place, ncols=2, frameon=False)


def _is_telling(name: str, columns: Mapping[str, Floats]) -> bool:
    """Not what stays constant but for rounding, such as the flow through a reflecting wall."""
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
