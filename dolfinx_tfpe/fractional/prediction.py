"""A first guess at the stage values, which saves an iterative solver some of its iterations."""

import numpy as np

from ..arrays import Floats
from .collocation import Collocation
from .polynomials import lagrange_values

# So many of the latest stage values are extrapolated.
POINTS = 5


class Predictor:
    """A predictor that extrapolates the polynomial through the latest stage values."""

    def __init__(self, scheme: Collocation) -> None:
        self._nodes = scheme.nodes
        self._times: list[float] = []
        self._values: list[Floats] = []
        self._tried: tuple[float, float, Floats] | None = None

    def add(self, t: float, t_new: float, U: Floats) -> None:
        """A step that was tried. It counts once the next one starts at its end."""
        self._keep_if_accepted(t)
        self._tried = t, t_new, U

    def _keep_if_accepted(self, now: float) -> None:
        if self._tried is not None and self._tried[1] == now:
            t, t_new, U = self._tried
            self._times = [*self._times, *(t + (t_new - t) * self._nodes)][-POINTS:]
            self._values = [*self._values, *U][-POINTS:]
        self._tried = None

    def change(self, t: float, times: Floats) -> Floats | None:
        """u(times) less u(t). It may be far off, or not even finite."""
        self._keep_if_accepted(t)
        if len(self._times) < POINTS:
            return None
        with np.errstate(all="ignore"):
            weights = lagrange_values(np.array(self._times), times)
            weights[:, -1] -= 1
            return weights.dot(self._values)
