"""Uniform refinement: halves every edge of the cells, and of the facets in their groups.

DOLFINx refines simplices only, and carries tags over only on meshes without ghost cells.
"""

import numpy as np

from ..arrays import Floats, Indices

_FACET_SHAPES = {
    "interval": "point",
    "triangle": "interval",
    "quadrilateral": "interval",
    "tetrahedron": "triangle",
    "hexahedron": "quadrilateral",
}
# The children that touch no corner. Each of their vertices lies between two of the parent's.
_INNER = {
    "triangle": ["01 02 12"],
    "tetrahedron": ["01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"],
}


def halve(
    shape: str, cells: Indices, points: Floats, groups: list[Indices]
) -> tuple[Indices, Floats, list[Indices]]:
    children = [_children(shape, cells), *(_children(_FACET_SHAPES[shape], g) for g in groups)]
    parents = np.concatenate([child.reshape(-1, 8) for child in children])
    distinct, numbers = np.unique(parents, axis=0, return_inverse=True)
    pieces = np.split(numbers.ravel(), np.cumsum([child.size // 8 for child in children[:-1]]))
    finer, *facets = (piece.reshape(child.shape[:2]) for piece, child in zip(pieces, children))
    return finer, points[distinct].mean(axis=1), facets


def _children(shape: str, cells: Indices) -> Indices:
    """For each child's each vertex, eight old vertices, sorted, whose mean it is."""
    corners = range(cells.shape[1])

    def between(a: int, b: int) -> list[int]:
        if shape in ("quadrilateral", "hexahedron"):
            return [c for c in corners if not (c ^ a) & ~(a ^ b)]
        return [a, b]

    table = [[between(a, b) for b in corners] for a in corners]
    table += [[[*map(int, pair)] for pair in child.split()] for child in _INNER.get(shape, [])]
    padded = np.array([[np.resize(vertex, 8) for vertex in child] for child in table])
    return np.sort(cells[:, padded], axis=-1).reshape(-1, len(corners), 8)
