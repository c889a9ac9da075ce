"""The pictures of fits: data against models, profiles, and posteriors."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..arrays import Floats
from .figures import PanelLayout, drawing, logarithmic, plain
from .fit_series import ConfidenceBand, Distribution, Fitted
from .study_plots import WIDE, positive_range

MOST_CURVES = 12
MOST_PARAMETERS = 8
LINES = ("C3-", "C0--", "C2-.", "C1:", "C4--", "C5-.")
Panels = Callable[..., Any]


def plot_fit(
    path: Path | None,
    fits: Mapping[str, Any],
    bands: Sequence[ConfidenceBand] = (),
    band_label: str = "",
) -> Figure:
    """A row for each curve, and a panel for each distribution of particles.

    Args:
        fits: Each like `Fitted`, by their labels. The residuals are those of the first.
        bands: Around the first one's curves, and then around its distributions.
    """
    grid = _grid(next(iter(fits.values())))
    with drawing(path, grid.size) as figure:
        _draw_fits(lambda place: grid.panel(figure, place), fits, bands, band_label)
    return figure


def _grid(fit: Fitted) -> PanelLayout:
    count = 3 * min(len(fit.curves), MOST_CURVES) + len(fit.distributions)
    return PanelLayout(max(count, 1), min(max(count, 1), 3), 3.5, 2.8, left=1.1)


def _draw_fits(
    panel: Panels, fits: Mapping[str, Any], bands: Sequence[ConfidenceBand], band_label: str
) -> None:
    first, places = next(iter(fits.values())), itertools.count()
    labels = [plain(label, 48) for label in fits][: len(LINES)]
    shades = iter([*bands, *[None] * (len(first.curves) + len(first.distributions))])

    def shade(axes: Any, x: Floats, band: ConfidenceBand | None) -> None:
        if band is not None:
            axes.fill_between(x, *band, color="C3", alpha=0.25, linewidth=0, label=band_label)

    for row, (curve, band) in enumerate(zip(first.curves, shades)):
        if row >= MOST_CURVES:
            continue
        whole, tail, misfit = (panel(next(places)) for _ in range(3))
        size = 4.5 if len(curve.times) < 200 else 2
        for axes in whole, tail:
            axes.plot(curve.times, curve.values, "o", c="0.25", mfc="none", ms=size, label="data")
            for label, fit, line in zip(labels, fits.values(), LINES):
                for own, model in zip(fit.curves, fit.models):
                    if np.array_equal(own.values, curve.values):
                        axes.plot(own.times, model, line, label=label)
            shade(axes, curve.times, band)
            axes.set(xlabel=plain(curve.labels[0]), ylabel=plain(curve.labels[1]))
        count = f" (of {len(first.curves)}, {MOST_CURVES} shown)"
        is_cut = row == 0 and len(first.curves) > MOST_CURVES
        whole.set_title((plain(curve.name) or f"curve {row + 1}") + count * is_cut)
        whole.legend(fontsize=10)
        _show_tail(tail, curve.times, curve.values)
        _draw_residuals(misfit, curve, first.models[row], 0.8 * size)
    for place, (shown, band) in enumerate(zip(first.distributions, shades)):
        axes = panel(next(places))
        axes.stairs(shown.heights, shown.edges, baseline=None, color="0.25", lw=1.5, label="data")
        for label, fit, line in zip(labels, fits.values(), LINES):
            for own in fit.distributions:
                if own.title == shown.title and np.array_equal(own.heights, shown.heights):
                    axes.plot(own.x, own.model, line, label=label)
        shade(axes, shown.x, band)
        _label_distribution(axes, shown)
        if place == 0:
            axes.legend(fontsize=10)


def _show_tail(axes: Any, t: Floats, values: Floats) -> None:
    """The data set the range, since a model may fall by hundreds of decades."""
    axes.set_title("on logarithmic axes")
    if (t > 0).any():
        logarithmic(axes, "x", *positive_range(t))
    if 2 * np.count_nonzero((values > 0) & (t > 0)) > len(values):
        logarithmic(axes, "y", *positive_range(values[t > 0]))


def _draw_residuals(axes: Any, curve: Any, model: Floats, size: float) -> None:
    t, formula = curve.times, "ln(data / model)" if curve.scale == "log" else "(data − model)"
    axes.axhline(0, color="C3", linewidth=1)
    axes.plot(t, curve.residuals(model), "o", color="0.25", ms=size)
    axes.set(title="residuals", xlabel=plain(curve.labels[0]), ylabel=f"{formula} / σ")
    if t[-1] > WIDE * t[t > 0].min(initial=math.inf):
        logarithmic(axes, "x", *positive_range(t))


def _label_distribution(axes: Any, shown: Distribution) -> None:
    axes.set(title=plain(shown.title), xlabel=shown.x_label, ylabel=shown.y_label)
    if shown.x_label == "t" and (shown.heights > 0).any():
        logarithmic(axes, "x", *positive_range(shown.edges))
        logarithmic(axes, "y", *positive_range(shown.heights))
    else:
        axes.set_ylim(bottom=0)


def plot_profiles(path: Path, result: Any) -> None:
    """Each profile, beside the parabola that the standard error stands for."""
    grid = PanelLayout(len(result.profiles), min(len(result.profiles), 3), 3.5, 2.8)
    with drawing(path, grid.size) as figure:
        for place, (name, profile) in enumerate(result.profiles.items()):
            axes = grid.panel(figure, place, xlabel=plain(name), ylabel="rise of −2 ln L")
            values = np.array(profile.values)
            is_wide = 0 < WIDE * values[0] < values[-1]
            x = (np.geomspace if is_wide else np.linspace)(values[0], values[-1], 200)
            parabola = ((x - result.values[name]) / result.stderr[name]) ** 2
            axes.plot(x, parabola, "C0--", linewidth=1, label="standard error")
            # The signed root of the rise is nearly straight, so the line is drawn through that.
            roots = np.sign(values - result.values[name]) * np.sqrt(np.maximum(profile.rises, 0))
            axes.plot(x, np.interp(x, values, roots) ** 2, "C3", label="profile")
            axes.plot(values, profile.rises, "C3o", ms=4)
            axes.axhline(profile.level, color="0.25", linewidth=1, label="95%")
            axes.set_ylim(min(profile.rises) - 0.2, 1.8 * profile.level)
            axes.xaxis.set_major_locator(MaxNLocator(4))
            if is_wide:
                logarithmic(axes, "x", *positive_range(values))
            if place == 0:
                axes.legend(fontsize=10, ncols=2, loc="upper center")


def plot_posterior(
    path: Path, samples: Mapping[str, Floats], fitted: Fitted, bands: Sequence[ConfidenceBand]
) -> None:
    """The marginals and the pairs, above the predictive band."""
    names, below = list(samples)[:MOST_PARAMETERS], _grid(fitted)
    side = min(3.0, max(below.size[0] / len(names) - 1.2, 1.6))
    corner = PanelLayout(
        len(names) ** 2, len(names), side, 0.75 * side, left=1.0, right=0.2, above=0.1
    )
    wide, high = max(corner.size[0], below.size[0]), corner.size[1] + below.size[1]
    with drawing(path, (wide, high)) as figure:
        for (column, x), (row, y) in itertools.combinations_with_replacement(enumerate(names), 2):
            axes = corner.panel(figure, row * len(names) + column, xlabel=plain(x))
            box = axes.get_position()
            axes.set_position(box.translated(0, below.size[1] / high))
            ranges = [tuple(np.quantile(samples[name], [0.001, 0.999])) for name in (x, y)]
            if row == column:
                axes.hist(samples[x], 30, range=ranges[0], color="C0")
                axes.set_yticks([])
            else:
                axes.hist2d(samples[x], samples[y], bins=25, range=ranges, cmap="Blues")
                axes.set_ylabel(plain(y))
                axes.yaxis.set_major_locator(MaxNLocator(3))
            axes.xaxis.set_major_locator(MaxNLocator(3))
        _draw_fits(
            lambda place: below.panel(figure, place), {"median": fitted}, bands, "95% predictive"
        )
