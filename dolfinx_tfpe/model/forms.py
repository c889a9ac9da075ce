"""The weak form, M u' + (B(t) + R(t)) w = G(t) with w = ∂_t^{1−α} u.

This is the first equation of the paper's Section 3, with boundary terms and a reaction added.
Another memory changes only what w is, and `decay` is the stepper's work.
"""

import ufl
from ufl import dot, grad

from ..expressions.symbols import Expr
from .conditions import Inflow, Outlet, Robin
from .data import Data


class WeakForm:
    """Subclass it, and pass the subclass as `Problem(form=...)`, to change the method in space.

    `self.data` has the coefficients and the measures. They hold the symbolic time, which the
    stepper sets, so `data.force` is the paper's Fⁿ during step n.

    Attributes:
        stabilised: Whether the form copes with a drift that the mesh does not resolve.
    """

    stabilised = False

    def __init__(self, data: Data) -> None:
        self.data = data

    def mass(self, u: Expr, v: Expr) -> ufl.Form:
        """M: ⟨u, v⟩. It must not depend on time."""
        return u * v * self.data.dx

    def operator(self, w: Expr, v: Expr) -> ufl.Form:
        """B(t): ⟨κ ∇w, ∇v⟩ − ⟨F w / μ, ∇v⟩ + ⟨r w, v⟩ on Robin boundaries and outlets."""
        data = self.data
        kappa, F, mu = data.diffusivity, data.force, data.friction
        B = dot(kappa * grad(w), grad(v)) * data.dx - dot(F * w / mu, grad(v)) * data.dx
        for r, ds in data.boundaries(Robin):
            B += r * w * v * ds
        for _, ds in data.boundaries(Outlet):
            B += ufl.max_value(dot(F, ufl.FacetNormal(data.mesh)) / mu, 0) * w * v * ds
        return B

    def reaction(self, w: Expr, v: Expr) -> ufl.Form:
        """R(t): ⟨reaction · w, v⟩. It stands apart from B so that what it removes is counted."""
        return self.data.reaction * w * v * self.data.dx

    def load(self, v: Expr) -> ufl.Form:
        """G(t): ⟨g, v⟩ + ⟨g*, ∇v⟩ + ⟨q, v⟩ on inflow boundaries + ⟨r · ambient, v⟩ at baths."""
        data = self.data
        G = data.source * v * data.dx + dot(data.flux_source, grad(v)) * data.dx
        for q, ds in data.boundaries(Inflow) + data.baths:
            G += q * v * ds
        return G
