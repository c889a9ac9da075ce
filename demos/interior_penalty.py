"""Another method in space: discontinuous elements, with interior penalty and upwinding."""

import dolfinx_tfpe as tfpe

import numpy as np
import ufl
from ufl import avg, dot, grad, jump

ALPHA, FORCE = 0.6, np.array([4.0, 2.0])


class InteriorPenalty(tfpe.WeakForm):
    def operator(self, w, v):
        data = self.data
        kappa, drift, n = data.diffusivity, data.force / data.friction, ufl.FacetNormal(data.mesh)
        penalty = 10 * data.degree**2 * kappa / ufl.CellDiameter(data.mesh)
        leaving = ufl.max_value(dot(drift, n), 0) * w

        B = super().operator(w, v)
        B -= dot(avg(kappa * grad(w)), jump(v, n)) * data.dS
        B -= dot(avg(kappa * grad(v)), jump(w, n)) * data.dS
        B += (avg(penalty) * jump(w) + jump(leaving)) * jump(v) * data.dS
        # Absorbing walls, by Nitsche's method.
        for _, ds in data.boundaries(tfpe.Value):
            B += ((penalty * w + leaving) * v - kappa * dot(grad(w) * v + grad(v) * w, n)) * ds
        return B


def mode(x):
    """An eigenfunction for a constant force, with eigenvalue 2π² + |F|²/4."""
    tilt = ufl.exp(dot(ufl.as_vector(FORCE), x) / 2)
    return tilt * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])


def solve(cells, **options):
    decay = 2 * np.pi**2 + FORCE @ FORCE / 4
    problem = tfpe.Problem(
        tfpe.box([0, 0], [1, 1], cells),
        family="DG",
        degree=2,
        form=InteriorPenalty,
        alpha=ALPHA,
        force=FORCE,
        initial=mode,
        exact=lambda x, t: tfpe.mittag_leffler(ALPHA, -decay * t**ALPHA) * mode(x),
    )
    return tfpe.solve(problem, end=0.1, tolerance=1e-5, **options)


if __name__ == "__main__":
    output = tfpe.Output("results/interior_penalty", overwrite=True)
    coarse, fine = (solve(cells, output=output).observables["error_l2"][-1] for cells in (8, 16))
    print(f"L2 errors {coarse:.2e} and {fine:.2e}: order {np.log2(coarse / fine):.2f}")
