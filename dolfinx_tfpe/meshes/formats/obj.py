"""Reads the faces of a Wavefront OBJ file.

meshio takes a vertex's colour for more coordinates, and fails on normals with numbers of their own.
"""

import itertools

import numpy as np

from ...errors import InputError
from ...files.text import decode
from .content import POLYGONS, MeshData, vtk_block


def read_obj(content: bytes) -> MeshData:
    points: list[list[str]] = []
    faces = []
    for line in decode(content).replace("\\\n", " ").split("\n"):
        keyword, *words = line.partition("#")[0].split() or [""]
        if keyword == "v":
            points.append(words[:3])
        elif keyword == "f":
            # A corner is vertex/texture/normal, and a negative number counts back from here.
            numbers = (int(word.partition("/")[0]) for word in words)
            faces.append([len(points) + n if n < 0 else n - 1 for n in numbers])
        elif keyword == "surf":
            raise InputError("has a free-form surface, which is not supported: export triangles")
    if not points:
        raise InputError("is not an OBJ mesh: it has no vertices")
    blocks = []
    for count, run in itertools.groupby(faces, len):
        if count not in POLYGONS:
            raise InputError(f"has faces with {count} corners: export triangles")
        blocks.append(vtk_block(POLYGONS[count], np.array(list(run)), "face"))
    return MeshData(np.array(points, dtype=float), blocks)
