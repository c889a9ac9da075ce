"""A time series for ParaView, as binary VTU files under a .pvd index.

DOLFINx's own writer stores text, and cannot go on with a series after a restart.
"""

import base64
from pathlib import Path

import basix.ufl
import dolfinx.plot
import numpy as np
from dolfinx import fem

from ..arrays import Indices
from ..files.folder import replacing, writing

_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
# From degree 11 on, Basix fails to match the evenly spaced nodes of neighbouring cells. Past this
# degree each cell therefore has nodes of its own.
_HIGHEST_JOINED = 8


class Equispaced:
    """Viewers take the nodes of a cell to be evenly spaced, which ours are only to degree 2.

    They also draw the cell through those nodes, so a curved mesh needs as high a degree.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        mesh, element = space.mesh, space.ufl_element()
        degree = max(element.degree, mesh.ufl_domain().ufl_coordinate_element().degree)
        if degree > 2 or degree != element.degree:
            variant = basix.LagrangeVariant.equispaced
            jumps = element.discontinuous or degree > _HIGHEST_JOINED
            element = basix.ufl.element(
                "P", mesh.basix_cell(), degree, variant, discontinuous=jumps
            )
            space = fem.functionspace(mesh, element)
        self.u = fem.Function(space, name="u")

    def set(self, u: fem.Function) -> None:
        if u.function_space is self.u.function_space:
            self.u.x.array[:] = u.x.array
        else:
            self.u.interpolate(u)
            self.u.x.scatter_forward()


def _array(values: np.ndarray, attributes: str) -> str:
    content = values.astype(values.dtype.newbyteorder("<")).tobytes()
    encoded = base64.b64encode(len(content).to_bytes(8, "little") + content).decode()
    kind = _TYPES[values.dtype.name]
    return f'<DataArray type="{kind}" {attributes} format="binary">{encoded}</DataArray>'


def _document(kind: str, body: str, attributes: str = "") -> bytes:
    # meshio refuses later versions.
    head = f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">'
    lines = ['<?xml version="1.0"?>', head, f"<{kind}{attributes}>", body, f"</{kind}>"]
    return "\n".join([*lines, "</VTKFile>\n"]).encode()


def _in_order_of_version_1(cells: Indices, space: fem.FunctionSpace) -> Indices:
    """There the last two edges of a hexahedron change places, and VTK changes them back."""
    if space.mesh.topology.cell_name() != "hexahedron":
        return cells
    order, per_edge = np.arange(cells.shape[1]), space.ufl_element().degree - 1
    edges = slice(8 + 10 * per_edge, 8 + 12 * per_edge)
    order[edges] = np.roll(order[edges], per_edge)
    return cells[:, order]


class VtkSeries:
    def __init__(self, folder: Path, space: fem.FunctionSpace) -> None:
        self._folder, self._comm, self._field = folder, space.mesh.comm, Equispaced(space)
        self._entries: list[str] = []
        topology, types, points = dolfinx.plot.vtk_mesh(self._field.u.function_space)
        nodes = self._field.u.function_space.dofmap.list.shape[1]
        cells = topology.reshape(-1, nodes + 1)[:, 1:]
        cells = _in_order_of_version_1(cells, self._field.u.function_space)
        self._used, cells = np.unique(cells, return_inverse=True)
        self._grid = (
            f'<Piece NumberOfPoints="{len(self._used)}" NumberOfCells="{len(types)}">\n<Points>'
            + _array(points[self._used], 'NumberOfComponents="3"')
            + "</Points>\n<Cells>"
            + _array(cells.astype(np.int64), 'Name="connectivity"')
            + _array(nodes * np.arange(1, len(types) + 1, dtype=np.int64), 'Name="offsets"')
            + _array(types.astype(np.uint8), 'Name="types"')
            + "</Cells>\n"
        )

    def write(self, t: float, u: fem.Function) -> None:
        comm, fields = self._comm, self._folder / "fields"
        self._field.set(u)
        stem = f"solution_{len(self._entries):06d}"
        pieces = [f"{stem}_{rank}.vtu" for rank in range(comm.size)]
        whole = f"{stem}.pvtu"
        if comm.size == 1:
            whole = pieces[0] = f"{stem}.vtu"
        self._entries.append(f'<DataSet timestep="{t!r}" part="0" file="fields/{whole}"/>')
        values = _array(self._field.u.x.array[self._used], 'Name="u"')
        piece = f'{self._grid}<PointData Scalars="u">{values}</PointData>\n</Piece>'
        with writing(self._folder, comm):
            fields.mkdir(exist_ok=True)
            (fields / pieces[comm.rank]).write_bytes(_document("UnstructuredGrid", piece))
        with writing(self._folder, comm):
            if comm.rank == 0 and comm.size > 1:
                (fields / whole).write_bytes(_index_of(pieces))
            if comm.rank == 0:
                with replacing(self._folder / "solution.pvd") as file:
                    file.write(_document("Collection", "\n".join(self._entries)))

    def close(self) -> None:
        """Every write leaves a whole series."""


def _index_of(pieces: list[str]) -> bytes:
    body = (
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>\n'
        '<PPointData Scalars="u"><PDataArray type="Float64" Name="u"/></PPointData>\n'
    )
    body += "\n".join(f'<Piece Source="{piece}"/>' for piece in pieces)
    return _document("PUnstructuredGrid", body, ' GhostLevel="0"')
