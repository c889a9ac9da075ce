"""Each format gives the same plate: (0, 2) × (0, 1), with its ends and its halves as groups."""

import gzip
import struct
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.meshes.formats.writing import write_mesh
from dolfinx_tfpe.meshes.whole import gather

import basix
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


def assert_is_the_plate(files, ends=("7", "8"), halves=("3", "4"), cells=4):
    mesh = tfpe.read_mesh(files)
    assert (mesh.geometry.dim, mesh.warnings) == (2, [])
    assert mesh.topology.index_map(2).size_global == cells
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


PART = "*Part, name=P\n" + ABAQUS + "*End Part\n"
ASSEMBLY = "*Assembly, name=A\n*Instance, name=P-1, part=P\n{}*End Instance\n{}*End Assembly\n"


@pytest.mark.parametrize(
    "text",
    [
        ABAQUS + "*System\n*Element, type=MASS, elset=far\n9, 1\n",
        ABAQUS.replace("CPS3", "S3").replace("3, S2", "3, S4\n1, S2"),
        ABAQUS.replace("CPS3", "S3R").replace("3, S2", "3, E2\n1, SPOS"),
        PART,
        PART + "*Part, name=unused\n*Node\n1, 5, 5\n*End Part\n" + ASSEMBLY.format("", ""),
        "*Part, name=P\n*End Part\n" + ASSEMBLY.format(ABAQUS[9:], ""),
        PART + ASSEMBLY.format("", "*Node, nset=RP\n1, -1, 0\n4, -1, 1\n*Nset, nset=R\n1, 4\n"),
        PART.replace("*Surface, name=east\n3, S2\n", "")
        + ASSEMBLY.format("", "*Elset, elset=_e, internal, instance=P-1\n3\n")
        + "*Surface, name=east\n_e, S2\nP-1.3, S2\n",
    ],
    ids=["lumped", "calculix", "shell", "part", "unused", "independent", "reference", "assembly"],
)
def test_abaqus_scopes_and_shells(text):
    assert_is_the_plate(write("a.inp", text), ["west", "east"], ["Near", "far"])


def test_an_assembly_moves_its_part_and_has_names_of_its_own():
    sets = "*Nset, nset=west, instance=P-1\n3, 6\n*Elset, elset=far, instance=P-1\nNear\n"
    text = PART + ASSEMBLY.format("1, 0, 0\n0, 0, 0, 0, 0, 1, 180\n", sets)
    facets, cells = centres(tfpe.read_mesh(write("a.inp", text)))
    assert facets == pytest.approx({"P-1.west": -1, "west": -3, "east": -3})
    assert cells == pytest.approx({"Near": -1.5, "far": -1.5, "P-1.far": -2.5})


QUADS = np.array([[0, 1, 4, 3], [1, 2, 5, 4]])


@pytest.mark.parametrize(
    ("kind", "axes", "west", "east"),
    [("TRI3", 2, 3, 2), ("TRI3", 3, 5, 4), ("QUAD4", 3, 4, 2), ("SHELL4", 3, 6, 4)],
)
def test_exodus_blocks_and_side_sets(kind, axes, west, east):
    near, far = np.split((CELLS if kind == "TRI3" else QUADS) + 1, 2)
    arrays = dict(zip(["coordx", "coordy", "coordz"][:axes], [*POINTS.T, np.zeros(6)]))
    arrays |= {"connect1": near, "connect2": far, "eb_prop1": [3, 4], "ss_prop1": [7, 8]}
    arrays |= {"elem_ss1": [len(near)], "side_ss1": [west]}
    arrays |= {"elem_ss2": [len(near) + 1], "side_ss2": [east]}
    with netCDF4.Dataset("a.exo", "w") as file:
        sizes = {n: file.createDimension(f"n{n}", n).name for n in (1, 2, 3, 4, 6)}
        for name, values in arrays.items():
            values = np.array(values)
            file.createVariable(name, values.dtype, [sizes[n] for n in values.shape])[:] = values
        file["connect1"].elem_type = file["connect2"].elem_type = kind
    assert_is_the_plate("a.exo", cells=2 * len(near))


MEDIT = f"""MeshVersionFormatted 2 Dimension 2 # By Mmg
Vertices 6 {lines(POINTS, "{1} {2} 0")}
RequiredEdges 1 1 Prisms 0
Edges 2 1 4 7 3 6 8
Triangles 4 {lines(np.column_stack([CELLS + 1, HALVES]), "{1} {2} {3} {4}")}
End"""


def test_medit_keywords_that_leave_the_mesh_alone():
    assert_is_the_plate(write("a.mesh", MEDIT))


@pytest.mark.parametrize("name", ["tetrahedra", "hexahedra"])
@pytest.mark.parametrize("suffix", ["med", "mesh"])
def test_second_order_nodes_from_gmsh_lie_where_they_should(name, suffix):
    whole = gather(tfpe.read_mesh(MESHES / f"{name}.{suffix}"))
    linear, curved = (
        basix.create_element(basix.ElementFamily.P, getattr(basix.CellType, whole.shape), degree)
        for degree in (1, 2)
    )
    x = whole.points[whole.cells]
    assert x == pytest.approx(linear.tabulate(0, curved.points)[0, ..., 0] @ x[:, : linear.dim])
    west = next(n for group, n in whole.facet_groups.items() if group.name in ("west", "1"))
    assert not whole.points[west, 0].any()


def test_obj_colours_normals_and_numbers_from_the_end():
    text = lines(POINTS, "v {1} {2} 0 0.2 0.4 0.6") + "\nvn 0 0 1\nf 1//1 2//1 5//1 \\\n4//1\n"
    whole = gather(tfpe.read_mesh(write("a.obj", text + "f -5/1 -4/1 -1/1 -2/1 # far\n")))
    assert whole.points[whole.cells].mean(axis=1).tolist() == [[0.5, 0.5], [1.5, 0.5]]


def test_off_colours_and_blank_lines_in_stl():
    rows = lines(POINTS, "{1} {2} 0 9 9 9") + "\n" + lines(CELLS, "3 {1} {2} {3} 7 # red")
    meshio.Mesh(plate().points, {"triangle": CELLS}).write("a.stl")
    write("a.stl", Path("a.stl").read_text() + "\n \n")
    for name in write("a.off", f"COFF 6 4 0\n{rows}"), "a.stl":
        whole = gather(tfpe.read_mesh(name))
        assert np.sort(whole.points[whole.cells]).tolist() == np.sort(POINTS[CELLS]).tolist()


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
        ("a.inp", ABAQUS + "*System\n1, 0, 0", r"\*SYSTEM"),
        ("a.inp", ABAQUS.replace("S2", "S4"), "face S4 of CPS3"),
        ("a.inp", ABAQUS + "*Node\n7, <length>, 0", r"\*PARAMETER"),
        ("a.mesh", MEDIT.replace("Prisms 0", "Prisms 1 1 2 3 4 5 6 0"), "has Prisms"),
        ("a.mesh", "Vertices 1 0 0 0 0 0 0", "one to three coordinates"),
        ("a.obj", "v 0 0 0\nf 1 1 1 1 1", "faces with 5 corners"),
        ("a.med", "", "not a MED file"),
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


@pytest.mark.slow
def test_groups_survive_three_ranks():
    script = (
        "import dolfinx_tfpe as t; from dolfinx_tfpe.meshes.formats.writing import write_mesh\n"
    )
    write("a.inp", ABAQUS)
    run(python("-c", script + "write_mesh(t.read_mesh('a.inp'), 'a.msh')", ranks=3))
    assert_is_the_plate("a.msh", ["west", "east"], ["Near", "far"])


@pytest.mark.slow
def test_a_single_cell_on_two_ranks():
    script = (
        "import dolfinx_tfpe as t\n"
        "for mesh in t.interval(0, 1, 1), t.box([0, 0], [1, 1], 1, cell_type='quadrilateral'):\n"
        "    assert mesh.topology.index_map(mesh.topology.dim).size_global == 1"
    )
    run(python("-c", script, ranks=2))
