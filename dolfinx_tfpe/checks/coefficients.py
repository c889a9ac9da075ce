"""Checks that the coefficients make sense, and that the mesh is fine enough for them."""

import math
from collections.abc import Callable

from mpi4py import MPI

import basix
import numpy as np
import ufl

from ..fem.discretisation import Discretisation
from ..meshes.geometry import cell_sizes, owned_cells
from ..model.boundaries import Inflow, Value
from ..parallel import total
from ..symbolic.compiling import compile_expression
from ..symbolic.symbols import is_steady

CLEARLY_NEGATIVE = 0.01
_BATCH = 20_000


class Resolution:
    """Calls `warn(kind, message)` about the cell Péclet number and about negative densities.

    Attributes:
        signed: Whether the data give the solution a reason to be negative.
    """

    def __init__(self, discrete: Discretisation, warn: Callable[[str, str], None]) -> None:
        self._discrete, self._warn = discrete, warn
        data = self._data = discrete.data
        mesh = data.mesh
        entries = [data.friction, *data.force, *_flatten(data.diffusivity)]
        points, _ = basix.make_quadrature(mesh.basix_cell(), 2 * data.degree - 1)
        # The position is never read. It ties an expression of constants to the mesh.
        self._expression = compile_expression(mesh, ufl.as_vector([*entries, data.x[0]]), points)
        self._shape = (-1, len(points), len(entries) + 1)
        self._sizes = cell_sizes(mesh)
        self.medium_varies = not (is_steady(data.diffusivity) and is_steady(data.friction))
        self._seen = np.array([[np.inf], [-np.inf]])
        self.peclet = self._largest_cell = self._crossing = self._slowest = 0.0
        self.signed = bool(data.given("flux_source"))
        self._warned_of_sign = False

    def follow(self, t: float) -> None:
        """Inspect the coefficients again if the last step took them somewhere new."""
        discrete = self._discrete
        if self.peclet > 1 and not self.medium_varies:
            return
        weights, (low, high) = discrete.weights[-1], self._seen
        margin = 0 if self.medium_varies else 0.25 * np.maximum(abs(low), abs(high))
        if (
            discrete.operator.has_remainder
            or discrete.reassembled
            or np.isinf(low[0])
            or np.any((weights < low - margin) | (weights > high + margin))
        ):
            self._seen = np.array([np.minimum(low, weights), np.maximum(high, weights)])
            self.inspect(t)

    def inspect(self, t: float) -> None:
        data = self._data
        data.set_time(t)
        cells = owned_cells(data.mesh)
        batches = [self._worst(cells[i : i + _BATCH]) for i in range(0, len(cells), _BATCH)]
        local = np.max(np.reshape(batches, (-1, 6)), axis=0, initial=-np.inf)
        worst = total(data.mesh.comm, np.where(np.isnan(local), np.inf, local), MPI.MAX)
        for key, negated in zip(("friction", "diffusivity"), worst):
            if negated >= 0:
                definite = " definite" if data.named[key].ufl_shape else ""
                found = f"falls to {-negated + 0:.3g}" if negated < np.inf else "is not finite"
                when = f" at t = {t:.3g}" if self.medium_varies and not data.running else ""
                data.fail(key, f"must be positive{definite}, but {found} on the mesh{when}", t)
        self._slowest = -worst[1]
        self.peclet, inverse_size, self._largest_cell, self._crossing = worst[2:]
        if 1 < self.peclet < np.inf:
            self._warn(
                "peclet",
                f"drift dominates diffusion: the cell Péclet number is {self.peclet:.3g}, so the "
                f"density may oscillate. A mesh size of {_rounded_down(1 / inverse_size)} "
                "where the force is strongest would bring it below 1.",
            )

    def _worst(self, cells: np.ndarray) -> list[float]:
        d, p = len(self._data.x), self._data.degree
        values = self._expression.eval(self._data.mesh, cells).reshape(self._shape)
        mu, F, kappa = values[..., 0], values[..., 1 : d + 1], values[..., d + 1 : -1]
        strength = np.einsum("...i,...i", F, F)
        with np.errstate(all="ignore"):
            least = along = kappa[..., 0]
            if kappa.shape[-1] > 1:
                kappa = np.nan_to_num(kappa).reshape(*mu.shape, d, d)
                least = np.linalg.eigvalsh(kappa + kappa.swapaxes(-1, -2))[..., 0] / 2
                along = np.einsum("...i,...ij,...j", F, kappa, F) / strength
            inverse_size = np.where(strength > 0, np.sqrt(strength) / (2 * p * mu * along), 0)
            h = self._sizes[cells, None]
            found = [-mu, -least, h * inverse_size, inverse_size, h, (h / p) ** 2 / least]
        return [array.max() for array in found]

    def check_sign(self, t: float, lowest: float, highest: float, is_wanted: bool) -> None:
        """`is_wanted` marks a time that the user asked for.

        Sharp initial data ripple until they have spread over a cell, and that fades by itself.
        """
        if self.signed or self._warned_of_sign or lowest >= -CLEARLY_NEGATIVE * abs(highest):
            return
        alpha = self._discrete.problem.alpha
        spread = t**alpha / math.gamma(1 + alpha)
        if spread < self._crossing and not is_wanted:
            return
        self.signed = self._has_negative_data(t)
        if self.signed:
            return
        self._warned_of_sign = True
        size = self._largest_cell / max(2, self.peclet)
        size = min(size, math.sqrt(self._slowest * spread))
        self._warn(
            "negative",
            f"the density is negative at t = {t:.3g}: it undershoots to {lowest:.3g}, against a "
            f"peak of {highest:.3g}. A mesh size of {_rounded_down(size)}, down from "
            f"{self._largest_cell:.3g}, should do; if not, shorten the time steps.",
        )

    def _has_negative_data(self, t: float) -> bool:
        return any(
            self._data.is_negative(key, time)
            for key in self._data.given("source", Inflow, Value)
            for time in t * np.linspace(0.1, 1, 7)
        )


def _flatten(e: ufl.core.expr.Expr) -> list[ufl.core.expr.Expr]:
    return [e[index] for index in np.ndindex(e.ufl_shape)] if e.ufl_shape else [e]


def _rounded_down(size: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return f"{math.floor(size / unit) * unit:.2g}"
