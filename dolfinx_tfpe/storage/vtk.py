"""A time series for ParaView, as binary VTU files under a .pvd index.

DOLFINx's own writer stores text, and cannot go on with a series after a restart.
"""

import base64
from collections.abc import Iterable, Mapping

import basix.ufl
import dolfinx.plot
import numpy as np
from dolfinx import fem

from ..arrays import Floats, Indices
from ..fem.fields import whole_degree
from ..files.folder import writing
from .folder import Folder

INDEX = "solution.pvd"
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
# From degree 11 on, Basix fails to match the evenly spaced nodes of neighbouring cells. Past this
# degree each cell therefore has nodes of its own.
_HIGHEST_JOINED = 8


class Equispaced:
    """Copies of some fields on one set of evenly spaced nodes, which is what viewers expect.

    The nodes have the highest degree of the fields and the mesh. If any field can jump, each
    cell has nodes of its own.
    """

    def __init__(self, fields: Mapping[str, fem.Function]) -> None:
        spaces = [u.function_space for u in fields.values()]
        mesh, degree = spaces[0].mesh, max(map(whole_degree, spaces))
        jumps = degree > _HIGHEST_JOINED or any(s.ufl_element().discontinuous for s in spaces)
        variant = basix.LagrangeVariant.equispaced
        self.fields = {}
        for name, u in fields.items():
            element = basix.ufl.element(
                "P", mesh.basix_cell(), degree, variant, shape=u.ufl_shape, discontinuous=jumps
            )
            # Up to degree 2, the solver's nodes are evenly spaced already.
            own = u.function_space.ufl_element()
            is_same = own.degree == degree <= 2 and len(fields) == 1
            space = u.function_space if is_same else fem.functionspace(mesh, element)
            self.fields[name] = fem.Function(space, name=name)
        self.space = next(iter(self.fields.values())).function_space

    def set(self, fields: Mapping[str, fem.Function]) -> None:
        for name, copy in self.fields.items():
            if fields[name].function_space is copy.function_space:
                copy.x.array[:] = fields[name].x.array
            else:
                copy.interpolate(fields[name])
                copy.x.scatter_forward()


def _array(values: np.ndarray, attributes: str) -> str:
    content = values.astype(values.dtype.newbyteorder("<")).tobytes()
    encoded = base64.b64encode(len(content).to_bytes(8, "little") + content).decode()
    kind = _TYPES[values.dtype.name]
    return f'<DataArray type="{kind}" {attributes} format="binary">{encoded}</DataArray>'


def _document(kind: str, body: str, attributes: str = "") -> str:
    # meshio refuses later versions.
    head = f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">'
    lines = ['<?xml version="1.0"?>', head, f"<{kind}{attributes}>", body, f"</{kind}>"]
    return "\n".join([*lines, "</VTKFile>\n"])


def swap_edges(cells: Indices, degree: int) -> Indices:
    """Between VTK's order of a hexahedron's nodes and that in files of version 1.0."""
    order, per_edge = np.arange(cells.shape[1]), degree - 1
    edges = slice(8 + 10 * per_edge, 8 + 12 * per_edge)
    order[edges] = np.roll(order[edges], per_edge)
    return cells[:, order]


class VtkWriter:
    """Writes a file for each time and rank. After each time, the series is whole."""

    def __init__(self, folder: Folder, first: Mapping[str, fem.Function]) -> None:
        self._folder, self._even = folder, Equispaced(first)
        self._entries: list[str] = []
        space = self._even.space
        topology, types, points = dolfinx.plot.vtk_mesh(space)
        nodes = space.dofmap.list.shape[1]
        cells = topology.reshape(-1, nodes + 1)[:, 1:]
        if space.mesh.topology.cell_name() == "hexahedron":
            cells = swap_edges(cells, space.ufl_element().degree)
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

    def write(self, t: float, fields: Mapping[str, fem.Function]) -> None:
        folder, comm, stem = self._folder, self._folder.comm, f"solution_{len(self._entries):06d}"
        self._even.set(fields)
        pieces = [f"{stem}_{rank}.vtu" for rank in range(comm.size)]
        whole = f"{stem}.pvtu"
        if comm.size == 1:
            whole = pieces[0] = f"{stem}.vtu"
        arrays = self._arrays()
        active = 'Scalars="u"' if "u" in fields else ""
        data = "".join(_array(values, attributes) for attributes, values in arrays.items())
        piece = f"{self._grid}<PointData {active}>{data}</PointData>\n</Piece>"
        with writing(folder.path, comm):
            path = folder.path / "fields" / pieces[comm.rank]
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(_document("UnstructuredGrid", piece).encode())
        if comm.size > 1:
            folder.write_text(f"fields/{whole}", _index_of(pieces, active, arrays))
        self._entries.append(f'<DataSet timestep="{t!r}" part="0" file="fields/{whole}"/>')
        folder.write_text(INDEX, _document("Collection", "\n".join(self._entries)))

    def _arrays(self) -> dict[str, Floats]:
        """The values of each field, by its XML attributes. A vector has three components."""
        arrays = {}
        for name, u in self._even.fields.items():
            values = u.x.array.reshape(-1, *u.ufl_shape)[self._used]
            if u.ufl_shape:
                values = np.pad(values, [(0, 0), (0, 3 - values.shape[1])])
            arrays[f'Name="{name}"' + ' NumberOfComponents="3"' * bool(u.ufl_shape)] = values
        return arrays

    def close(self) -> None:
        """No file is kept open."""


def _index_of(pieces: list[str], active: str, arrays: Iterable[str]) -> str:
    declared = "".join(f'<PDataArray type="Float64" {attributes}/>' for attributes in arrays)
    body = (
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>\n'
        f"<PPointData {active}>{declared}</PPointData>\n"
    )
    body += "\n".join(f'<Piece Source="{piece}"/>' for piece in pieces)
    return _document("PUnstructuredGrid", body, ' GhostLevel="0"')
