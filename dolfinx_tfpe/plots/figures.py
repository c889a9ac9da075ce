"""What all pictures share. Matplotlib is used without pyplot, so no screen is involved.

Its automatic layout and its typesetting of mathematics take longer than a small run does, so
a run's panels have fixed margins and plain text.
"""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context, rcParamsDefault
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ..arrays import Floats
from ..files.folder import replacing

_STYLE = {
    "font.size": 13,
    "lines.linewidth": 2,
    "text.parse_math": True,
    "axes.titley": 1.0,
    "axes.formatter.limits": (-3, 5),
    "legend.frameon": False,
}
_NOTEBOOK_DPI = 70
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class PanelLayout:
    """Panels of one size, in rows. Lengths are in inches, and margins are around each panel."""

    count: int
    across: int
    width: float
    height: float
    left: float = 1.0
    right: float = 0.3
    below: float = 0.7
    above: float = 0.5

    @property
    def size(self) -> tuple[float, float]:
        down = math.ceil(self.count / self.across)
        wide, high = self.left + self.width + self.right, self.below + self.height + self.above
        return wide * self.across, high * down

    def panel(self, figure: Figure, place: int, proportion: float = 0, **options: Any) -> Any:
        """The axes at this place. Given a proportion of height to width, they shrink to it."""
        (wide, high), (row, column) = self.size, divmod(place, self.across)
        x = column * wide / self.across + self.left
        y = high - row * (self.below + self.height + self.above) - self.above - self.height
        width = min(self.width, self.height / proportion) if proportion else self.width
        height = width * proportion or self.height
        x, y = x + (self.width - width) / 2, y + (self.height - height) / 2
        return panel(figure, (x, y, width, height), **options)


def panel(figure: Figure, inches: tuple[float, float, float, float], **options: Any) -> Any:
    """Axes with this left and lower edge, width and height."""
    return figure.add_axes(np.divide(inches, np.tile(figure.get_size_inches(), 2)), **options)


class Picture(Figure):
    """A Matplotlib figure that a notebook shows even if pyplot has not been used."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=_NOTEBOOK_DPI)
        return content.getvalue()


@contextmanager
def drawing(
    path: Path | None, size: tuple[float, float] = (0, 0), **options: Any
) -> Iterator[Figure]:
    """A figure in our style. With a path, it is saved at the end of the block."""
    defaults: Any = {key: rcParamsDefault[key] for key in rcParamsDefault if key != "backend"}
    with rc_context(defaults | _STYLE), warnings.catch_warnings():
        # A name in a script that the font lacks is no fault of the run.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Picture(figsize=size, dpi=120, **options)
        yield figure
        if path is not None:
            with replacing(path) as file:
                figure.savefig(file, format="png", pil_kwargs={"compress_level": 3})


def make_room(figure: Figure, size: tuple[float, float]) -> None:
    """Add so many inches at the bottom of a figure. Its panels move up, and keep their sizes."""
    old = np.array(figure.get_size_inches())
    new = np.array([max(old[0], size[0]), old[1] + size[1]])
    figure.set_size_inches(*new)
    for axes in figure.axes:
        inches = np.tile(old, 2) * axes.get_position(original=True).bounds + [0, size[1], 0, 0]
        axes.set_position(inches / np.tile(new, 2))


def plain(name: str, longest: int = 32) -> str:
    """A user's name as a label, which Matplotlib will not read as mathematics."""
    name = "".join(letter for letter in name if letter.isprintable())
    return (name if len(name) <= longest else f"{name[: longest - 1]}…").replace("$", r"\$")


def name_axes(axes: Any, x: str, y: str = "") -> None:
    axes.set_xlabel(x, style="italic")
    axes.set_ylabel(y, style="italic")
    axes.xaxis.set_label_coords(0.5, -0.38 / _inches(axes)[1])
    if not y:
        axes.yaxis.set_label_coords(0, 0.5)


def _inches(axes: Any) -> Floats:
    return np.array(axes.get_position(original=True).size * axes.figure.get_size_inches())


def logarithmic(axes: Any, letter: str, low: float, high: float) -> None:
    getattr(axes, f"set_{letter}scale")("log", nonpositive="mask")
    axes.set(**{f"{letter}lim": (low, high)})
    axis = getattr(axes, f"{letter}axis")
    axis.set_minor_locator(NullLocator())
    if high < 100 * low:
        is_short = high < 5 * low
        axis.set_major_locator(MaxNLocator(4) if is_short else LogLocator(subs=(1, 3)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{_rounded(value):g}"))
    else:
        axis.set_major_locator(LogLocator(numticks=7))
        axis.set_major_formatter(FuncFormatter(_power_of_ten))


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _power_of_ten(value: float, _: object) -> str:
    return "10" + str(round(math.log10(value))).translate(_SUPERSCRIPTS)


def colours(values: Floats, percentile: float = 100) -> dict[str, Any]:
    """The colour map and its limits. It diverges only if the values really change sign."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    # The singular peak of a point release would leave the rest of a picture dark.
    if finite.size and 0.1 * high < (capped := np.percentile(finite, percentile)) < 0.8 * high:
        high = capped
    if low < -0.3 * abs(high):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": 0.0, "vmax": high or 1.0}


def colour_bar(axes: Any, shown: Any, title: str, extend: str = "neither") -> None:
    """Add a colour bar to the right of a panel."""
    width = _inches(axes)[0]
    box = axes.get_position(original=True)
    scale = box.width / width
    bar = axes.figure.add_axes((box.x1 + 0.12 * scale, box.y0, 0.16 * scale, box.height))
    bar.set_title(title, style="italic", fontsize=13, pad=6 if extend == "neither" else 16)
    low, high = shown.get_clim()
    ticks = np.array(MaxNLocator(5, steps=[1, 2, 5]).tick_values(low, high))
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    axes.figure.colorbar(shown, cax=bar, extend=extend, ticks=ticks, format="%.3g")
    bar.yaxis.set_label_coords(1, 0.5)
