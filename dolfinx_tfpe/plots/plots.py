"""The pictures of a run: its observables, and its solution."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from ..arrays import Floats
from ..model.coordinates import volume_weight
from .figures import (
    PanelLayout,
    colour_bar,
    colours,
    logarithmic,
    make_room,
    name_axes,
    panel,
    plain,
)
from .sampling import View, peak, profile, views

Columns = dict[str, Floats]
_TITLES = {
    "mean": "mean",
    "var": "variance",
    "probe": "density at probes",
    "outflow": "mass that has left",
    "rate": "rate of leaving",
    "error": "L2 error",
}
# With more, a picture could not be read.
_MOST_PANELS = 36
# There are ten colours for curves.
_MOST_NAMED_CURVES = 10
# Along the longer side of an image.
PIXELS = 384
# A profile has about so many points, or more if its cells need them.
_PROFILE_POINTS = 800
# Times that span more than this factor get a logarithmic axis.
_MANY_DECADES = 300
# Fewer points than this are marked on their curve.
_FEW_POINTS = 30
# A wall that passes less than this share of the mass passes only rounding errors.
_CLOSED = 1e-9
# The share of a surface's brightness that depends on how it faces the lamp.
_SHADING = 0.35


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


def draw_observables(
    figure: Any, columns: Columns, start: float | None, errors: Columns | None = None
) -> None:
    """Curves over time. Columns of a kind share a panel, and a user's own has one to itself."""
    panels: dict[tuple[str, str], Columns] = {}
    noise = _CLOSED * abs(np.nan_to_num(columns["mass"])).max()
    for name, values in columns.items():
        kind, _, label = name.partition("_")
        if not _is_built_in(name, columns):
            if name not in ("t", "min"):
                panels["", name] = {name: values}
        elif kind not in ("outflow", "rate") or (abs(columns[f"outflow_{label}"]) > noise).any():
            panels.setdefault((kind, _TITLES[kind]), {})[label] = values
    count, t = min(len(panels), _MOST_PANELS), columns["t"]
    grid = PanelLayout(
        count, 2 if count == 4 else min(count, max(3, math.isqrt(count))), 3.5, 2.4, 0.85
    )
    make_room(figure, grid.size)
    for place, ((kind, title), curves) in zip(range(count), panels.items()):
        axes, rows = grid.panel(figure, place, title=plain(title)), t >= (start or 0)
        if kind == "rate":
            # Until mass has really begun to leave, the rates are those of ripples.
            gone = np.nansum([abs(columns[f"outflow_{label}"]) for label in curves], axis=0)
            rows &= (gone >= 1e-4 * gone.max()) & (t > (0 if start else 1e-3 * t[-1]))
        lines = [axes.plot(t[rows], values[rows])[0] for values in curves.values()]
        needs_names = len(curves) > 1 or kind in ("outflow", "rate")
        if needs_names and len(curves) <= _MOST_NAMED_CURVES:
            axes.legend(lines, [f" {plain(label)}" for label in curves])
        axes.grid(alpha=0.3)
        name_axes(axes, "t")
        if start and start < t[-1]:
            logarithmic(axes, "x", start, t[-1])
        else:
            axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5]))
        shown = np.array([values[rows] for values in curves.values()])
        _scale_values(axes, shown, may_be_logarithmic=bool(start) and kind != "outflow")
        for label, line in zip(curves, lines):
            name = f"{kind}_{label}" if kind else label
            _show_uncertainty(axes, line, errors[name][rows] if errors else None)


def draw_curves(figure: Any, table: Columns, names: Sequence[str]) -> None:
    """Each of the columns that `[curves]` asks for in a panel, on logarithmic axes if they fit."""
    order, count = np.argsort(table["t"]), min(len(names), _MOST_PANELS)
    t, grid = table["t"][order], PanelLayout(count, min(count, 3), 3.8, 2.8, 0.85)
    is_logarithmic = t[0] > 0 and t[-1] > _MANY_DECADES * t[0]
    make_room(figure, grid.size)
    for place, name in zip(range(count), names):
        axes, values = grid.panel(figure, place, title=plain(name)), table[name][order]
        errors = table[f"{name}_error"][order]
        (line,) = axes.plot(t, values, marker="." if len(t) < _FEW_POINTS else "")
        axes.grid(alpha=0.3)
        name_axes(axes, "t")
        if is_logarithmic:
            logarithmic(axes, "x", t[0], t[-1])
        _scale_values(axes, values[abs(values) > errors], is_logarithmic)
        _show_uncertainty(axes, line, errors)


def _show_uncertainty(axes: Any, line: Any, errors: Floats | None) -> None:
    """A band of ± the error around a line, and a grey ground where it has no right digit."""
    t, values = line.get_data()
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    if errors is not None:
        band = values - errors, values + errors
        axes.fill_between(t, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    if (is_lost := np.isnan(values) & (t > 0)).any():
        whole_height = axes.get_xaxis_transform()
        axes.fill_between(t, 0, 1, where=is_lost, transform=whole_height, color="0.9", linewidth=0)


def _is_built_in(name: str, columns: Columns) -> bool:
    """Whether it is of a kind in `_TITLES`, and not a user's own with a name such as mean_age."""
    kind, _, wall = name.partition("_")
    if kind in ("outflow", "rate"):
        return {f"outflow_{wall}", f"rate_{wall}"} <= columns.keys()
    return bool(re.fullmatch(r"(mean|var)_[xyz]|probe_[0-9]+|error_l2", name))


def _scale_values(axes: Any, values: Floats, may_be_logarithmic: bool) -> None:
    values = values[np.isfinite(values)]
    if not values.any():
        return
    low, high = values.min(), values.max()
    if high - low < 1e-4 * abs(high):
        axes.set_ylim(sorted([0, 1.2 * high]))
    elif may_be_logarithmic and high > 0 and low > -1e-3 * high:
        least = values[values > 0].min()
        if least < 1e-2 * high:
            logarithmic(axes, "y", max(least / 2, 1e-16 * high), 2 * high)


def draw_strip(
    figure: Any, x: Floats, rows: Floats, columns: Columns, start: float | None, coordinates: str
) -> None:
    """Contours over space and time with the mean, and some profiles beside them.

    Along a radius, another panel shows where the mass is.
    """
    if start and (rows[:, 1] >= start).sum() > 1:
        rows = rows[rows[:, 1] >= start]
    t, u, is_radial = rows[:, 1], rows[:, 2:], coordinates != "cartesian"
    position = np.log(t) if start and t[0] > 0 else t
    # The first instants of a point release would take up the whole colour scale.
    marks = position[0] + np.array([0.03, 0.1, 0.3, 0.6, 1]) * np.ptp(position)
    chosen = np.unique(np.searchsorted(position, marks).clip(max=len(t) - 1))
    peaks, label, scale = abs(u).max(axis=1, keepdims=True), "u", colours(u[chosen[0] :])
    masses = volume_weight(coordinates, x) * u
    if start and 0 < peaks[-1, 0] < 0.1 * peaks[chosen[0], 0]:
        u, label = u / np.maximum(peaks, np.finfo(float).tiny), "u / max |u|"
        scale = colours(u)
    profiles = {label: u}
    if is_radial:
        profiles["mass per unit radius"] = masses
    make_room(figure, (9.8 + 3.1 * len(profiles), 5.4))
    left = panel(figure, (1.0, 0.7, 7.4, 4.25), xlim=(t[0], t[-1]), ylim=(x[0], x[-1]))
    levels = np.linspace(scale["vmin"], scale["vmax"], 21)
    # Rounding about zero would draw streaks along the lowest level.
    shown = np.maximum(u, levels[:2].mean()) if levels[0] == 0 else u
    filled = left.contourf(t, x, shown.T, levels, cmap=scale["cmap"], extend="both")
    colour_bar(left, filled, label, "both")
    line = "w" if scale["cmap"] == "viridis" else "k"
    left.plot(columns["t"], columns["mean_x"], "--", color=line, label="mean")
    left.legend(labelcolor=line, loc="upper right")
    if position is not t:
        logarithmic(left, "x", t[0], t[-1])
    name_axes(left, "t", "radius x" if is_radial else "x")
    for place, (name, values) in enumerate(profiles.items()):
        axes = panel(figure, (9.8 + 3.1 * place, 0.7, 2.8, 4.25), sharey=left)
        for row in chosen:
            axes.plot(values[row], x, label=f"t = {t[row]:.3g}")
        axes.tick_params(labelleft=False)
        axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5]))
        name_axes(axes, name)
    axes.legend(fontsize=11)


def sample_fields(fields: Mapping[float, Any], coordinates: str) -> Callable[[Any], None]:
    """Sample a field at some times, on all ranks together. The result draws it on a figure."""
    functions, times = list(fields.values()), list(fields)
    mesh, name = functions[0].function_space.mesh, functions[0].name
    if mesh.topology.dim == 1:
        lines = dict(zip(times, (profile(u, _PROFILE_POINTS) for u in functions)))
        axis = "x" if coordinates == "cartesian" else "radius x"
        return lambda figure: _draw_profiles(figure, lines, axis, name)
    seen = views(mesh, peak(functions[len(functions) // 2]), PIXELS, coordinates)
    images = [view.images(functions) for view in seen]
    label = f"|{name}|" if functions[0].ufl_shape else name
    return lambda figure: _draw_images(figure, seen, times, images, label)


def shown_times(
    times: Sequence[float], dimension: int, skipped: int = 0, power: float = 1
) -> list[float]:
    """As many of the times as a picture has room for, after the first `skipped`.

    A `power` above 1 favours the early ones.
    """
    most, times = {1: 8, 2: 6, 3: 3}[dimension], times[min(skipped, len(times) - 1) :]
    if len(times) <= most + 1:
        return list(times[-most:])
    places = np.rint(np.linspace(0, 1, most) ** power * (len(times) - 1)).astype(int)
    return [times[place] for place in np.unique(places)]


def _draw_profiles(
    figure: Any, lines: Mapping[float, tuple[Floats, Floats]], axis: str, name: str
) -> None:
    grid = PanelLayout(1, 1, 6.0, 3.4, right=2.0)
    make_room(figure, grid.size)
    axes = grid.panel(figure, 0)
    for (t, line), shade in zip(lines.items(), np.linspace(0, 0.85, len(lines))):
        axes.plot(*line, color=colormaps["viridis"](shade), label=f"t = {t:.3g}")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    name_axes(axes, axis, name)


def _draw_images(
    figure: Any, views: list[View], times: list[float], images: list[list[Floats]], name: str
) -> None:
    """`images` are by view, then time. Each time has its own colours: u may fall by decades."""
    count = len(views) * len(times)
    across = len(times) if len(views) == 2 else 2 if count == 4 else min(count, 3)
    grid = grid_for(views, count, across, 3.2)
    make_room(figure, grid.size)
    for when, t in enumerate(times):
        scale = colours(np.concatenate([its[when].ravel() for its in images]), percentile=99.5)
        shown = ScalarMappable(Normalize(scale["vmin"], scale["vmax"]), colormaps[scale["cmap"]])
        for which, (view, its) in enumerate(zip(views, images)):
            place = which * across + when if len(views) == 2 else when * len(views) + which
            title = f"t = {t:.3g}" + (f",  {view.title}" if view.title else "")
            axes = show(grid, figure, place, view, shown.to_rgba(its[when], bytes=True), title)
            colour_bar(axes, shown, name, "max" if (its[when] > scale["vmax"]).any() else "neither")


def _limits(view: View) -> Floats:
    return np.array([-view.extent[1], *view.extent[1:]]) if view.is_mirrored else view.extent


def _proportion(view: View) -> float:
    """A view's ratio of height to width. It is the true one, unless that would give a sliver."""
    left, right, bottom, top = _limits(view)
    true = (top - bottom) / (right - left)
    return true if 0.1 < true < 10 else float(np.clip(true, 0.35, 1.5))


def grid_for(views: list[View], count: int, across: int, width: float) -> PanelLayout:
    height = width * np.clip(max(map(_proportion, views)), 0.35, 1.5)
    return PanelLayout(
        count, across, width, height, left=1.0 if views[0].frame is None else 0.6, right=1.2
    )


def show(
    grid: PanelLayout, figure: Any, place: int, view: View, rgba: np.ndarray, title: str
) -> Any:
    axes = grid.panel(figure, place, _proportion(view), title=title)
    if view.is_mirrored:
        rgba = np.hstack([rgba[:, ::-1], rgba])
    if view.light is not None:
        rgba[..., :3] = rgba[..., :3] * (1 - _SHADING * (1 - np.nan_to_num(view.light)))[..., None]
    axes.imshow(rgba, origin="lower", extent=_limits(view), aspect="auto", interpolation="nearest")
    if view.frame is None:
        name_axes(axes, *view.names)
        axes.locator_params(nbins=4)
        return axes
    axes.set_axis_off()
    for letter, way in zip("xyz", view.frame[:2].T):
        line = {"arrowstyle": "-", "color": "grey", "shrinkA": 0, "shrinkB": 0}
        ends = {"xy": (0, 0), "xycoords": "axes fraction", "textcoords": "offset points"}
        axes.annotate(letter, xytext=30 * way, ha="center", va="center", arrowprops=line, **ends)
    return axes
