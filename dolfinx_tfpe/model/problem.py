"""What to solve: the equation, the mesh and the boundary conditions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem

from ..errors import InputError, finite_number, one_of, whole_number
from ..meshes.capacity import check_size
from .data import Data
from .forms import WeakForm
from .statement import Statement

MAX_DEGREE = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(Statement):
    """u_t + div J = g − div g*, where J = −κ ∇w + F w / μ and w = ∂_t^{1−α} u.

    Each datum is a number, a DOLFINx Function or Constant, a UFL expression, or a callable
    that builds one from `x, t`, `x` or `t`. Vectors and matrices may be lists of those.

    Attributes:
        mesh: Any DOLFINx mesh in 1D to 3D. The run uses its communicator.
        alpha: 0 < α ≤ 1.
        initial: u₀ as a datum, `Dirac`, a list of them, `Random` or `Nodal`.
        projection: How a datum u₀ enters the space: "interpolation", "l2" or "ritz".
        force, potential: F, or V with F = −∇V.
        diffusivity, friction: κ, a scalar or a matrix, and μ.
        source, flux_source: g and g*.
        exact: The solution, if known. It adds the observable `error_l2`.
        boundary: Maps names or numbers of boundaries, and "default", to "absorbing",
            "reflecting", `Value`, `Inflow` or `Robin`.
        facets: Names for boundaries, in place of the mesh's own: MeshTags, or a dictionary
            from names to facet indices or to functions that mark points.
        functionals: More observables, as `name: lambda u, x, t: ...`. An expression is
            integrated over the mesh, and a UFL form is assembled as it is.
        update: Called as `update(t)` before data are read at time t, to set your Functions
            and Constants. Times may repeat and go back, since steps can be rejected.
        degree, family: The element: "Lagrange", or "DG" with a `form` that suits it.
        form: A subclass of `WeakForm`.
        quadrature_degree: For all integrals in space. The default is 2·degree + 3.
        space: The finite element space, built from the above.
    """

    form: type[WeakForm] = WeakForm
    space: fem.FunctionSpace = field(init=False, repr=False)
    _data: Data = field(init=False, repr=False)

    def __post_init__(self) -> None:
        def settle(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        settle("alpha", check_alpha(self.alpha))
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
        _check_mesh(self.mesh, self.degree)
        settle("space", fem.functionspace(self.mesh, (self.family, self.degree)))
        settle("_data", Data(self))


def check_alpha(value: object) -> float:
    alpha = finite_number(value, "alpha")
    if not 0 < alpha <= 1:
        raise InputError(f"must lie in (0, 1], not {alpha:g}", "alpha")
    return alpha


def _check_mesh(mesh: dolfinx.mesh.Mesh, degree: int) -> None:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"must be a DOLFINx mesh, not {type(mesh).__name__}", "mesh")
    dimension = mesh.topology.dim
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("must have double-precision coordinates", "mesh")
    if mesh.geometry.dim != dimension:
        reason = f"has {dimension}D cells in {mesh.geometry.dim}D space, which is not supported"
        raise InputError(reason, "mesh")
    check_size(mesh.comm, mesh.topology.index_map(0).size_global * degree**dimension, "degree")
