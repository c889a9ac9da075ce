"""The two problems of Section 5 in Le, McLean and Mustapha, arXiv 1507.05706."""

import dolfinx_tfpe as tfpe

import numpy as np
import ufl
from scipy.integrate import quad_vec


def known_solution(alpha, cells, degree=1):
    """Section 5.1: u = (1 + ω_{1+α}(t)) sin x and F = x + sin t on (0, π)."""

    def source(x, t):
        first, second = tfpe.omega(alpha, t), tfpe.omega(2 * alpha, t)
        sin, cos = ufl.sin(x[0]), ufl.cos(x[0])
        return first * sin + (first + second) * (2 * sin + (x[0] + ufl.sin(t)) * cos)

    return tfpe.Problem(
        tfpe.interval(0, np.pi, cells),
        degree=degree,
        alpha=alpha,
        force=lambda x, t: x[0] + ufl.sin(t),
        source=source,
        initial=lambda x: ufl.sin(x[0]),
        exact=lambda x, t: (1 + tfpe.omega(1 + alpha, t)) * ufl.sin(x[0]),
    )


def gaussian(x, sigma=0.5):
    return ufl.exp(-(x[0] ** 2) / (2 * sigma**2)) / (sigma * np.sqrt(2 * np.pi))


def shaken_well(half_width, cells, initial=gaussian):
    """Section 5.2: α = 0.75 and F = −x + sin t on (−L, L)."""
    return tfpe.Problem(
        tfpe.interval(-half_width, half_width, cells),
        alpha=0.75,
        force=lambda x, t: -x[0] + ufl.sin(t),
        initial=initial,
    )


def first_moment(t, alpha=0.75):
    """The mean in the shaken well as L → ∞: ∫₀ᵗ E_α(−(t − s)^α) ω_α(s) sin s ds.

    The paper prints E_α(−(t − s)), without the power.
    """

    def integrand(fraction):
        s = fraction * t
        memory = tfpe.mittag_leffler(alpha, -((t - s) ** alpha))
        return memory * t**alpha * tfpe.omega(alpha, fraction) * np.sin(s)

    return quad_vec(integrand, 0, 1, epsabs=1e-12, epsrel=0, norm="max")[0]
