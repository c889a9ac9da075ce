"""The differences between DOLFINx 0.9, 0.10 and 0.11, and all that touches a library's insides.

Differences are found by feature and not by number. tests/test_compat.py fails if the insides
change, or if a remedy is no longer needed.
"""

import ctypes
import inspect
from typing import Any

import numpy as np

from .arrays import Floats, Indices
from .errors import InstallationError
from .signals import take_back_from_petsc

_REMEDY = (
    "On Linux x86-64 with Python 3.12 or later, install this package with its [binary] extra: "
    'pip install ".[binary]" in a clone. Otherwise install DOLFINx 0.9 to 0.11 with real-valued '
    "PETSc, for example python3-dolfinx on Debian 13 or fenics-dolfinx from conda-forge."
)

try:
    from mpi4py import MPI

    from petsc4py import PETSc

    take_back_from_petsc()
    import dolfinx
    import ufl
    from ffcx.codegeneration import lnodes
except (ImportError, RuntimeError) as error:
    raise InstallationError(f"DOLFINx cannot be loaded ({error}). {_REMEDY}") from error

if np.dtype(PETSc.ScalarType) != np.float64:
    raise InstallationError(
        f"this PETSc computes in {np.dtype(PETSc.ScalarType)}, but real double precision is "
        f"needed. If both builds are installed, point PETSC_DIR at the real one. {_REMEDY}"
    )
if not hasattr(dolfinx.mesh, "Topology"):
    raise InstallationError(f"DOLFINx {dolfinx.__version__} is too old. {_REMEDY}")


def versions() -> dict[str, str]:
    vendor, number = MPI.get_vendor()
    return {
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, number))}",
    }


def was_option_read(name: str) -> bool:
    """`name` is in PETSc's global database, and has its prefix but no dash."""
    if hasattr(PETSc.Options, "used"):
        return bool(PETSc.Options().used(name))
    # The PETSc of DOLFINx 0.9 has this function, but its petsc4py does not wrap it.
    used = ctypes.c_int(0)
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


class MetadataArray(np.ndarray):
    """For a measure's metadata. The UFL of DOLFINx 0.9 warns of an array without a signature."""

    @property
    def ufl_signature(self) -> str:
        return str(self.tolist())


def geometry_dofmap(mesh: dolfinx.mesh.Mesh) -> Indices:
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def create_mesh(comm: MPI.Intracomm, cells: Indices, points: Floats, domain: Any) -> Any:
    """A mesh from the cells on all ranks."""
    are_joined = comm.allreduce(cells.size - len(points)) > 0
    partitioner = _partitioner() if are_joined else _all_to_first_rank(len(cells))
    return dolfinx.mesh.create_mesh(comm, cells, x=points, e=domain, partitioner=partitioner)


def _all_to_first_rank(cells: int) -> Any:
    """A partitioner for a lone cell, or cells with no node in common, on which ParMETIS fails."""
    owners = dolfinx.graph.adjacencylist(np.zeros((cells, 1), dtype=np.int32))
    return lambda *_: getattr(owners, "_cpp_object", owners)


def _partitioner() -> Any:
    """One that adds a layer of ghost cells, which forms on interior facets need."""
    arguments = [dolfinx.mesh.GhostMode.shared_facet]
    if "max_facet_to_cell_links" in inspect.signature(dolfinx.mesh.create_mesh).parameters:
        arguments.append(2)
    try:
        return dolfinx.mesh.create_cell_partitioner(*arguments)
    except TypeError:
        return dolfinx.mesh.create_cell_partitioner(arguments[0])


class CallOfC(ufl.classes.Atan2):
    """A call of tfpe_special(x, which) in expressions/special.h, in a form.

    UFL has no node for a user's C function, so this one poses as an atan2.
    """

    def _ufl_expr_reconstruct_(self, *operands: Any) -> "CallOfC":
        return CallOfC(*operands)


# FFCx has no public way to learn a node. It looks up exact types, so no other form meets this one.
lnodes._ufl_call_lookup[CallOfC] = lambda _, *x: lnodes.MathFunction("tfpe_special", x)


def _initialise_abs_once(self: Any, a: Any) -> None:
    """UFL simplifies abs(abs(a)) to the inner node, and then makes that its own operand.

    No traversal of such a node ends, so no working code changes by this. Users build their data
    before they call us, and a is lost by then, so the remedy has to hold from the import on.
    """
    if not hasattr(self, "ufl_operands"):
        initialise_abs_as_ufl_does(self, a)


initialise_abs_as_ufl_does = ufl.classes.Abs.__init__
ufl.classes.Abs.__init__ = _initialise_abs_once
