"""How often do the 95% intervals of a fit hold the truth?

Usage: python benchmarks/intervals.py [SETS [SOLVED]]

The data are drawn from exact distributions, and fitted from a start that is off by up to a factor
of 2. An interval is the value ± 1.96 standard errors, and a fit that does not converge is a miss.
To save time, all SETS (200) are fitted with the model in closed form in the place of the solver.
The first SOLVED (10) are also fitted by `tfpe.fit`, to show that the solver changes nothing.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.studies.inference.fitting import run_fit

import numpy as np
import ufl

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests" / "studies"))
from closed_forms import ClosedForm, study_of

BOUNDS = {"alpha": (0.1, 1), "force": (-10, 10)}


def talbot(transform, t, nodes=20):
    """Inverts on Talbot's contour, with the parameters of Abate and Valkó."""
    angle = np.pi * np.arange(1, nodes) / nodes
    cotangent = 1 / np.tan(angle)
    z = 0.4 * nodes * np.append(1, angle * (cotangent + 1j))
    weights = np.append(0.5, 1 + 1j * (angle + (angle * cotangent - 1) * cotangent)) * np.exp(z)
    return 0.4 / t * (transform(z / t[:, None]) @ weights).real


def stable(random, alpha, count):
    """One-sided stable numbers, with E exp(−sS) = exp(−s^α), by Kanter's formula."""
    angle, exponential = random.uniform(0, np.pi, count), random.exponential(size=count)
    tail = (np.sin((1 - alpha) * angle) / exponential) ** (1 / alpha - 1)
    return np.sin(alpha * angle) / np.sin(angle) ** (1 / alpha) * tail


def decaying_mode(random, noise):
    """100 uneven times, and an Ornstein–Uhlenbeck noise over 2.5 of their mean gaps."""
    true = {"alpha": random.uniform(0.5, 0.9), "kappa": random.uniform(0.1, 0.3), "gain": 2.0}
    t = np.sort(random.uniform(0.01, 2, 100))
    covariance = 0.01**2 * np.exp(-abs(t - t[:, None]) / 0.05)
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


def exits_in_closed_form():
    def left_by(distance, outward, s, alpha, force, kappa):
        q = np.sqrt(force**2 + 4 * kappa * s**alpha) / (2 * kappa)
        tilt = (outward * force / (2 * kappa) - q) * distance
        return np.exp(tilt) * np.expm1(-2 * q * (1 - distance)) / np.expm1(-2 * q)

    left, right = partial(left_by, 0.4, -1), partial(left_by, 0.6, 1)

    def column(transform, start):
        return lambda t, **p: np.append(start, talbot(partial(transform, **p), t[1:]))

    mass = column(lambda s, **p: (1 - left(s, **p) - right(s, **p)) / s, 1)
    return ClosedForm(mass=mass, rate_left=column(left, 0), rate_right=column(right, 0))


def positions(random):
    """300 particles that drift from x = 0, each seen once. The operational time is (t / S)^α."""
    true = {"alpha": random.uniform(0.5, 0.85), "force": random.uniform(0, 1), "kappa": 0.5}
    t = random.choice([0.03, 0.1, 0.3, 1, 3], 300)
    tau = (t / stable(random, true["alpha"], len(t))) ** true["alpha"]
    x = random.normal(true["force"] * tau, np.sqrt(2 * true["kappa"] * tau))
    return true, tfpe.Positions(t, x)


def line(mesh, alpha, force, kappa):
    start = tfpe.Dirac(0.0)
    return tfpe.Problem(mesh, degree=5, alpha=alpha, force=force, diffusivity=kappa, initial=start)


def cloud(t, x, alpha, force, kappa):
    def transform(s):
        root = np.sqrt(force**2 + 4 * kappa * s**alpha)
        exponent = (force * x[:, None] - root * abs(x[:, None])) / (2 * kappa)
        return s ** (alpha - 1) * np.exp(exponent) / root

    return talbot(transform, t)


def cover(title, counts, draw, closed_form, build, **options):
    (sets, solved), hits, shifts, ratios = counts, [], [0], [0]
    for seed in range(sets):
        random = np.random.default_rng([2200, seed])
        true, data = draw(random)
        free = {}
        for name, value in true.items():
            low, high = BOUNDS.get(name, (0, np.inf))
            free[name] = min(value * 2 ** random.uniform(-1, 1), 0.95 * high), low, high
        found = run_fit(study_of(closed_form, data, free, starts=1))
        misses = [abs(found.values[name] - true[name]) / found.stderr[name] for name in true]
        hits.append(found.converged & (np.array(misses) < 1.96))
        if seed < solved:
            own = tfpe.fit(build, data, free, starts=1, **options)
            shifts += [abs(own.values[k] - found.values[k]) / found.stderr[k] for k in true]
            ratios += [abs(own.stderr[k] / found.stderr[k] - 1) for k in true]
    shares = ", ".join(f"{name} {100 * x:.1f}%" for name, x in zip(true, np.mean(hits, axis=0)))
    print(
        f"{title}, {sets} sets: {shares}. In {solved} of them, the solver moves a value by up to "
        f"{np.max(shifts):.2f} standard errors, and an error by {100 * np.max(ratios):.1f}%.",
        flush=True,
    )


def main(sets=200, solved=10):
    def decay(t, alpha, kappa, gain):
        return tfpe.mittag_leffler(alpha, -kappa * np.pi**2 * t**alpha)

    counts, rod = (sets, solved), partial(mode, tfpe.interval(0, 1, 4))
    for noise in "correlated", "independent":
        title, draw = f"Correlated noise, fitted as {noise}", partial(decaying_mode, noise=noise)
        cover(title, counts, draw, ClosedForm(probe_0=decay), rod, probes=[0.5])
    build = partial(interval, tfpe.interval(0, 1, 10))
    cover("Censored exit times", counts, exit_times, exits_in_closed_form(), build)
    free = ClosedForm(mass=lambda t, **_: 1, density=cloud)
    cover("Positions", counts, positions, free, partial(line, tfpe.interval(-12, 24, 72)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", tfpe.AccuracyWarning)
    main(*map(int, sys.argv[1:]))
