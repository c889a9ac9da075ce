"""What the pictures of a fit are drawn from. Importing this does not load Matplotlib."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..arrays import Floats


class ConfidenceBand(NamedTuple):
    low: Floats
    high: Floats


class Distribution(NamedTuple):
    """Particles as a staircase, with `heights` between the `edges`, and the model as a line."""

    title: str
    x_label: str
    y_label: str
    edges: Floats
    heights: Floats
    x: Floats
    model: Floats


class Fitted(NamedTuple):
    """The part of a `FitResult` that is drawn."""

    curves: Sequence[Any]
    models: Sequence[Floats]
    distributions: Sequence[Distribution]
