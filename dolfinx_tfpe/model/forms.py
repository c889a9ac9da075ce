"""The weak form, M u' + B(t) w = G(t) with w = ∂_t^{1−α} u.

This is the first equation of the paper's Section 3, with boundary terms added.
"""

import ufl
from ufl import dot, grad

from ..symbolic.symbols import Expr
from .boundaries import Inflow, Robin
from .data import Data


class WeakForm:
    """Subclass it, and pass the subclass as `Problem(form=...)`, to change the method in space.

    `self.data` has the coefficients and the measures. They hold the symbolic time, which the
    stepper sets, so `data.force` is the paper's Fⁿ during step n.
    """

    def __init__(self, data: Data) -> None:
        self.data = data

    def mass(self, u: Expr, v: Expr) -> ufl.Form:
        """M: ⟨u, v⟩. It must not depend on time."""
        return u * v * self.data.dx

    def operator(self, w: Expr, v: Expr) -> ufl.Form:
        """B(t): ⟨κ ∇w, ∇v⟩ − ⟨F w / μ, ∇v⟩ + ⟨r w, v⟩ on Robin boundaries."""
        data = self.data
        kappa, F, mu = data.diffusivity, data.force, data.friction
        B = dot(kappa * grad(w), grad(v)) * data.dx - dot(F * w / mu, grad(v)) * data.dx
        for r, ds in data.boundaries(Robin):
            B += r * w * v * ds
        return B

    def load(self, v: Expr) -> ufl.Form:
        """G(t): ⟨g, v⟩ + ⟨g*, ∇v⟩ + ⟨q, v⟩ on inflow boundaries."""
        data = self.data
        G = data.source * v * data.dx + dot(data.flux_source, grad(v)) * data.dx
        for q, ds in data.boundaries(Inflow):
            G += q * v * ds
        return G
