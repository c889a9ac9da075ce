"""Shipped problems against curves that are known without finite elements or time steps."""

import math
import subprocess
import sys

import dolfinx_tfpe as tfpe

import numpy as np
from scipy import integrate, special

from pictures import FOLDER, picture


def crossover(t):
    """The mean squared displacement: the inverse transform of 2 / (s (√(s + 1) − 1))."""
    return 2 * t + (2 * t + 1) * special.erf(np.sqrt(t)) + 2 * np.sqrt(t / np.pi) * np.exp(-t)


def washboard(t, alpha=0.7, barrier=4, tilt=3):
    """The periods passed at long times: Stratonovich's mean speed, on the walkers' own clock."""

    def V(x):
        return barrier / 2 * math.cos(2 * math.pi * x) - tilt * x

    resistance = integrate.dblquad(lambda y, x: math.exp(V(x + y) - V(x)), 0, 1, 0, 1)[0]
    return -math.expm1(-tilt) / resistance * t**alpha / math.gamma(1 + alpha)


def exchange(phi_inside, phi_outside, inside=1, outside=5, a=4, b=10):
    """What enters a unit area of the nucleus for a unit step in w, as a Laplace transform.

    It follows from Bessel functions in the disc and in the ring around it.
    """
    I, K = special.ive, special.kve  # noqa: E741
    p, q = np.sqrt(phi_inside / inside), np.sqrt(phi_outside / outside)
    wall = K(1, q * b) / I(1, q * b) * np.exp((a - b) * (q + q.real))
    ring = outside * q * (K(1, q * a) - wall * I(1, q * a)) / (K(0, q * a) + wall * I(0, q * a))
    disc = inside * p * I(1, p * a) / I(0, p * a)
    return 2 / a * ring * disc / (ring + disc)


def photobleaching(t, alpha=0.8, decay=1e-3):
    """The nucleus's mean brightness."""
    return np.exp(-decay * t) * inverse(
        lambda s: exchange(s**alpha, s**alpha) / s ** (1 + alpha), t
    )


def nucleus(t, inside=0.5, outside=0.9, tau=0.01):
    """The nucleus's mean density, when it has another memory than the cytoplasm."""

    def transform(s):
        a, b = ((tau * s) ** alpha / tau for alpha in (inside, outside))
        return (1 + exchange(a, b, 20, 20) * (1 / b - 1 / a)) / s

    return inverse(transform, t)


def binding(t, on=0.5, off=0.1, kappa=5):
    """The recovery in a bleached spot of radius 1, with the bound molecules in equilibrium."""

    def transform(s):
        held = 1 + on / (s + off)
        q = np.sqrt(s * held / kappa)
        entered = 2 * special.ive(1, q) * special.kve(1, q) * np.exp(q.real - q)
        return entered * held / (s * (1 + on / off))

    return inverse(transform, t)


def membrane(t, alpha=0.5):
    """The mean of z, which is an eigenfunction of the sphere's Laplacian with eigenvalue 2."""
    return tfpe.mittag_leffler(alpha, -2 * t**alpha)


def inverse(transform, t, points=20):
    """The inverse Laplace transform, by the midpoint rule on a parabola round the negative axis."""
    root = 1 + 3j * (np.arange(points) + 0.5) / points
    z = np.pi * points / 12 * root**2
    values = transform(z / np.asarray(t)[..., None])
    return (values * np.exp(z) * root).sum(axis=-1).real / (2 * t)


# The column, its curve, the first time shown, and the first at which the curve holds.
CASES = {
    "crossover": ("msd", crossover, 1e-4, 1e-4),
    "photobleaching": ("nucleus", photobleaching, 0.1, 0.1),
    "nucleus": ("nucleus", nucleus, 0.1, 0.1),
    "washboard": ("outflow_right", washboard, 1e-2, 1e4),
    "membrane": ("mean_z", membrane, 1e-3, 1e-3),
}
LABELS = {
    "crossover": "mean squared displacement",
    "photobleaching": "brightness of the nucleus",
    "nucleus": "density in the nucleus",
    "washboard": "periods passed",
    "membrane": "mean of $z$",
}


def largest_error(name, seen):
    column, exact, _, first = CASES[name]
    late = seen["t"] >= first
    return abs(seen[column][late] / exact(seen["t"][late]) - 1).max()


def main():
    for name, (column, exact, first, _) in CASES.items():
        command = [sys.executable, "-m", "dolfinx_tfpe", "demo", name, "--overwrite", "--quiet"]
        subprocess.run(command, check=True)
        seen = np.genfromtxt(FOLDER / name / "observables.csv", delimiter=",", names=True)
        print(f"{name}: {column} is off by at most {largest_error(name, seen):.1e} of itself")
        shown = seen[seen["t"] >= first]
        t, dots = np.geomspace(first, shown["t"][-1], 200), shown[:: max(len(shown) // 25, 1)]
        with picture(name, size=(5.4, 3.4)) as axes:
            axes.plot(
                t, exact(t), "k", lw=1, label="long times" if name == "washboard" else "exact"
            )
            axes.plot(dots["t"], dots[column], "o", ms=4, label="computed")
            axes.set(xlabel="$t$", ylabel=LABELS[name], xscale="log")
            axes.set_yscale("linear" if column == "nucleus" else "log")
            axes.legend()


if __name__ == "__main__":
    main()
