"""The rows of a readout in time, for one system, with the parts of their error."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Floats
from ..fractional.convolution import Response, Weights
from ..fractional.inversion import Inverse, NotInvertible, Tables, invert, joined, nodes_of
from .basis_plan import NO_BASIS, BasisPlan, PlannedModel
from .readout import Readout
from .transfer import TransferFunction

# Where the last extension of the basis at least halves an error, what remains is below the change.
# This factor allows for slower convergence.
SAFETY = 2.0


class RowValues(NamedTuple):
    """Each array has a row for each time, and a column for each row of the readout.

    Attributes:
        truncation: The error of inversion that more nodes would remove.
        by_band: For each band, the error of projection, with the noise. An unstable reduced model
            shows as noise, and more vectors cure that too.
        reads: With shape (times, intervals): which tables each time reads.
    """

    values: Floats
    truncation: Floats
    by_band: list[Floats]
    reads: np.ndarray


class Weighting:
    """The weights of the responses on given tables. They are kept while both stay the same."""

    def __init__(self) -> None:
        self._known: list[tuple[Response, Mapping[int, int], dict[int, Weights]]] = []

    def __call__(self, responses: Sequence[Response], tables: Tables) -> list[dict[int, Weights]]:
        def weights(response: Response) -> dict[int, Weights]:
            for other, levels, known in self._known:
                if levels == tables.levels and response.is_like(other):
                    return known
            return response.weights(tables)

        self._known = [(response, tables.levels, weights(response)) for response in responses]
        return [known for _, _, known in self._known]


class Evaluation:
    """Inverts the transfer functions of a growing model. What has not changed is not repeated."""

    def __init__(self, planned: PlannedModel, readout: Readout) -> None:
        self._planned, self._readout = planned, readout
        self._plan = NO_BASIS
        self._transfers: dict[tuple[int, float], TransferFunction] = {}
        self._transforms: dict[tuple[object, ...], list[Complexes]] = {}

    def __call__(
        self, plan: BasisPlan, tables: Tables, weights: Sequence[dict[int, Weights]]
    ) -> RowValues:
        planned = self._planned
        if not plan.continues(self._plan):
            self._transfers, self._transforms = {}, {}
        self._plan = plan
        planned.follow(plan)
        self._readout.project(planned.model, planned.factors)
        bands = np.array([plan.band_of(j) for j in tables.levels])
        nodes = {j: nodes_of(j, level, tables.last) for j, level in tables.levels.items()}
        smaller, best = {}, {}
        for band in np.unique(bands).tolist():
            own = {j: s for j, s in nodes.items() if plan.band_of(j) == band}
            pole = plan.poles[band] * planned.stiffness
            sizes = planned.sizes[band]
            for found, transforms in zip((smaller, best), self._at(own, sizes, pole)):
                found.update(zip(own, transforms))

        values = truncation = np.zeros((len(self._readout.times), len(self._readout.on_u)))
        by_band, reads = [values] * len(plan.poles), np.zeros((len(values), len(nodes)), dtype=bool)
        for index, by_power in enumerate(weights):
            for n, (on_tables, on_errors) in by_power.items():
                inverse = joined({j: invert(best[j][index] / s**n, s) for j, s in nodes.items()})
                changes = [
                    _largest((best[j] - smaller[j])[index] / s**n, s) for j, s in nodes.items()
                ]
                of_basis = SAFETY * np.array(changes) + inverse.noise.T
                values = values + on_tables @ inverse.table.T
                truncation = truncation + on_errors @ inverse.truncation.T
                for band, errors in enumerate(by_band):
                    by_band[band] = errors + on_errors[:, bands == band] @ of_basis[bands == band]
                reads |= on_errors > 0
        return RowValues(values, truncation, by_band, reads)

    def _at(
        self, nodes: Mapping[int, Complexes], sizes: tuple[int, int], pole: float
    ) -> list[list[Complexes]]:
        """For each size of the basis, the transforms on each of a band's intervals."""
        counts = tuple(map(len, nodes.values()))
        keys = [(size, pole, counts, len(self._readout.on_u)) for size in sizes]
        if any(key not in self._transforms for key in keys):
            s = np.concatenate(list(nodes.values()))
            phi = self.phi(s)
            self._transforms = {
                k: v for k, v in self._transforms.items() if k[1] != pole or k in keys
            }
        for size, key in zip(sizes, keys):
            if key not in self._transforms:
                transforms = self._transfer(size, pole)(s, phi, self._readout)
                self._transforms[key] = np.split(transforms, np.cumsum(counts)[:-1], axis=-1)
        return [self._transforms[key] for key in keys]

    def phi(self, s: Complexes) -> Complexes:
        phi = self._planned.system.memory.phi(s)
        if not np.isfinite(phi).all():
            raise NotInvertible("the memory loses its digits on these scales of time")
        return phi

    def _transfer(self, size: int, pole: float) -> TransferFunction:
        if (size, pole) not in self._transfers:
            self._transfers[size, pole] = TransferFunction(self._planned, size, pole)
        return self._transfers[size, pole]


def _largest(transform: Complexes, s: Complexes) -> Floats:
    """The largest size of each inverse on the interval, so that no change of sign hides it."""
    inverse: Inverse = invert(transform, s)
    return abs(inverse.table).max(axis=-1)
