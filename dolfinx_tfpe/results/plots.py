"""The PNG files. Matplotlib is used without pyplot, so no screen or global state is involved."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..arrays import Floats
from ..files.folder import replacing
from .sampling import Picture

_STYLE: list[Any] = ["default", {"font.size": 13, "lines.linewidth": 2, "text.parse_math": True}]
Columns = dict[str, Floats]


def log_start(columns: Columns, saved: Sequence[float] | None) -> float | None:
    """Where a logarithmic time axis should start, or None if a linear one serves."""
    t = columns["t"]
    wanted = [time for time in saved or () if time > 0]
    if wanted and wanted[0] <= 1e-3 * t[-1]:
        return max(wanted[0] / 10, t[1])
    starts, is_early = [], False
    spread = np.sqrt(abs(np.nan_to_num(columns["var_x"]))).max()
    for name, values in columns.items():
        if name.startswith(("mass", "mean_", "var_")) and len(t) > 2:
            travelled = np.cumsum(abs(np.diff(np.nan_to_num(values))))
            if travelled[-1] > 1e-3 * (spread if name.startswith("mean_") else abs(values[-1])):
                is_early |= np.interp(t[-1] / 50, t[1:], travelled, left=0) > 0.6 * travelled[-1]
                starts.append(t[1:][np.searchsorted(travelled, 0.005 * travelled[-1])])
    return max(min(starts), 1e-16 * t[-1]) if is_early else None


def _save(figure: Figure, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=150)


def _plain(name: str) -> str:
    """A name from a user's file must not be read as mathematics."""
    return "".join(letter for letter in name if letter.isprintable()).replace("$", r"\$")


def _colours(values: Floats, percentile: float = 100) -> dict[str, Any]:
    """A diverging map only for a solution that really changes sign."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    # The singular peak of a point release would leave the rest of a picture dark.
    if finite.size and 0.1 * high < (capped := np.percentile(finite, percentile)) < 0.8 * high:
        high = capped
    if low < -0.3 * abs(high):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": 0.0, "vmax": high or 1.0}


def plot_observables(path: Path, columns: Columns, start: float | None) -> None:
    panels: dict[str, dict[str, Floats]] = {}
    titles = {
        "mean": "mean",
        "var": "variance",
        "probe": "density at probes",
        "outflow": "mass that has left",
        "rate": "rate of leaving",
    }
    noise = 1e-9 * abs(columns["mass"]).max()
    for name, values in columns.items():
        kind, _, label = name.partition("_")
        unused = (
            kind in ("outflow", "rate")
            and abs(columns.get(f"outflow_{label}", values)).max() <= noise
        )
        if name not in ("t", "min") and not unused:
            title = titles.get(kind, name) if label else name
            panels.setdefault("L2 error" if name == "error_l2" else title, {})[label] = values
    across = min(len(panels), 2 if len(panels) == 4 else 3)
    down = math.ceil(len(panels) / across)
    t = columns["t"]
    shown = t >= (start or 0)
    with style.context(_STYLE):
        figure = Figure(figsize=(4.6 * across, 3.5 * down + 0.2), layout="constrained")
        for place, (title, curves) in enumerate(panels.items(), start=1):
            axes = figure.add_subplot(down, across, place, title=_plain(title), xlabel="$t$")
            rows = shown
            if title == titles["rate"]:
                # Until mass has really begun to leave, the rates are those of ripples.
                gone = np.sum([abs(columns[f"outflow_{label}"]) for label in curves], axis=0)
                rows = shown & (gone >= 1e-4 * gone.max()) & (t > (0 if start else 1e-3 * t[-1]))
            lines = [axes.plot(t[rows], values[rows])[0] for values in curves.values()]
            if len(curves) > 1 or title in (titles["outflow"], titles["rate"]):
                axes.legend(lines, [f" {_plain(label)}" for label in curves], frameon=False)
            axes.grid(alpha=0.3)
            if start:
                axes.set_xscale("log")
            _scale_values(
                axes, np.array([values[rows] for values in curves.values()]), title, start
            )
        _save(figure, path)


def _scale_values(axes: Any, values: Floats, title: str, start: float | None) -> None:
    values = values[np.isfinite(values)]
    if not values.size:
        return
    low, high = values.min(), values.max()
    if high - low < 1e-4 * abs(high):
        axes.set_ylim(sorted([0, 1.2 * high]))
    elif start and title != "mass that has left" and high > 0 and low > -1e-3 * high:
        least = values[values > 0].min()
        if least < 1e-2 * high:
            axes.set_yscale("log", nonpositive="mask")
            axes.set_ylim(max(least / 2, 1e-16 * high), 2 * high)


def plot_strip(path: Path, x: Floats, rows: Floats, columns: Columns, start: float | None) -> None:
    """Contours over space and time with the mean, and some profiles beside them."""
    if start and (rows[:, 1] >= start).sum() > 1:
        rows = rows[rows[:, 1] >= start]
    t, u = rows[:, 1], rows[:, 2:]
    position = np.log(t) if start and t[0] > 0 else t
    # The first instants of a point release would take up the whole colour scale.
    marks = position[0] + np.array([0.03, 0.1, 0.3, 0.6, 1]) * np.ptp(position)
    chosen = np.unique(np.searchsorted(position, marks).clip(max=len(t) - 1))
    colours = _colours(u[chosen[0] :])
    peaks = abs(u).max(axis=1, keepdims=True)
    fades = bool(start) and 0 < peaks[-1, 0] < 0.1 * peaks[chosen[0], 0]
    with style.context(_STYLE):
        figure = Figure(figsize=(12.8, 5.4), layout="constrained")
        left, right = figure.subplots(1, 2, sharey=True, width_ratios=(3, 1))
        if fades:
            u = u / np.maximum(peaks, 1e-300)
            colours = _colours(u)
        levels = np.linspace(colours["vmin"], colours["vmax"], 21)
        filled = left.contourf(t, x, u.T, levels, cmap=colours["cmap"], extend="both")
        label = r"$u\,/\,\max_x |u|$" if fades else "$u$"
        ticks = np.array(MaxNLocator(7, steps=[1, 2, 5]).tick_values(levels[0], levels[-1]))
        ticks = ticks[(levels[0] <= ticks) & (ticks <= levels[-1])]
        figure.colorbar(filled, ax=left, label=label, ticks=ticks, pad=0.02)
        line = "w" if colours["cmap"] == "viridis" else "k"
        left.plot(columns["t"], columns["mean_x"], "--", color=line, label="mean")
        left.legend(frameon=False, labelcolor=line, loc="upper right")
        left.set(xscale="log" if position is not t else "linear", xlim=(t[0], t[-1]))
        left.set(xlabel="$t$", ylabel="$x$", ylim=(x[0], x[-1]))
        for row in chosen:
            right.plot(u[row], x, label=f"$t$ = {t[row]:.3g}")
        right.set_xlabel(label)
        right.legend(frameon=False, fontsize=11)
        _save(figure, path)


def plot_pictures(path: Path, rows: list[list[Picture]]) -> None:
    """Each has its own colour scale, since a density may fall by decades between them."""
    left, right, bottom, top = rows[0][0].extent
    shape = (top - bottom) / (right - left)
    height = 3.2 * np.clip(shape, 0.35, 1.5) + 0.9
    with style.context(_STYLE):
        figure = Figure(figsize=(5 * len(rows[0]), height * len(rows)), layout="constrained")
        figure.get_layout_engine().set(w_pad=0.2)  # type: ignore[union-attr, call-arg]
        grid = figure.subplots(len(rows), len(rows[0]), squeeze=False)
        for axes in grid.flat:
            axes.set_visible(False)
        for row, places in zip(rows, grid):
            for picture, axes in zip(row, places):
                colours = _colours(picture.values, percentile=99.5)
                image = axes.imshow(
                    picture.values,
                    origin="lower",
                    extent=picture.extent,
                    aspect="equal" if 0.1 < shape < 10 else "auto",
                    **colours,
                )
                first, second = ("xyz"[axis] for axis in picture.axes)
                title = f"$t$ = {picture.t:.3g}" + (f",  {picture.cut}" if picture.cut else "")
                axes.set(visible=True, title=title, xlabel=f"${first}$", ylabel=f"${second}$")
                is_capped = np.any(picture.values > colours["vmax"])
                bar = axes.inset_axes((1.04, 0, 0.05, 1), title="$u$")
                figure.colorbar(
                    image, cax=bar, extend="max" if is_capped else "neither", format="%.3g"
                )
        _save(figure, path)
