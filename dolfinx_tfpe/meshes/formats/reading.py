"""From mesh files to a distributed DOLFINx mesh with named boundaries and regions."""

import gzip
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

from ...errors import InputError
from ...files.text import read_bytes
from ...parallel import Comm, together
from ..halving import halve
from ..whole import WholeMesh, scatter
from .abaqus import read_abaqus
from .assembling import add_tags, assemble, check_nodes
from .content import MeshData
from .dolfin import read_dolfin
from .exodus import read_exodus
from .faults import seams
from .gmsh import read_gmsh
from .med import read_med
from .medit import read_medit
from .obj import read_obj
from .through_meshio import SUFFIXES, read_through_meshio
from .xdmf import read_xdmf

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def read_mesh(path: Paths, comm: Comm = MPI.COMM_WORLD) -> dolfinx.mesh.Mesh:
    """Read a mesh file, or a list of files: the mesh, then those that hold its tags.

    Its groups of facets become the boundaries, and its groups of cells the regions.
    docs/meshes.md lists the formats.
    """
    return read_refined(path, comm, halvings=0)


def read_refined(path: Paths, comm: Comm, halvings: int) -> dolfinx.mesh.Mesh:
    """`read_mesh`, with the cells halved so many times."""
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [*map(Path, path)]
    if not paths:
        raise InputError("is an empty list: name the mesh, then the files with its tags", "file")
    whole = None
    with together(comm):
        if comm.rank == 0:
            whole = read_whole(paths)
            if halvings and whole.degree > 1:
                reason = f"{paths[0]} has curved cells, which only its mesher can refine"
                raise InputError(reason, "file")
            for _ in range(halvings):
                whole = _halved(whole)
    mesh = scatter(comm, whole)
    mesh.warnings = [f"{paths[0].name} {warning}" for warning in (*mesh.warnings, *seams(mesh))]
    mesh.files = [path.resolve() for path in paths]
    return mesh


def read_whole(paths: list[Path]) -> WholeMesh:
    data = _read(paths[0], None)
    for path in paths[1:]:
        tags = _read(path, data)
        with _blaming(path):
            add_tags(data, tags, path.name.partition(".")[0])
        data.warnings += [f"comes with {path.name}, which {warning}" for warning in tags.warnings]
    with _blaming(paths[0]):
        return assemble(data)


def _read(path: Path, mesh: MeshData | None) -> MeshData:
    try:
        content = read_bytes(path)
    except InputError as error:
        raise InputError(error.reason, "file") from None
    with _blaming(path):
        if path.suffix.lower() == ".gz":
            data = _parse(gzip.decompress(content), path.with_suffix(""), mesh)
        else:
            data = _parse(content, path, mesh)
        check_nodes(data)
    return data


def _parse(content: bytes, path: Path, mesh: MeshData | None) -> MeshData:
    if content.startswith(b"version https://git-lfs"):
        raise InputError("is only a Git LFS pointer: fetch the file with git lfs pull")
    match path.suffix.lower():
        case ".msh" | ".msh2" | ".msh4":
            return read_gmsh(content)
        case ".xdmf" | ".xmf":
            return read_xdmf(content, path.parent, mesh)
        case ".inp":
            return read_abaqus(content, path.parent)
        case ".exo" | ".e" | ".ex2" | ".g":
            return read_exodus(content)
        case ".xml":
            return read_dolfin(content, path.stem, mesh)
        case ".mesh" | ".meshb":
            return read_medit(content)
        case ".med":
            return read_med(content)
        case ".obj":
            return read_obj(content)
        case suffix if suffix in SUFFIXES:
            return read_through_meshio(content, suffix)
    known = ", ".join([".msh", ".xdmf", ".inp", ".exo", ".xml", ".mesh", ".med", ".obj", *SUFFIXES])
    hint = {".geo": "Mesh it with Gmsh first", ".h5": "Name the .xdmf file beside it"}
    raise InputError(f"is not a mesh file. {hint.get(path.suffix.lower(), f'Known: {known}')}")


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Start each error with the path, and turn those of malformed numbers into ours."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path} {error.reason}", "file") from None
    except (ValueError, IndexError, OverflowError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged or truncated: {error}", "file") from None


def _halved(whole: WholeMesh) -> WholeMesh:
    groups = whole.facet_groups
    cells, points, facets = halve(whole.shape, whole.cells, whole.points, list(groups.values()))
    children = np.arange(len(cells)).reshape(len(whole.cells), -1)
    return replace(
        whole,
        cells=cells,
        points=points,
        facet_groups=dict(zip(groups, facets)),
        cell_groups={group: children[rows].ravel() for group, rows in whole.cell_groups.items()},
    )
