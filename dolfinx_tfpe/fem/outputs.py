"""Columns of `observables.csv` as functions of a few linear functionals of u and w."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats

Column = Callable[[Floats, Floats, Floats], Floats]
"""Makes a column from the times, and from the values of `on_u` and of `on_w` at them."""


@dataclass(frozen=True, eq=False)
class Outputs:
    """The outputs y = f(t, on_u · u, on_w · w), where f needs nothing of the mesh.

    In a basis V, the rows become `on_u @ V.T` and `on_w @ V.T`, and f stays as it is.

    Attributes:
        names: The columns.
        on_u, on_w: A row for each functional, on this rank's unknowns. Either may have none.
    """

    names: Sequence[str]
    on_u: Floats
    on_w: Floats
    _columns: Sequence[Column]

    def columns(self, times: Floats, of_u: Floats, of_w: Floats) -> Floats:
        """With shape (times, names), from the rows' values summed over the ranks.

        `of_u` and `of_w` have a row for each time. Without mass, means and variances are NaN.
        """
        table = np.empty((len(times), len(self.names)))
        with np.errstate(divide="ignore", invalid="ignore"):
            for place, column in enumerate(self._columns):
                table[:, place] = column(times, of_u, of_w)
        return table


def value_column(row: int) -> Column:
    """The value of one row of `on_u`."""
    return lambda times, of_u, of_w: of_u[:, row]


def spread_column(centre: float, mass: int, first: int, second: int | None = None) -> Column:
    """The mean from these rows of moments about the centre, or with the `second` the variance."""

    def column(times: Floats, of_u: Floats, of_w: Floats) -> Floats:
        shift = of_u[:, first] / of_u[:, mass]
        return centre + shift if second is None else of_u[:, second] / of_u[:, mass] - shift**2

    return column
