"""Checks that the coefficients make sense, and that the mesh is fine enough for them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..arrays import Floats, Indices
from ..errors import Error, position
from ..expressions.symbols import is_steady
from ..fem.system import SemidiscreteSystem
from ..meshes.cell_map import CellMap, gauss_rule
from ..meshes.geometry import cell_sizes
from ..model.data import Data
from ..model.places import Place
from ..parallel import total
from .sampling import Sampler, batches

# An eigenvalue below this share of the largest is zero, but for rounding.
SEMIDEFINITE = 1e-13
# The coefficients are inspected again when a factor has left its known range by this share.
MARGIN = 0.25
USE_POSITIVE = "mesh.positive = true keeps the density from going negative on any mesh."


class Scales(NamedTuple):
    """The extremes over the mesh that decide how fine it must be.

    Attributes:
        slowest: The least diffusivity that is not zero.
        peclet, inverse_size: The cell Péclet number, and that divided by the cell's size.
        crossing: h² / κ, with h the distance between nodes.
    """

    slowest: float = 0.0
    peclet: float = 0.0
    inverse_size: float = 0.0
    largest_cell: float = 0.0
    crossing: float = 0.0


class CoefficientChecks:
    """Refuses a diffusivity or a friction below zero, and warns of a large cell Péclet number.

    Args:
        times: Some across the run, which show how large the data get.

    Attributes:
        scales: As of the last time that the coefficients were inspected.
    """

    def __init__(
        self,
        system: SemidiscreteSystem,
        place: Place,
        times: Floats,
        warn: Callable[[str, str], None],
    ) -> None:
        self._system, self._place, self._warn = system, place, warn
        data = self._data = system.data
        self._points = points = gauss_rule(data.mesh.basix_cell(), 2 * data.degree - 1)[0]
        self._sampler = Sampler(data, [data.friction, data.force, data.diffusivity], points)
        self._sizes = cell_sizes(data.mesh)
        self._copes = system.is_positive or getattr(system.assembler.form, "stabilised", False)
        self.medium_varies = not (is_steady(data.diffusivity) and is_steady(data.friction))
        self._seen, self._assemblies = np.array([[np.inf], [-np.inf]]), 0
        self._times, self.scales = times, Scales()

    def follow(self, t: float, weights: Floats) -> None:
        """Inspect the coefficients again if B's factors, the `weights`, have left their range."""
        system = self._system
        if (self.scales.peclet > 1 or self._copes) and not self.medium_varies:
            return
        operator, count = system.operator, len(self._typical)
        if self._seen.shape[1] != len(weights):
            self._seen = np.full((2, len(weights)), [[np.inf], [-np.inf]])
        low, high = self._seen
        sizes = np.maximum(abs(low), abs(high))
        sizes[:count] = np.maximum(sizes[:count], self._typical)
        # The snapshots of a remainder are orthonormal, so their factors share one scale.
        sizes[count:] = sizes[count:].max(initial=0)
        margin = 0 if self.medium_varies else MARGIN * sizes
        if (
            (operator.has_remainder and len(weights) == count)
            or operator.assemblies != self._assemblies
            or np.isinf(low[0])
            or np.any((weights < low - margin) | (weights > high + margin))
        ):
            self._seen = np.array([np.minimum(low, weights), np.maximum(high, weights)])
            self._assemblies = operator.assemblies
            self.inspect(t)

    @functools.cached_property
    def _typical(self) -> Floats:
        """How large each factor gets, so that one from zero is not followed through each decade."""
        operator = self._system.operator
        try:
            return abs(operator.factors(self._times)).max(axis=0)
        except Error:
            # The step that gets there will say which datum is undefined.
            return np.zeros(operator.factors(self._times[:1]).shape[1])

    def inspect(self, t: float) -> None:
        data = self._data
        data.set_time(t)
        found = [[a.max() for a in self._figures(cells)] for cells in batches(self._place.cells)]
        local = np.max(np.reshape(found, (-1, 7)), axis=0, initial=-np.inf)
        worst = total(data.mesh.comm, np.where(np.isnan(local), np.inf, local), MPI.MAX)
        if worst[0] >= 0:
            self._refuse("friction", 0, t)
        if worst[1] > 0:
            self._refuse("diffusivity", 1, t)
        self.scales = Scales(-worst[2], *worst[3:])
        if self.scales.peclet > 1 and not self._copes:
            cause = "there is drift where nothing diffuses"
            cure = "Set mesh.tolerance to measure the error."
            if self.scales.peclet < np.inf:
                cause = "drift dominates diffusion: the cell Péclet number is "
                cause += f"{self.scales.peclet:.3g}"
                cure = (
                    f"A mesh size of {rounded_down(1 / self.scales.inverse_size)} where the force "
                    "is strongest would bring it below 1, or mesh.tolerance can choose the mesh."
                )
            self._warn("peclet", f"{cause}, so the density may oscillate. {cure} {USE_POSITIVE}")

    def _figures(self, cells: Indices) -> list[Floats]:
        """−μ, −κ, and then the `Scales` with the first negated, so that the largest is worst."""
        d, p = len(self._data.x), self._data.degree
        mu, *values = self._sampler(cells)
        force, kappa = values[:d], values[d:]
        with np.errstate(all="ignore"):
            if len(kappa) == 1:
                least = slowest = kappa[0]
                strength = np.sqrt(sum(F * F for F in force))
                inverse_size = np.where(strength > 0, strength / (2 * p * mu * least), 0)
            else:
                least, slowest, drift = _along_axes(kappa, force)
                inverse_size = drift / (2 * p * mu)
            h, slowest = self._sizes[cells, None], np.where(slowest > 0, slowest, np.inf)
            return [
                -mu,
                -least,
                -slowest,
                h * inverse_size,
                inverse_size,
                h,
                (h / p) ** 2 / slowest,
            ]

    def _refuse(self, key: str, figure: int, t: float) -> None:
        data, found = self._data, [(-np.inf, "", key)]
        for cells in batches(self._place.cells):
            x = CellMap.of(data.mesh, cells).points(self._points)
            values = np.broadcast_to(self._figures(cells)[figure], x.shape[1:])
            values = np.where(np.isnan(values), np.inf, values)
            cell, point = np.unravel_index(values.argmax(), values.shape)
            found.append(
                (values[cell, point], position(x[:, cell, point]), _key_at(data, key, cells[cell]))
            )
        negated, where, name = max(data.mesh.comm.allgather(max(found)))
        if negated == np.inf:
            data.refuse_undefined(key, t)
        wanted, subject = "positive" if key == "friction" else "positive or zero", ""
        if data.named[key].ufl_shape:
            wanted, subject = "positive semidefinite", "an eigenvalue "
        when = f", t = {t:.3g}" if self.medium_varies and not data.running else ""
        data.fail(
            name, f"must be {wanted}, but {subject}falls to {-negated + 0:.3g} at {where}{when}", t
        )


def _key_at(data: Data, key: str, cell: int) -> str:
    groups = data.regions.data.get(key, ())
    return next((f"regions.{group.name}.{key}" for group in groups if cell in group.cells), key)


def _along_axes(kappa: list[Floats], force: list[Floats]) -> tuple[Floats, Floats, Floats]:
    """A matrix's least eigenvalue, its least positive one, and |F| over the diffusivity along F.

    Drift in a direction in which nothing diffuses is left out, since no mesh would resolve it.
    """
    d, entries = len(force), np.stack(np.broadcast_arrays(*kappa), axis=-1)
    matrix = np.nan_to_num(entries).reshape(*entries.shape[:2], d, d)
    rates, axes = np.linalg.eigh((matrix + matrix.swapaxes(-1, -2)) / 2)
    rates[abs(rates) <= SEMIDEFINITE * abs(rates).max(axis=-1, keepdims=True)] = 0
    squares = sum(F[..., None] * axes[..., i, :] for i, F in enumerate(force)) ** 2 * (rates > 0)
    strength = squares.sum(axis=-1)
    drift = np.where(strength > 0, np.sqrt(strength) * (strength / (squares * rates).sum(-1)), 0)
    return rates[..., 0], np.where(rates > 0, rates, np.inf).min(axis=-1), drift


def rounded_down(size: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return f"{math.floor(size / unit) * unit:.2g}"
