"""Coupled media: each has its own density U_r and constitutive law, and all share one Z.

The mass is Σ_r M_r U_r, where M_r covers the cells of medium r, and U_r = present_r⁻¹ (Z − past_r).
So w is continuous across a border, and u jumps. The unknown X is Z in the units of a density:
Z = present · X, with the `present` of one uniform memory. The stage equations then keep their form,
except that the columns of M are scaled by how much each node holds for a given Z.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..arrays import Floats, Indices
from ..fem.media import Medium
from ..fractional.collocation import Collocation
from .constitutive_law import ConstitutiveLaw


class CoupledLaw:
    """The constitutive law of all media on one step, with the methods of a `ConstitutiveLaw`.

    Vectors of densities hold those of the media one after the other.

    Attributes:
        capacities: For each medium, about ∂U_r/∂X: a number, or one for each node.
    """

    def __init__(
        self, laws: Sequence[ConstitutiveLaw], media: Sequence[Medium], scheme: Collocation
    ) -> None:
        self._laws, self._media, self.k = laws, media, laws[0].k
        self.past = np.zeros_like(laws[0].past)
        self.present = scheme.A_inverse @ scheme.weights(self.k)
        self._inverses = [np.linalg.inv(law.present) for law in laws]
        self._factors = [
            law.mass_factor() @ inverse @ self.present for law, inverse in zip(laws, self._inverses)
        ]
        self.capacities = [np.sqrt((C * C).sum((-2, -1)) / scheme.stages) for C in self._factors]
        held = np.array([m.shares * capacity for m, capacity in zip(media, self.capacities)])
        self._shares = held / held.sum(axis=0)

    def _split(self, densities: Floats) -> list[Floats]:
        return np.split(densities, len(self._media), axis=-1)

    def _mean(self, of_media: Iterable[Floats]) -> Floats:
        """The mean over the media at each node, weighted by how much each holds there."""
        return np.sum([share * Z for share, Z in zip(self._shares, of_media)], axis=0)

    def start(
        self, u: Floats, fixed: Indices, values: Floats, mobile: Indices
    ) -> tuple[Floats, Floats]:
        """An X and Z that keep the densities near u, and meet the boundary values."""
        Z = self._mean(
            law.past + _times(law.present, np.tile(own, (len(self.past), 1)))
            for law, own in zip(self._laws, self._split(u))
        )
        values = np.broadcast_to(values, (len(Z), len(fixed)))
        Z[:, fixed] = self._with_density(fixed, values)
        Z[:, mobile] = self.k * values[:, np.searchsorted(fixed, mobile)]
        return np.linalg.solve(self.present, Z), Z

    def _with_density(self, dofs: Indices, values: Floats) -> Floats:
        """The Z for which the mean of the media's densities has these values."""
        matrices, loads = np.zeros((len(dofs), len(values), len(values))), np.array(values)
        for medium, law, inverse in zip(self._media, self._laws, self._inverses):
            part = medium.shares[dofs, None, None] * (
                inverse[dofs] if inverse.ndim > 2 else inverse
            )
            matrices += part
            loads += _times(part, law.past[:, dofs])
        return np.linalg.solve(matrices, loads.T[..., None])[..., 0].T

    def densities(self, X: Floats, Z: Floats) -> Floats:
        """Each medium's density for this Z. It is zero outside the medium's cells."""
        return np.hstack(
            [
                _times(inverse, Z - law.past) * (medium.shares > 0)
                for medium, law, inverse in zip(self._media, self._laws, self._inverses)
            ]
        )

    def decayed(self, U: Floats) -> Floats:
        return np.hstack([r.decayed(own) for r, own in zip(self._laws, self._split(U))])

    def mass_factor(self) -> Floats:
        """The factor of Σ_r capacities[r] M_r in the step's matrix. `corrections` has the rest."""
        return np.eye(len(self.past))

    def corrections(self) -> Iterator[tuple[Floats, Medium, float | Floats]]:
        """Terms C ⊗ M_r diag(scale), as C, the medium r and the scale."""
        eye = self.mass_factor()
        for medium, factor, capacity in zip(self._media, self._factors, self.capacities):
            rest = factor - np.multiply.outer(capacity, eye)
            if rest.ndim == 2:
                yield rest, medium, 1.0
                continue
            for i, j in np.ndindex(eye.shape):
                yield np.outer(eye[i], eye[j]), medium, rest[:, i, j]

    def missed(self, jump: Floats) -> Floats:
        return self._mean(map(_missed, self._laws, self._split(jump)))

    def density_change(self, change: Floats) -> Floats:
        Z = self.present @ change
        return np.hstack([_times(inverse, Z) for inverse in self._inverses])


def _times(matrices: Floats, X: Floats) -> Floats:
    """One matrix, or one for each node, applied to each node's stage values."""
    return matrices @ X if matrices.ndim == 2 else np.einsum("nij,jn->in", matrices, X)


def _missed(law: ConstitutiveLaw, jump: Floats) -> Floats:
    """As `law.missed`. For a local memory, the nearest power law gives its shape."""
    scheme, missed = law.scheme, law.missed(jump)
    if law.present.ndim == 2:
        return missed
    return _times(law.present, np.linalg.solve(scheme.weights(law.k), scheme.A) @ missed)
