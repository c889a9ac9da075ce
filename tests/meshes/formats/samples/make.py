"""Writes the meshes in this folder. It needs the gmsh and meshio packages; the tests do not."""

from contextlib import contextmanager
from pathlib import Path

import gmsh
import meshio

FOLDER = Path(__file__).parent
FORMATS = {"22": (2.2, 0), "22_binary": (2.2, 1), "41": (4.1, 0), "41_binary": (4.1, 1)}


@contextmanager
def model(name, dimension, size, formats=("41",), **options):
    gmsh.initialize()
    for key, value in {"MeshSizeMin": size, "MeshSizeMax": size, **options}.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    yield gmsh.model.occ
    gmsh.model.mesh.generate(dimension)
    for label in formats:
        if label not in FORMATS:
            gmsh.write(str(FOLDER / f"{name}.{label}"))
            continue
        gmsh.option.setNumber("Mesh.MshFileVersion", FORMATS[label][0])
        gmsh.option.setNumber("Mesh.Binary", FORMATS[label][1])
        gmsh.write(str(FOLDER / f"{name}_{label}.msh"))
    gmsh.finalize()


def groups(dimension, *entries):
    gmsh.model.occ.synchronize()
    for number, name, entities in entries:
        gmsh.model.addPhysicalGroup(dimension, entities, number, name)


with model("plate", 2, 0.4, FORMATS) as occ:
    occ.addRectangle(0, 0, 0, 2, 1)
    groups(1, (7, "Entrée", [4]), (8, "exit, east", [2]), (9, "", [1, 3]))
    groups(2, (1, "plate", [1]), (2, "plate again", [1]))
with model("bare", 2, 0.4, ("22", "41"), RecombineAll=1, RecombinationAlgorithm=3) as occ:
    occ.addRectangle(0, 0, 0, 2, 1)
    groups(1)
with model("disc", 2, 0.4, ElementOrder=3) as occ:
    occ.addDisk(0, 0, 0, 1, 1)
    groups(1, (1, "rim", [1]))
    groups(2, (1, "disc", [1]))
with model("ball", 3, 0.6, ("41_binary",), ElementOrder=2) as occ:
    occ.addSphere(0, 0, 0, 1)
    groups(2, (1, "shell", [1]))
    groups(3, (1, "ball", [1]))
with model("brick", 3, 0.7, ("22",)) as occ:
    occ.addBox(0, 0, 0, 2, 1, 1)
    groups(2, (7, "west", [1]), (8, "east", [2]))
    groups(3, (1, "brick", [1]))
    gmsh.model.mesh.setTransfiniteAutomatic()
for name in "tetrahedra", "hexahedra":
    with model(name, 3, 9, ("med", "mesh"), ElementOrder=2, SaveAll=1) as occ:
        occ.addBox(0, 0, 0, 2, 1, 1)
        groups(2, (7, "west", [1]))
        if name == "hexahedra":
            gmsh.model.mesh.setTransfiniteAutomatic()
with model("rod", 1, 0.3) as occ:
    occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(2, 0, 0))
    groups(0, (7, "west", [1]), (8, "east", [2]))
    groups(1, (1, "rod", [1]))

plate = meshio.read(FOLDER / "plate_41.msh")
labels = {"gmsh:physical": plate.cell_data["gmsh:physical"]}
meshio.Mesh(plate.points, plate.cells, cell_data=labels).write(
    FOLDER / "plate_meshio.xdmf", data_format="XML"
)
