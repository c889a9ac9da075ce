"""Are a fit's intervals right, does it find the minimum, and what does it cost?

Usage: python benchmarks/fitting.py [coverage] [starts] [cost]
"""

import itertools
import sys
import time
import warnings

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.problem_file.shipped import FOLDER
from dolfinx_tfpe.studies.inference.fitting import run_fit
from dolfinx_tfpe.studies.inference.from_file import study_of_file
from mpi4py import MPI

import numpy as np
import ufl

DATA_SETS = 200


def coverage():
    """The data are a decaying mode, in closed form. Each start is off by up to 3 times."""
    mesh, times, hits, runs = tfpe.interval(0, 1, 4), np.geomspace(0.003, 3, 40), [], []

    def mode(alpha, kappa):
        start = lambda x: ufl.sin(np.pi * x[0])  # noqa: E731
        return tfpe.Problem(mesh, degree=4, alpha=alpha, diffusivity=kappa, initial=start)

    for seed in range(DATA_SETS):
        random = np.random.default_rng([2000, seed])
        alpha, kappa, gain = true = random.uniform([0.4, 0.2, 0.5], [0.9, 1, 2])
        clean = gain * tfpe.mittag_leffler(alpha, -kappa * np.pi**2 * times**alpha)
        curve = tfpe.Curve(times, random.normal(clean, 0.01), "gain * probe_0")
        starts = np.minimum(true * 3 ** random.uniform(-1, 1, 3), [0.99, np.inf, np.inf])
        bounds = {"alpha": (0.1, 1), "kappa": (0, np.inf), "gain": (0, np.inf)}
        free = {name: (start, *bounds[name]) for name, start in zip(bounds, starts)}
        found = tfpe.fit(mode, curve, free, probes=[0.5])
        values, errors = (np.array([*d.values()]) for d in (found.values, found.stderr))
        hits.append(found.converged & (abs(values - true) < 1.96 * errors))
        runs.append(found.evaluations)
    print(f"95% intervals cover α, κ and the gain in {100 * np.mean(hits, axis=0)} % of the fits")
    print(f"median evaluations: {np.median(runs):.0f}")


def stream(*changes):
    began = time.process_time()
    found = run_fit(study_of_file(FOLDER / "stream.toml", changes, MPI.COMM_WORLD))
    return found, time.process_time() - began


def starts():
    """The stream, from starts at which each parameter is off by a factor of 3."""
    for slow, fast, scale in itertools.product((1 / 3, 3), repeat=3):
        alpha = 0.3 if slow * fast * scale > 1 else 1
        start = {"v": 0.1413 * slow, "D": 0.01556 * fast, "scale": 54203 * scale}
        changes = [f"parameters.{name}={value:.4g}" for name, value in start.items()]
        found, seconds = stream(f"equation.alpha={alpha}", *changes)
        figures = f"χ² = {found.chi_square:.4g} after {found.evaluations} runs, {seconds:.0f} s"
        print(f"α = {alpha}", *changes, figures, flush=True)


def cost():
    found, seconds = min((stream() for _ in range(2)), key=lambda run: run[1])
    print(f"The stream: χ² = {found.chi_square:.4g}, {found.evaluations} runs in {seconds:.1f} s")
    mesh, times = tfpe.box([-5, -5], [5, 5], 140), np.geomspace(0.03, 10, 40)

    def well(alpha, kappa, pull):
        return tfpe.Problem(
            mesh,
            alpha=alpha,
            diffusivity=kappa,
            force=lambda x: -pull * x,
            initial=lambda x: ufl.exp(-2 * ((x[0] - 1) ** 2 + x[1] ** 2)),
            boundary="reflecting",
        )

    def single():
        began = time.process_time()
        seen = tfpe.solve(well(0.6, 0.5, 1.0), 10, times=times).observables
        return time.process_time() - began, seen

    one, seen = min((single() for _ in range(3)), key=lambda run: run[0])
    rows, random = np.isin(seen["t"], times), np.random.default_rng(0)
    curves = [tfpe.Curve(times, random.normal(seen[n][rows], 0.01), n) for n in ("mean_x", "var_y")]
    free = {"alpha": (0.8, 0.1, 1), "kappa": (1, 0, np.inf), "pull": (0.5, 0, np.inf)}
    began = time.process_time()
    found = tfpe.fit(well, curves, free)
    seconds = time.process_time() - began
    print(found, f"2D, 19,881 unknowns: {found.evaluations} runs in {seconds:.1f} s", sep="\n")
    print(f"One run to the measured times takes {one:.2f} s: ratio {seconds / one:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tfpe.AccuracyWarning)
    for name in sys.argv[1:] or ("coverage", "starts", "cost"):
        {"coverage": coverage, "starts": starts, "cost": cost}[name]()
