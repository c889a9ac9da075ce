"""Starts that jump, on default meshes: python benchmarks/jumps.py"""

import time

import dolfinx_tfpe as tfpe

import numpy as np
from scipy.special import j1

MODES = np.pi * np.arange(1, 200, 2)


def strip_mass(t):
    """What is left of x < 0.2 between absorbing ends."""
    return np.sum(4 * (1 - np.cos(0.2 * MODES)) / MODES**2 * np.exp(-(MODES**2) * t))


def disc_mass(t):
    """What is left of a disc of radius 0.2 about (0.4, 0.5), between absorbing walls."""
    a, b = MODES[:, None], MODES
    k = np.hypot(a, b)
    shares = 0.4 * np.pi * j1(0.2 * k) / k * np.sin(0.4 * a) * np.sin(0.5 * b)
    return np.sum(16 * shares / (a * b) * np.exp(-(k**2) * t))


CASES = {
    "strip": ("x < 0.2", {"top": "reflecting", "bottom": "reflecting"}, strip_mass),
    "disc": ("(x - 0.4)^2 + (y - 0.5)^2 < 0.04", {}, disc_mass),
}

if __name__ == "__main__":
    print("start   CPU seconds   unknowns   largest error of the mass from t = 0.001, of its peak")
    for name, (initial, boundary, exact) in CASES.items():
        start = time.process_time()
        problem = tfpe.Problem(
            tfpe.box([0, 0], [1, 1]), alpha=1, initial=initial, boundary=boundary
        )
        result = tfpe.solve(problem, end=1)
        seconds = time.process_time() - start
        t, mass = result.observables["t"], result.observables["mass"]
        error = max(abs(m - exact(at)) for at, m in zip(t, mass) if at >= 1e-3) / mass[0]
        print(f"{name:8}{seconds:11.1f}{result.u.x.array.size:11}{error:10.1e}")
