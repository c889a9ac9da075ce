"""How often do the 95% intervals of a fit hold the truth?

Usage: python benchmarks/intervals.py [SETS] [correlated] [exits] [positions] [independent]

The data are drawn from exact distributions, without the solver, and fitted by `tfpe.fit` from a
start that is off by up to a factor of 2. An interval is the value ± 1.96 standard errors. A fit
that does not converge counts as a miss.
"""

import sys
import time
import warnings
from functools import partial

import dolfinx_tfpe as tfpe

import numpy as np
import ufl

BOUNDS = {"alpha": (0.1, 1), "force": (-10, 10)}


def stable(random, alpha, count):
    """One-sided stable numbers, with E exp(−sS) = exp(−s^α), by Kanter's formula."""
    angle, exponential = random.uniform(0, np.pi, count), random.exponential(size=count)
    tail = (np.sin((1 - alpha) * angle) / exponential) ** (1 / alpha - 1)
    return np.sin(alpha * angle) / np.sin(angle) ** (1 / alpha) * tail


def decaying_mode(random, time_constant, noise):
    """200 uneven times, and an Ornstein–Uhlenbeck noise."""
    true = {"alpha": random.uniform(0.5, 0.9), "kappa": random.uniform(0.1, 0.3), "gain": 2.0}
    t = np.sort(random.uniform(0.01, 2, 200))
    covariance = 0.01**2 * np.exp(-abs(t - t[:, None]) / time_constant)
    clean = tfpe.mittag_leffler(true["alpha"], -true["kappa"] * np.pi**2 * t ** true["alpha"])
    values = true["gain"] * clean + np.linalg.cholesky(covariance) @ random.normal(size=len(t))
    return true, tfpe.Curve(t, values, "gain * probe_0", noise=noise)


def mode(mesh, alpha, kappa):
    start = lambda x: ufl.sin(np.pi * x[0])  # noqa: E731
    return tfpe.Problem(mesh, degree=4, alpha=alpha, diffusivity=kappa, initial=start)


def exit_times(random):
    """300 particles from x = 0.4 on (0, 1), watched until t = 1.

    The classical exit time τ and its side come from the sine series. Then T = τ^(1/α) S.
    """
    true = {"alpha": random.uniform(0.5, 0.85), "force": random.uniform(0, 2), "kappa": 0.5}
    alpha, force, kappa = true.values()
    k, tau = np.pi * np.arange(1, 101), np.geomspace(1e-3, 10, 2000)
    rates, tilt = kappa * k**2 + force**2 / (4 * kappa), force / (2 * kappa)
    terms = 2 * kappa * k * np.sin(0.4 * k) / rates * np.exp(-np.outer(tau, rates))
    yet_to_leave = np.exp(-0.4 * tilt) * terms.sum(axis=1), np.exp(0.6 * tilt) * terms @ -np.cos(k)
    is_left = random.random(300) < yet_to_leave[0][0]
    drawn = [np.interp(random.random(300), p[::-1] / p[0], tau[::-1]) for p in yet_to_leave]
    times = np.where(is_left, *drawn) ** (1 / alpha) * stable(random, alpha, 300)
    exits = np.where(times > 1, "none", np.where(is_left, "left", "right"))
    return true, tfpe.Events(np.minimum(times, 1), exits)


def interval(mesh, alpha, force, kappa):
    start = tfpe.Dirac(0.4)
    return tfpe.Problem(mesh, degree=5, alpha=alpha, force=force, diffusivity=kappa, initial=start)


def positions(random):
    """300 particles in a harmonic well, each seen once. Its operational time is (t / S)^α."""
    true = {"alpha": random.uniform(0.5, 0.85), "kappa": random.uniform(0.3, 0.6)}
    t = random.choice([0.03, 0.1, 0.3, 1, 3], 300)
    left = np.exp(-((t / stable(random, true["alpha"], len(t))) ** true["alpha"]))
    return true, tfpe.Positions(t, random.normal(2 * left, np.sqrt(true["kappa"] * (1 - left**2))))


def well(mesh, alpha, kappa):
    given = {"force": lambda x: -x, "initial": tfpe.Dirac(2.0), "boundary": "reflecting"}
    return tfpe.Problem(mesh, degree=4, alpha=alpha, diffusivity=kappa, **given)


def cover(title, sets, draw, build, mesh, **options):
    began, hits = time.process_time(), []
    for seed in range(sets):
        random = np.random.default_rng([2200, seed])
        true, data = draw(random)
        free = {}
        for name, value in true.items():
            low, high = BOUNDS.get(name, (0, np.inf))
            free[name] = min(value * 2 ** random.uniform(-1, 1), 0.95 * high), low, high
        found = tfpe.fit(partial(build, mesh), data, free, starts=1, **options)
        misses = [abs(found.values[name] - true[name]) / found.stderr[name] for name in true]
        hits.append(found.converged & (np.array(misses) < 1.96))
    shares = ", ".join(f"{name} {100 * x:.1f}%" for name, x in zip(true, np.mean(hits, axis=0)))
    print(f"{title}, {sets} sets: {shares} ({time.process_time() - began:.0f} s)", flush=True)


def main(sets, kinds):
    rod = tfpe.interval(0, 1, 4)
    for noise in {"correlated", "independent"} & kinds:
        draw = partial(decaying_mode, time_constant=0.03, noise=noise)
        cover(f"Correlated noise, fitted as {noise}", sets, draw, mode, rod, probes=[0.5])
    if "exits" in kinds:
        cover("Censored exit times", sets, exit_times, interval, tfpe.interval(0, 1, 10))
    if "positions" in kinds:
        cover("Positions", sets, positions, well, tfpe.interval(-4, 5, 27))


if __name__ == "__main__":
    warnings.simplefilter("ignore", tfpe.AccuracyWarning)
    counts = [int(word) for word in sys.argv[1:] if word.isdecimal()]
    words = {word for word in sys.argv[1:] if not word.isdecimal()}
    main(counts[0] if counts else 200, words or {"correlated", "independent", "exits", "positions"})
