"""A box whose cells the user left open. Every run on it refines it to a tolerance."""

import math
from collections.abc import Sequence

import dolfinx

# By dimension. Each further digit costs more the more dimensions there are.
DEFAULT_TOLERANCES = {1: 1e-5, 2: 1e-3, 3: 1e-2}
# By dimension: about so many boxes make the first mesh,
STARTING_CELLS = {1: 32, 2: 64, 3: 64}
# and a long, thin one has no more than these in a row.
MOST_ALONG_AN_AXIS = 32


class ProvisionalMesh(dolfinx.mesh.Mesh):
    """The coarse box from which refinement starts."""

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        super().__init__(mesh._cpp_object, mesh.ufl_domain())


def starting_cells(lower: Sequence[float], upper: Sequence[float]) -> list[int]:
    """Few cells, about as wide as long. The counts are even, so that the centre is a node."""
    sides = [b - a for a, b in zip(lower, upper)]
    if len(sides) not in STARTING_CELLS or not all(0 < side < math.inf for side in sides):
        return [2] * len(lower)  # `box` says what is wrong.
    width = math.prod(side ** (1 / len(sides)) for side in sides)
    across = STARTING_CELLS[len(sides)] ** (1 / len(sides))
    return [min(2 * max(round(across * side / width / 2), 1), MOST_ALONG_AN_AXIS) for side in sides]


def default_tolerance(mesh: dolfinx.mesh.Mesh) -> float | None:
    return DEFAULT_TOLERANCES[mesh.topology.dim] if isinstance(mesh, ProvisionalMesh) else None
