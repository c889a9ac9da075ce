"""The rows of a readout in time, for one system, with the parts of their error."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Floats
from ..fractional.convolution import Response, Weights
from ..fractional.inversion import NotInvertible, Tables, invert, joined, largest_values, nodes_of
from .basis_plan import NO_BASIS, Band, BasisPlan
from .planned_model import PlannedModel
from .readout import Readout
from .transfer import Functionals, TransferFunction

# Where the last extension of the basis at least halves an error, what remains is below the change.
# This factor allows for slower convergence.
SAFETY = 2.0
# With several media, an extension samples few s, and may gain less at the s between them.
SAFETY_WITH_MEDIA = 6.0
# A row has settled on an interval if its change there is below this share of its values.
SETTLED = 0.005
# The transforms of all rows at all nodes are held at once, in 16 bytes each.
MOST_VALUES = 10_000_000


class RowValues(NamedTuple):
    """The rows of a readout and their errors, in arrays of shape (times, rows).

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


class WeightCache:
    """A cache of the `Weights` that take the inverted tables to the responses."""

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
        self._transforms: dict[Band, tuple[object, list[list[Complexes]]]] = {}

    def __call__(
        self, plan: BasisPlan, tables: Tables, weights: Sequence[dict[int, Weights]]
    ) -> RowValues:
        """`weights` has an entry for each input."""
        if not plan.continues(self._plan):
            self._transforms = {}
        self._plan = plan
        self._planned.follow(plan)
        rows = self._readout.project(self._planned)
        nodes = {j: nodes_of(j, level, tables.last) for j, level in tables.levels.items()}
        if len(weights) * len(rows.on_w) * sum(map(len, nodes.values())) > MOST_VALUES:
            raise NotInvertible("these columns need the whole solution, at too many nodes")
        bands, count = np.array([plan.band_of(j) for j in nodes]), len(rows.on_w)
        smaller: dict[int, Complexes] = {}
        best: dict[int, Complexes] = {}
        extended = rows.with_random_rows()
        for index in np.unique(bands).tolist():
            own = {j: s for j, s in nodes.items() if plan.band_of(j) == index}
            for found, transforms in zip((smaller, best), self._in_band(index, own, extended)):
                found.update(zip(own, transforms))

        safety = SAFETY if len(rows.on_u) == 1 else SAFETY_WITH_MEDIA
        values = truncation = np.zeros((len(self._readout.times), count))
        by_band, reads = [values] * len(plan.bands), np.zeros((len(values), len(nodes)), dtype=bool)
        for i, by_power in enumerate(weights):
            for n, (on_tables, on_errors) in by_power.items():
                inverses = {j: invert(best[j][i, :count] / s**n, s) for j, s in nodes.items()}
                changes = [
                    _projection_error(inverses[j].table, (best[j][i] - smaller[j][i]) / s**n, s)
                    for j, s in nodes.items()
                ]
                inverse = joined(inverses)
                of_basis = safety * np.array(changes) + inverse.noise.T
                values = values + on_tables @ inverse.table.T
                truncation = truncation + on_errors @ inverse.truncation.T
                for band, errors in enumerate(by_band):
                    by_band[band] = errors + on_errors[:, bands == band] @ of_basis[bands == band]
                reads |= on_errors > 0
        return RowValues(values, truncation, by_band, reads)

    def _in_band(
        self, index: int, nodes: Mapping[int, Complexes], rows: Functionals
    ) -> list[list[Complexes]]:
        """For the band's two sizes of the basis, the transforms on each of its intervals."""
        planned, band = self._planned, self._plan.bands[index]
        sizes, counts = planned.sizes[index], tuple(map(len, nodes.values()))
        key = sizes, counts, len(rows.on_w)
        if band not in self._transforms or self._transforms[band][0] != key:
            s = np.concatenate(list(nodes.values()))
            phi, pole = planned.transformed.phi(s), band.pole * planned.stiffness
            found = {
                size: TransferFunction(planned, size, pole)(s, phi, rows)
                for size in sorted({*sizes})
            }
            ends = np.cumsum(counts)[:-1]
            self._transforms[band] = key, [np.split(found[size], ends, axis=-1) for size in sizes]
        return self._transforms[band][1]


def _projection_error(table: Floats, change: Complexes, s: Complexes) -> Floats:
    """For each row on one interval, from the transform of what the last extension changed.

    A row that has not settled may be small in both models only since neither has reached its
    place yet. Then its random row says how large the error can be.
    """
    sizes = largest_values(change, s)
    own, random = sizes[: len(table)], sizes[len(table) :]
    is_settled = own[: len(random)] <= SETTLED * abs(table[: len(random)]).max(axis=-1)
    own[: len(random)] += np.where(is_settled, 0.0, random)
    return own
