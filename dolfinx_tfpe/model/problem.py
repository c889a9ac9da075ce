"""What to solve: the equation, the mesh and the boundary conditions."""

import numbers
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem

from ..errors import InputError, finite_number, one_of, whole_number
from ..expressions.formulas.formula import Formula, constant
from ..fractional.memory import Memory
from ..meshes.capacity import check_size
from ..parallel import anywhere
from .coefficients import Coefficients
from .coordinates import check_coordinates
from .forms import WeakForm
from .materials import Materials
from .quantities import Quantity
from .statement import Statement

MAX_DEGREE = 20
# Problems on one mesh share their space. A space keeps its mesh alive, and with it the id.
_SPACES: weakref.WeakValueDictionary[tuple[int, str, int], Any] = weakref.WeakValueDictionary()


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(Statement):
    """u_t + div J = g − div g* − decay · u − reaction · w, where J = −κ ∇w + F w / μ.

    w is the part of u that moves: ŵ = s û / Φ(s), which for Φ = s^α is w = ∂_t^{1−α} u.

    Each datum is a number, a DOLFINx Function or Constant, a UFL expression, or a callable
    that builds one from `x, t`, `x` or `t`. Vectors and matrices may be lists of those.

    Attributes:
        mesh: Any DOLFINx mesh in 1D to 3D, or a surface in 3D. The run uses its communicator.
        alpha: 0 < α ≤ 1, as a number or a datum in x. Beside `memory` it is optional, and only
            a name for that formula.
        memory: Φ, as a formula in s and the place, or as a function of complex arrays `s`, or
            of `s, x` for one point x.
        decay: A rate of loss in clock time.
        age: How long the particles have been waiting at t = 0. With `math.inf` the traps start
            in equilibrium.
        reaction: A rate of loss that is paced by the jumps.
        initial: u₀ as a datum, `Dirac`, a list of them, `Random` or `Nodal`.
        projection: How a datum u₀ enters the space: "interpolation", "l2" or "ritz".
        force, potential: F, or V with F = −∇V.
        diffusivity, friction: κ, a scalar or a matrix, and μ.
        source, flux_source: g and g*. The source may be a `Dirac`, whose weight is a rate that
            may depend on t, or a list of those and of data.
        exact: The solution, if known. It adds the observable `error_l2`.
        boundary: Maps names or numbers of boundaries, and "default", to "absorbing",
            "reflecting", "outlet", "periodic", `Value`, `Mobile`, `Inflow` or `Robin`.
        facets: Names for boundaries, in place of the mesh's own: MeshTags, or a dictionary
            from names to facet indices or to functions that mark points.
        regions: Maps names or numbers of groups of cells to their own data, by the keys
            diffusivity, friction, force, reaction, source, initial, alpha, memory, decay and age.
            With the key `where`, a condition such as "x > 0.5", the name is that of a new region.
        cell_groups: Names for groups of cells, in place of the mesh's own: MeshTags, or a
            dictionary from names to cell indices or to functions that mark cells' midpoints.
        coordinates: "cartesian", or "cylindrical" or "spherical" with x as the radius.
        observables: Maps the names of more columns to `Integral`, `Mean` or `PointValue`.
        functionals: More observables, as `name: lambda u, x, t: ...`. An expression is
            integrated over the mesh, and a UFL form is assembled as it is.
        update: Called as `update(t)` before data are read at time t, to set your Functions
            and Constants. Times may repeat and go back, since steps can be rejected.
        degree, family: The element: "Lagrange", or "DG" with a `form` that suits it.
        form: A subclass of `WeakForm`.
        quadrature_degree: For all integrals in space. The default is 2·degree + 3.
        positive: Whether to use the scheme that keeps the density from going below zero.
        space, materials: The finite element space and the media, built from the above.
        kernel: The memory with its decay, if they are the same everywhere.
    """

    form: type[WeakForm] = WeakForm
    space: fem.FunctionSpace = field(init=False, repr=False)
    materials: Materials = field(init=False, repr=False)
    kernel: Memory | None = field(init=False, repr=False)
    _data: Coefficients = field(init=False, repr=False)

    def __post_init__(self) -> None:
        def settle(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if isinstance(self.alpha, str):
            number = Formula(self.alpha, "alpha", {}, "xyzt").number
            settle("alpha", self.alpha if number is None else number)
        settle("age", constant(self.age, "age"))
        for name in "alpha", "decay":
            if isinstance(getattr(self, name), numbers.Real):
                settle(name, finite_number(getattr(self, name), name))
        settle("degree", whole_number(self.degree, "degree", 1, MAX_DEGREE))
        settle("family", one_of(self.family, "family", ["Lagrange", "DG"]))
        settle("projection", one_of(self.projection, "projection", ["interpolation", "l2", "ritz"]))
        if self.quadrature_degree is not None:
            rule = whole_number(self.quadrature_degree, "quadrature_degree", 1, 100)
            settle("quadrature_degree", rule)
        if self.force is not None and self.potential is not None:
            raise InputError("cannot be combined with force: give one of the two", "potential")
        if not isinstance(self.boundary, Mapping):
            settle("boundary", {"default": self.boundary})
        if not (isinstance(self.form, type) and issubclass(self.form, WeakForm)):
            raise InputError("must be a subclass of WeakForm", "form")
        if not isinstance(self.positive, bool | np.bool_):
            raise InputError(f"must be true or false, not {self.positive!r}", "positive")
        _check_observables(self.observables)
        _check_mesh(self.mesh)
        settle("coordinates", check_coordinates(self.coordinates, self.mesh))
        settle("space", _space(self.mesh, self.family, self.degree))
        settle("_data", Coefficients(self))
        settle("materials", Materials(self, self._data))
        settle("kernel", self.materials[0].memory if self.materials.is_uniform else None)
        if self.positive and not self.materials.is_uniform:
            raise InputError(
                "needs one memory and one constant decay: its limiter moves one density between "
                "the nodes, and here that differs from medium to medium. Use mesh.tolerance",
                "positive",
            )


def _space(mesh: dolfinx.mesh.Mesh, family: str, degree: int) -> fem.FunctionSpace:
    key = id(mesh), family, degree
    space = _SPACES.get(key)
    # Each rank collects its garbage when it likes, and building a space takes all of them.
    if anywhere(mesh.comm, space is None):
        vertices = mesh.topology.index_map(0).size_global
        check_size(mesh.comm, vertices * degree**mesh.topology.dim, "degree")
        space = _SPACES[key] = fem.functionspace(mesh, (family, degree))
    return space


def _check_observables(observables: Any) -> None:
    if not isinstance(observables, Mapping):
        raise InputError("must map names to Integral, Mean or PointValue", "observables")
    for name, quantity in observables.items():
        if not isinstance(quantity, Quantity):
            raise InputError("must be an Integral, a Mean or a PointValue", f"observables.{name}")


def _check_mesh(mesh: dolfinx.mesh.Mesh) -> None:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"must be a DOLFINx mesh, not {type(mesh).__name__}", "mesh")
    dimension = mesh.topology.dim
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("must have double-precision coordinates", "mesh")
    if mesh.geometry.dim != dimension and (dimension, mesh.geometry.dim) != (2, 3):
        reason = f"has {dimension}D cells in {mesh.geometry.dim}D space, which is not supported"
        raise InputError(reason, "mesh")
