"""Each format gives the same plate: (0, 2) × (0, 1), with its ends and its halves as groups."""

import gzip
import struct
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.meshes.formats.writing import write_mesh
from dolfinx_tfpe.meshes.whole import gather

import meshio
import netCDF4
import numpy as np
import pytest

from support import MESHES, python, run, write

POINTS = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]], dtype=float)
CELLS, HALVES = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]]), np.array([3, 3, 4, 4])
ENDS = np.array([[0, 3], [2, 5]])


def centres(mesh):
    """The mean x of each group of facets, and of each group of cells."""
    whole = gather(mesh)
    x = whole.points[:, 0]
    return (
        {group.name: x[nodes].mean() for group, nodes in whole.facet_groups.items()},
        {group.name: x[whole.cells[rows]].mean() for group, rows in whole.cell_groups.items()},
    )


def assert_is_the_plate(files, ends=("7", "8"), halves=("3", "4")):
    mesh = tfpe.read_mesh(files)
    assert (mesh.geometry.dim, mesh.topology.index_map(2).size_global, mesh.warnings) == (2, 4, [])
    assert centres(mesh) == (dict(zip(ends, [0, 2])), dict(zip(halves, [0.5, 1.5])))


def plate(key="tags"):
    blocks = [("line", ENDS), ("triangle", CELLS)]
    points = np.pad(POINTS, [(0, 0), (0, 1)])
    return meshio.Mesh(points, blocks, cell_data={key: [np.array([7, 8]), HALVES]})


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.mesh", "a.meshb", "a.xdmf"])
def test_what_meshio_writes(name):
    plate().write(name)
    assert_is_the_plate(name)


def test_salome_families_are_their_groups():
    mesh = plate("cell_tags")
    mesh.cell_tags = {7: ["west"], 8: ["east"], 3: ["near"], 4: ["far"]}
    mesh.write("a.med")
    assert_is_the_plate("a.med", ["west", "east"], ["near", "far"])


def test_tags_in_a_second_file_with_its_own_numbering():
    meshio.Mesh(POINTS, {"triangle": CELLS}, cell_data={"f": [HALVES]}).write("a.xdmf")
    meshio.Mesh(POINTS[::-1], {"line": 5 - ENDS}, cell_data={"f": [[7, 8]]}).write("b.xdmf")
    assert_is_the_plate(["a.xdmf", "b.xdmf"])
    with pytest.raises(tfpe.InputError, match="list it after the mesh"):
        tfpe.read_mesh("b.xdmf")
    meshio.Mesh(POINTS + 0.25, {"line": ENDS}, cell_data={"f": [[7, 8]]}).write("b.xdmf")
    with pytest.raises(tfpe.InputError, match=r"b\.xdmf tags elements that are not in the mesh"):
        tfpe.read_mesh(["a.xdmf", "b.xdmf"])


def lines(table, form):
    return "\n".join(form.format(n, *row) for n, row in enumerate(table, start=1))


ABAQUS = f"""*Heading
*Node
{lines(POINTS, "{}, {}, {}")}
*Element, type=CPS3
{lines(CELLS + 1, "{}, {}, {}, {}")}
*Elset, elset=Near, generate
1, 2
*ELSET, ELSET=far
3, 4
*Nset, nset=west
1, 4
*Surface, name=east
3, S2
"""


def test_abaqus_sets_and_surfaces():
    assert_is_the_plate(write("a.inp", ABAQUS), ["west", "east"], ["Near", "far"])


def test_exodus_blocks_and_side_sets():
    arrays = {"coordx": POINTS[:, 0], "coordy": POINTS[:, 1], "eb_prop1": [3, 4]}
    arrays |= {"connect1": CELLS[:2] + 1, "connect2": CELLS[2:] + 1, "ss_prop1": [7, 8]}
    arrays |= {"elem_ss1": [2], "side_ss1": [3], "elem_ss2": [3], "side_ss2": [2]}
    with netCDF4.Dataset("a.exo", "w") as file:
        axes = {n: file.createDimension(f"n{n}", n).name for n in (1, 2, 3, 6)}
        for name, values in arrays.items():
            values = np.array(values)
            file.createVariable(name, values.dtype, [axes[n] for n in values.shape])[:] = values
        file["connect1"].elem_type = file["connect2"].elem_type = "TRI3"
    assert_is_the_plate("a.exo")


def test_dolfin_xml_with_domains_and_a_file_of_markers():
    def values(dimension, rows):
        entries = lines(rows, '<value cell_index="{1}" local_entity="{2}" value="{3}"/>')
        return f'<mesh_value_collection dim="{dimension}">{entries}</mesh_value_collection>'

    vertices = lines(POINTS, '<vertex index="{}" x="{}" y="{}"/>')
    cells = lines(CELLS, '<triangle index="{}" v0="{}" v1="{}" v2="{}"/>')
    domains = values(2, [(cell, 0, tag) for cell, tag in enumerate(HALVES)])
    mesh = f'<dolfin><mesh celltype="triangle" dim="2">{vertices}{cells}{domains}</mesh></dolfin>'
    Path("a.xml.gz").write_bytes(gzip.compress(mesh.encode()))
    write("b.xml", f"<dolfin>{values(1, [(1, 2, 7), (2, 0, 8)])}</dolfin>")
    assert_is_the_plate(["a.xml.gz", "b.xml"])


def gmsh_22(*element_lists, points=POINTS, head=""):
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{head}"
    text += f"$Nodes\n{len(points)}\n{lines(points, '{} {} {} 0')}\n$EndNodes\n"
    for elements in element_lists:
        rows = [
            [f"{kind} 2 {tag} 1 " + " ".join(str(n + 1) for n in at)] for kind, tag, at in elements
        ]
        text += f"$Elements\n{len(rows)}\n{lines(rows, '{} {}')}\n$EndElements\n"
    return text


TRIANGLES = [(2, tag, cell) for tag, cell in zip(HALVES, CELLS)]


def test_repeated_gmsh_sections_add_up():
    ends = [(1, 7, ENDS[0]), (1, 8, ENDS[1])]
    assert_is_the_plate(write("a.msh", gmsh_22(TRIANGLES[:2], ends, TRIANGLES[2:])))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("size", "iq")
def test_binary_gmsh_from_any_machine(order, size):
    def pack(kinds, *numbers):
        return struct.pack(order + kinds.replace("s", size), *numbers)

    parts = {
        b"MeshFormat": b"4.1 1 %d\n" % struct.calcsize(size) + pack("i", 1),
        b"Nodes": pack("4s3i4s9d", 1, 3, 1, 3, 2, 1, 0, 3, 1, 2, 3, 0, 0, 0, 3, 0, 0, 0, 2, 0),
        b"Elements": pack("4s3i5s", 1, 1, 1, 1, 2, 1, 2, 1, 1, 1, 2, 3),
    }
    Path("a.msh").write_bytes(b"".join(b"$%s\n%s\n$End%s\n" % (k, v, k) for k, v in parts.items()))
    assert sorted(gather(tfpe.read_mesh("a.msh")).points.tolist()) == [[0, 0], [0, 2], [3, 0]]


def item(values, more='NumberType="Int"'):
    shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
    return f'<DataItem Dimensions="{shape}" {more}>{text}</DataItem>'


def grid(name, kind, nodes, tags, geometry="", more=""):
    geometry = geometry or f'<Geometry GeometryType="XY">{item(POINTS, "")}</Geometry>'
    return (
        f'<Grid Name="{name}">{geometry}<Topology TopologyType="{kind}" {more}>{item(nodes)}'
        f'</Topology><Attribute Name="{name}" Center="Cell">{item(tags)}</Attribute></Grid>'
    )


def xdmf(*grids):
    return write("a.xdmf", f"<Xdmf><Domain>{''.join(grids)}</Domain></Xdmf>")


def test_xdmf_offsets_split_coordinates_and_binary_data():
    POINTS[:, 0].astype(">f8").tofile("x.bin")
    x = '<DataItem Dimensions="6" Format="Binary" Precision="8" Endian="Big">x.bin</DataItem>'
    geometry = f'<Geometry GeometryType="X_Y">{x}{item(POINTS[:, 1], "")}</Geometry>'
    cells = grid("cells", "Triangle", CELLS + 1, HALVES, geometry, 'BaseOffset="1"')
    assert_is_the_plate(xdmf(cells, grid("ends", "Polyline", ENDS, [7, 8])))


def test_xdmf_sets_with_one_value_stay_apart():
    ends = [grid(name, "Polyline", [end], [1]) for name, end in zip(["inlet", "outlet"], ENDS)]
    path = xdmf(grid("cells", "Triangle", CELLS, HALVES), *ends)
    assert_is_the_plate(path, ["inlet", "outlet"])
    with pytest.raises(tfpe.InputError, match=r"several groups: name one of inlet \(1\), outlet"):
        tfpe.Problem(tfpe.read_mesh(path), alpha=1, boundary={1: "absorbing"})


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.msh", gmsh_22([(3, 1, [0, 1, 3, 4])]), r"crosses itself, at \(0.5, 0.5\)"),
        ("a.msh", gmsh_22([(2, 1, [0, 1, 2])]), r"no volume, at \(1, 0\)"),
        ("a.msh", gmsh_22([(2, 1, [0, 1, 9])]), "node 10, which is not in the file"),
        ("a.msh", gmsh_22([*TRIANGLES, (2, 1, [1, 4, 2])]), "3 cells that share one facet"),
        ("a.msh", gmsh_22([(6, 1, range(6))]), "prisms"),
        ("a.msh", gmsh_22(TRIANGLES).replace("2.2", "4"), "format 4.0"),
        ("a.inp", ABAQUS + "*NGEN\n1, 3", r"\*NGEN"),
        ("a.inp", ABAQUS.replace("CPS3", "CPS8"), "type CPS8"),
        ("a.xdmf", grid("a", "Triangle", CELLS, HALVES, more='Order="2 0 1"'), "Order"),
        ("a.xdmf", grid("a", "Triangle", CELLS, HALVES[:3]), "3 tags in 'a' for 4"),
        ("a.xdmf", grid("a", "Wedge", [range(6)], [1]), "wedge"),
        ("a.vtu", "<VTKFile", "damaged"),
        ("a.geo", "", "Mesh it with Gmsh"),
    ],
    ids=lambda value: value[:12],
)
def test_what_cannot_be_used_is_refused_by_name(name, text, words):
    with pytest.raises(tfpe.InputError, match=words):
        tfpe.read_mesh(write(name, text))


def test_cells_that_meshio_would_drop_are_refused():
    plate().write("a.vtu", binary=False)
    write("a.vtu", Path("a.vtu").read_text().replace("5\n5\n5\n5\n", "5\n5\n5\n6\n"))
    with pytest.raises(tfpe.InputError, match="VTK type 6"):
        tfpe.read_mesh("a.vtu")


def test_lost_groups_and_unmerged_nodes_are_warned_of():
    names = '$PhysicalNames\n1\n1 7 "outlet"\n$EndPhysicalNames\n'
    saved_all = gmsh_22([(2, 0, cell) for cell in CELLS], head=names)
    assert "Mesh.SaveAll" in tfpe.read_mesh(write("a.msh", saved_all)).warnings[0]
    apart = [*TRIANGLES[:2], (2, 4, [6, 2, 5]), (2, 4, [6, 5, 7])]
    seam = write("a.msh", gmsh_22(apart, points=[*POINTS, *POINTS[[1, 4]]]))
    with pytest.warns(tfpe.AccuracyWarning, match=r"coincide at \(1, 0.5\)"):
        tfpe.evolve(tfpe.Problem(tfpe.read_mesh(seam), alpha=1), 1)


def test_a_tilted_plate_is_a_surface():
    mesh = plate()
    mesh.points[:, 2] = 0.75 * mesh.points[:, 0]
    mesh.write("a.vtu")
    problem = tfpe.Problem(tfpe.read_mesh("a.vtu"), alpha=1, initial=1.0, boundary="reflecting")
    assert next(tfpe.evolve(problem, 1)).observables["mass"] == pytest.approx(2.5)


@pytest.mark.parametrize("name", ["plate_41", "disc_41", "ball_41_binary", "brick_22", "rod_41"])
def test_a_written_mesh_is_read_back(name):
    mesh = tfpe.read_mesh(MESHES / f"{name}.msh")
    write_mesh(mesh, "a.msh")
    again = tfpe.read_mesh("a.msh")
    for found, expected in zip(centres(again), centres(mesh)):
        assert found == pytest.approx(expected)
    assert list(map(str, again.groups)) == list(map(str, mesh.groups))
    new, old = gather(again), gather(mesh)
    np.testing.assert_array_equal(new.points[new.cells], old.points[old.cells])


def test_groups_survive_three_ranks():
    script = (
        "import dolfinx_tfpe as t; from dolfinx_tfpe.meshes.formats.writing import write_mesh\n"
    )
    write("a.inp", ABAQUS)
    run(python("-c", script + "write_mesh(t.read_mesh('a.inp'), 'a.msh')", ranks=3))
    assert_is_the_plate("a.msh", ["west", "east"], ["Near", "far"])
