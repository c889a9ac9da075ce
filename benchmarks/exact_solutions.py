"""Solutions that owe nothing to the package. Each is a function of points and a time.

With steady data, û(s) = Φ(s) G(Φ(s)) / s, where G(z) = (z + B)⁻¹ u₀ is a classical resolvent.
"""

import itertools
import math

import numpy as np
from scipy import special
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

NODES = 28


def contour(t):
    """f(t) = Re Σ weight f̂(s), on half of Talbot's contour with Weideman's constants."""
    a = (np.arange(NODES // 2) + 0.5) * 2 * np.pi / NODES
    s = NODES / t * (0.5017 * a / np.tan(0.6407 * a) - 0.6122 + 0.2645j * a)
    slope = 0.5017 * (1 / np.tan(0.6407 * a) - 0.6407 * a / np.sin(0.6407 * a) ** 2) + 0.2645j
    return s, 2 * np.exp(s * t) * slope / (1j * t)


def power(alpha):
    return lambda s: s**alpha


def relaxation(memory, rate, t):
    s, weights = contour(t)
    return (weights * memory(s) / (s * (memory(s) + rate))).sum().real


def release(memory, sources, force=0.0, dimension=None):
    """In free space, with κ = 1 and a constant force. Images make walls and periodic sides.

    `sources` are pairs of a point and a weight.
    """

    def solution(x, t):
        d, F = dimension or x.shape[1], np.broadcast_to(force, x.shape[1])
        s, weights = contour(t)
        q = np.sqrt(memory(s) + F @ F / 4)
        r = np.geomspace(1e-12 / abs(q).min(), 20 * abs(x).max() + 10, 6000)[:, None]
        decay = np.exp(-(q - np.linalg.norm(F) / 2) * r)
        if d == 2:
            green = special.kve(0, q * r) * decay / (2 * np.pi)
        else:
            green = decay / (2 * q if d == 1 else 4 * np.pi * r)
        profile = CubicSpline(np.log(r[:, 0]), (green @ (weights * memory(s) / s)).real)
        u = 0
        for point, weight in sources:
            away = np.linalg.norm(x - point, axis=1)
            upwind = np.exp(((x - point) @ F - away * np.linalg.norm(F)) / 2)
            u += weight * upwind * profile(np.log(np.clip(away, r[0, 0], r[-1, 0])))
        return u

    return solution


def images(point, signs, reach=2.2):
    """Those within `reach` of the unit box. An axis's sign is that of its walls; 0 is periodic."""
    shifts = range(-math.ceil(reach), math.ceil(reach) + 1)
    axes = [
        [(p + n, 1) for n in shifts]
        if sign == 0
        else [(side * p + 2 * n, sign if side < 0 else 1) for n in shifts for side in (1, -1)]
        for p, sign in zip(point, signs)
    ]
    return [
        (np.array([p for p, _ in image]), math.prod(weight for _, weight in image))
        for image in itertools.product(*axes)
        if math.hypot(*(max(-p, p - 1, 0) for p, _ in image)) < reach
    ]


def line(memory, ends, walls, start, force=None, kappa=None, area=None, jumps=()):
    """Along the first axis, by shooting from both walls, each "absorbing" or "reflecting".

    `start` is a point of release, or None for u = 1 on the right wall.
    """
    force, kappa = force or (lambda x: 0), kappa or (lambda x: 1)
    area = area or (lambda x: 1)

    def shoot(z, wall, stop, places):
        """w and the flux through the area, at the places."""
        first, is_open = ends[wall], walls[wall] == "absorbing"
        y = np.repeat([1 - is_open, is_open], len(z)).astype(complex)
        inner = sorted((p for p in jumps if (p - first) * (stop - p) > 0), reverse=bool(wall))
        found = np.zeros((2 * len(z), len(places)), dtype=complex)
        for a, b in itertools.pairwise([first, *inner, stop]):

            def slope(x, y, a=a, b=b):
                w, J = y.reshape(2, -1)
                k = kappa(x + 1e-12 * ((a + b) / 2 - x))
                return np.concatenate([(force(x) * w - J / area(x)) / k, -z * area(x) * w])

            options = {"rtol": 1e-11, "atol": 1e-30, "first_step": 1e-6 * abs(b - a)}
            path = solve_ivp(slope, (a, b), y, "DOP853", dense_output=True, **options)
            y, inside = path.y[:, -1], (places - a) * (b - places) >= 0
            if inside.any():
                found[:, inside] = path.sol(places[inside])
        return found[: len(z)], y.reshape(2, -1)

    def solution(x, t):
        (s, weights), places = contour(t), np.clip(x[:, 0], *ends)
        z = memory(s)
        left, (w0, J0) = shoot(z, 0, ends[1] if start is None else start, places)
        if start is None:
            return ((weights / (s * w0)) @ left).real
        right, (w1, J1) = shoot(z, 1, start, places)
        peak = weights * z / s / (J1 / w1 - J0 / w0)
        return np.where(places < start, (peak / w0) @ left, (peak / w1) @ right).real

    return solution


def gaussian(centre, variance):
    """Both are functions of time."""

    def solution(x, t):
        square = ((x - centre(t)) ** 2).sum(axis=1)
        return np.exp(-square / (2 * variance(t))) / (2 * np.pi * variance(t)) ** (x.shape[1] / 2)

    return solution


def late_escape(point, window):
    """α = ½ in the unit square, whose floor absorbs within `window`: u → G / √(πt) + O(t^−3/2).

    Laplace's Green function G comes from maps to a half-plane and then to a quadrant.
    """
    m = (3 - 2 * math.sqrt(2)) ** 2  # K′ = 2 K

    def half_plane(x, y):
        K = special.ellipk(m)
        s, c, d, _ = special.ellipj(K * (2 * x - 1), m)
        s1, c1, d1, _ = special.ellipj(2 * K * y, 1 - m)
        return (s * d1 + 1j * c * d * s1 * c1) / (c1**2 + m * (s * s1) ** 2)

    def quadrant(x, y):
        z, (a, b) = half_plane(x, y), (half_plane(end, 0.0).real for end in window)
        return np.sqrt((z - a) / (b - z))

    def solution(x, t):
        z, p = quadrant(*x.T), quadrant(*point)
        ratio = (z - p.conjugate()) * (z + p) / ((z - p) * (z + p.conjugate()))
        return np.log(abs(ratio)) / (2 * np.pi) / math.sqrt(np.pi * t)

    return solution
