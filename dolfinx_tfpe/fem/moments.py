"""The mass, means and variances of a density, with all their digits wherever it lies."""

import math

import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..meshes.cell_map import CellMap, gauss_rule, stretch, tabulate
from ..meshes.geometry import bounds, owned_cells
from ..model.coordinates import volume_weight
from ..model.data import Data
from ..parallel import largest, total
from .assembly_cache import AssemblyCache, digest

# E y² − (E y)² loses three digits when (E y)² is this many times the result.
_CANCELLATION = 1e3
# A mass that is this share of ∫ |u| is rounding, and nothing can be divided by it.
_NO_MASS = 1e-13
# Below this mass, its products with squared lengths may underflow.
_TINY_MASS = 1e-200
# Quadrature points at a time: so many stay in the processor's cache.
_BATCH = 100_000


class Moments:
    """The moments of order 0, 1 and 2 along each axis, as linear functionals.

    Each basis function's moments are kept about its own node. From those, the moments about any
    point follow without cancellation. Vectors have an entry for each dof on this rank, ghosts
    included, from the owned cells.

    Attributes:
        vectors: ∫ p φ for p = 1, then y and y² along each axis, where y = x − the mesh's centre.
    """

    def __init__(self, space: fem.FunctionSpace, data: Data, cache: AssemblyCache) -> None:
        self._comm = space.mesh.comm
        key = digest(data.coordinates, data.dx.metadata())
        table = cache("moments", key, lambda: _about_nodes(space, data))
        self._masses, (self._first, self._second, self._nodes) = table[0], np.split(table[1:], 3)
        self.centre = np.mean(bounds(space.mesh), axis=0).tolist()
        self.vectors = self.about(self.centre)

    def about(self, point: list[float]) -> Floats:
        """The `vectors`, with y measured from this point."""
        rows = [self._masses]
        for at, nodes, first, second in zip(point, self._nodes, self._first, self._second):
            y = nodes - at
            shifted = first + y * self._masses
            rows += [shifted, second + y * (first + shifted)]
        return np.array(rows)

    def columns(self, sums: list[float], u: Floats) -> list[float]:
        """The mass, then each axis's mean and variance. `sums` are `vectors` @ u over all ranks."""
        mass, point = sums[0], self.centre
        spreads = _spreads(sums)
        is_sure = all(mean * mean <= _CANCELLATION * variance for mean, variance in spreads)
        if mass and not (is_sure and abs(mass) > _TINY_MASS):
            u = u / largest(self._comm, u)
            net, gross = total(self._comm, [self._masses @ u, abs(self._masses) @ abs(u)])
            if abs(net) <= _NO_MASS * gross:
                return [mass, *[math.nan] * (2 * len(point))]
            # The first mean is only good to the rounding of the mesh's size.
            for _ in range(2):
                point = [at + mean for at, (mean, _) in zip(point, spreads)]
                spreads = _spreads(total(self._comm, self.about(point) @ u).tolist())
                if all(mean * mean <= abs(variance) for mean, variance in spreads):
                    break
        pairs = [(at + mean, variance) for at, (mean, variance) in zip(point, spreads)]
        return [mass, *(number for pair in pairs for number in pair)]


def _spreads(sums: list[float]) -> list[tuple[float, float]]:
    mass = sums[0] or math.nan
    means = [first / mass for first in sums[1::2]]
    return [(mean, second / mass - mean * mean) for mean, second in zip(means, sums[2::2])]


def _about_nodes(space: fem.FunctionSpace, data: Data) -> Floats:
    """Rows of ∫ φ, then of ∫ (x − node) φ, ∫ (x − node)² φ and the node, each for every axis."""
    mesh, element = space.mesh, space.ufl_element().basix_element
    # Where no rule is exact, that of the forms gives the mass that they conserve.
    is_exact = (
        mesh.ufl_domain().is_piecewise_linear_simplex_domain() and data.coordinates == "cartesian"
    )
    degree = data.degree + 2 if is_exact else data.dx.metadata()["quadrature_degree"]
    points, weights = gauss_rule(element.cell_type, degree)
    basis = weights[:, None] * tabulate(element, points)[0]

    count, dimension = len(owned_cells(mesh)), mesh.geometry.dim
    size = space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts
    table = np.zeros((1 + 3 * dimension, size))
    moments, nodes = table[:-dimension], table[-dimension:]
    has_node, step = np.zeros(size, dtype=bool), max(_BATCH // len(weights), 1)
    for start in range(0, count, step):
        cells = slice(start, min(start + step, count))
        own, cell_map = space.dofmap.list[cells], CellMap.of(mesh, cells)
        is_new = ~has_node[own]
        nodes[:, own[is_new]] = cell_map.points(element.points)[:, is_new]
        has_node[own] = True
        y, shifts = cell_map.offsets(points), nodes[:, own] - cell_map.origins
        radii = cell_map.origins[0] + y[0]
        volumes = stretch(cell_map.jacobians(points)) * volume_weight(data.coordinates, radii)
        masses = np.broadcast_to(volumes, y[0].shape) @ basis
        weighted = volumes * y
        first, second = weighted @ basis, (weighted * y) @ basis
        shifted = first - shifts * masses
        for row, values in zip(moments, [masses, *shifted, *(second - shifts * (first + shifted))]):
            np.add.at(row, own.ravel(), values.ravel())
    return table
