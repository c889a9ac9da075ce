"""A picture of a mesh, which shows where its cells are small."""

from pathlib import Path

import dolfinx
import numpy as np

from .. import compat
from ..arrays import Floats
from ..files.folder import writing
from ..meshes.geometry import cell_sizes, owned_cells
from .sampling import View, views

_INCHES = {1: 7.5, 2: 5.0, 3: 4.0}
_PIXELS_PER_INCH = 120
# A cell fewer pixels across than this would be all outline.
_OUTLINED = 3


def draw_mesh(mesh: dolfinx.mesh.Mesh, path: Path) -> None:
    """Draw the sizes of the cells, on all ranks together. A solid is cut at its smallest cell."""
    comm, sizes = mesh.comm, cell_sizes(mesh)
    nodes = compat.geometry_dofmap(mesh)[: len(sizes)]
    if mesh.topology.dim == 1:
        ends = np.concatenate(comm.allgather(np.sort(mesh.geometry.x[nodes[:, :2], 0])))
        with writing(path.parent, comm):
            if comm.rank == 0:
                _draw_sizes(path, ends[np.argsort(ends[:, 0])])
        return
    mine = (
        [(sizes.min(), *mesh.geometry.x[nodes[sizes.argmin()]].mean(axis=0))] if len(sizes) else []
    )
    focus = np.array(min(cell for its in comm.allgather(mine) for cell in its)[1:])
    count = 3 if mesh.topology.dim == 3 else mesh.geometry.dim - 1
    seen = views(mesh, focus, int(_INCHES[count] * _PIXELS_PER_INCH))
    numbers = np.asarray(mesh.topology.original_cell_index)[owned_cells(mesh)]
    images = [[v.raster.image(of[v.raster.cells]) for of in (sizes, numbers)] for v in seen]
    with writing(path.parent, comm):
        if comm.rank == 0:
            _draw_cells(path, seen, images, mesh.topology.index_map(mesh.topology.dim).size_global)


def _draw_sizes(path: Path, ends: Floats) -> None:
    from .figures import PanelLayout, drawing, logarithmic, name_axes

    grid, sizes = PanelLayout(1, 1, 7.5, 3.2), np.diff(ends).ravel()
    with drawing(path, grid.size) as figure:
        axes = grid.panel(figure, 0, title=f"{len(ends):,} cells")
        axes.plot(ends.ravel(), sizes.repeat(2))
        logarithmic(axes, "y", sizes.min() / 2, sizes.max() * 2)
        name_axes(axes, "x", "cell size")
        axes.grid(alpha=0.3)


def _draw_cells(path: Path, seen: list[View], images: list[list[Floats]], count: int) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    from .figures import colour_bar, drawing
    from .plots import grid_for, show

    logs = np.log10(np.concatenate([sizes[np.isfinite(sizes)] for sizes, _ in images]))
    low, high = (logs.min(), logs.max()) if logs.size else (0, 0)
    shown = ScalarMappable(Normalize(min(low, high - 1), high + 0.3), "YlOrRd_r")
    grid = grid_for(seen, len(seen), len(seen), _INCHES[len(seen)])
    with drawing(path, grid.size) as figure:
        for place, (view, (sizes, numbers)) in enumerate(zip(seen, images)):
            rgba, cells = shown.to_rgba(np.log10(sizes), bytes=True), np.nan_to_num(numbers, nan=-1)
            is_edge = np.diff(cells, axis=0, prepend=cells[:1]) != 0
            is_edge |= np.diff(cells, axis=1, prepend=cells[:, :1]) != 0
            pixel = min(np.diff(view.extent)[::2] / sizes.shape[::-1])
            rgba[is_edge & (sizes > _OUTLINED * pixel), :3] //= 2
            title = ",  ".join(filter(None, [f"{count:,} cells", view.title]))
            colour_bar(show(grid, figure, place, view, rgba, title), shown, "log₁₀ h")
