"""What does one curve of the stream cost for new parameters, beside a release and a closed form?

Usage: python benchmarks/evaluation.py

Times are CPU times, from the values of the parameters to the curve. Each curve is compared with the
closed form, whose only error is that of its inversion.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.problem_file.reader import ProblemFile
from dolfinx_tfpe.problem_file.shipped import FOLDER

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "17a4a36"
WELL, LAST = 48.5, 2850
BEST = np.array([0.8908, 0.1413, 0.01556])
NEARBY = BEST * np.random.default_rng(0).normal(1, 0.002, (21, 3))
MEASURED = np.loadtxt(FOLDER / "stream.csv", delimiter=",", skiprows=4, usecols=0)


def closed_form(t):
    """An experimenter's own script: w on a free line, by Euler summation on a Bromwich line."""
    k, shift = np.arange(80), 23.0
    tail = np.cumsum(np.polynomial.polynomial.polypow([0.5, 0.5], 20)[::-1])[::-1]
    weights = (-1.0) ** k * np.concatenate([[0.5], np.ones(len(k) - len(tail) - 1), tail])
    s = (shift / 2 + 1j * np.pi * k) / t[:, None]

    def curve(alpha, v, D):
        root = np.sqrt(v * v + 4 * D * s**alpha)
        return np.exp(shift / 2) / t * ((np.exp((v - root) * WELL / (2 * D)) / root).real @ weights)

    return curve


def from_file():
    file = ProblemFile(FOLDER / "stream.toml", [f"time.end={LAST}"])

    def pose(alpha, v, D):
        changes = [f"equation.alpha={alpha}", f"parameters.v={v}", f"parameters.D={D}"]
        return file.varied(changes).problem()

    return pose


def from_python():
    mesh, well = tfpe.interval(-6, 66, 72), {"well": tfpe.PointValue("w", WELL)}
    given = {"degree": 5, "initial": tfpe.Dirac(0.0), "boundary": "reflecting", "observables": well}
    return lambda alpha, v, D: tfpe.Problem(mesh, alpha=alpha, force=v, diffusivity=D, **given)


def inverted(pose, t):
    from dolfinx_tfpe.running.curves import CurveSolver

    solver = CurveSolver(t, ["well"], 1e-4, floor=0.05)
    solver(pose(*BEST))
    solver.freeze()
    return lambda *values: solver(pose(*values)).values["well"]


def as_released(pose, t):
    """As the release's fit does it: on frozen steps, with the last run's set-up."""
    from dataclasses import replace

    from dolfinx_tfpe.running.run import Series
    from dolfinx_tfpe.studies.fitting.runs import settings_for
    from dolfinx_tfpe.studies.fitting.steps import FrozenSteps, read_at

    series, settings = Series(), settings_for(t, {})
    grid = series.solve(pose(*BEST), settings).observables["t"]
    frozen = replace(settings, tolerance=None, controller=FrozenSteps(grid, series.stops))

    def curve(*values):
        seen = series.solve(pose(*values), frozen).observables
        return read_at(t, seen["t"], seen["well"][:, None], [])[:, 0]

    return curve


def report(title, curve, t=MEASURED):
    seconds, errors, exact = [], [], closed_form(t)
    for values in NEARBY:
        began = time.process_time()
        found = curve(*values)
        seconds.append(time.process_time() - began)
        errors.append(abs(found - exact(*values)).max() / found.max())
    figures = f"{1000 * np.median(seconds):.1f} ms, off by {max(errors):.0e} of the peak"
    print(f"{title}: {figures}", flush=True)


def main():
    many = np.linspace(MEASURED[0], LAST, 5000)
    report("The closed form", closed_form(MEASURED))
    report("From the problem file", inverted(from_file(), MEASURED))
    report("From a Python function", inverted(from_python(), MEASURED))
    report("The same at 5,000 times", inverted(from_python(), many), many)
    curve = inverted(from_python(), MEASURED)
    began = time.process_time()
    for alpha in NEARBY[:, 0]:
        curve(alpha, *BEST[1:])
    print(f"A new α alone: {1000 * (time.process_time() - began) / len(NEARBY):.1f} ms", flush=True)
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "dolfinx_tfpe"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        command = [sys.executable, Path(__file__).resolve(), "release"]
        subprocess.run(command, cwd=release, env=os.environ | {"PYTHONPATH": release}, check=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["release"]:
        report(f"Release {RELEASE}", as_released(from_file(), MEASURED))
    else:
        main()
