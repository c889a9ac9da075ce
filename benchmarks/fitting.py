"""What do fits, likelihoods and posteriors cost, and does a fit find the minimum?

Usage: python benchmarks/fitting.py [cost] [posterior] [starts]

Times are CPU times. `cost` compares with a release, which it takes from the repository.
benchmarks/intervals.py tests the error bars.
"""

import itertools
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.problem_file.shipped import FOLDER

import numpy as np
import ufl

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "17a4a36"


def timed(work, *arguments, **options):
    began = time.process_time()
    return work(*arguments, **options), time.process_time() - began


def command(package, *words):
    """The CPU time of a whole command, with the package in this folder."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(package)}
        tfpe_command = [sys.executable, "-m", "dolfinx_tfpe", *map(str, words), "--quiet"]
        subprocess.run(tfpe_command, cwd=folder, env=environment, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def commands():
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "dolfinx_tfpe"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        released_file = Path(release, "dolfinx_tfpe/problems/stream.toml")
        for title, words in {
            "tfpe fit, of the release's stream.toml": ("fit", released_file),
            "tfpe demo stream, of three models now and two then": ("demo", "stream"),
        }.items():
            now, then = (command(package, *words) for package in (ROOT, release))
            print(f"{title}: {now:.1f} s, and {then:.1f} s in the release: {then / now:.1f} times")


def likelihood():
    objective, random = tfpe.objective(FOLDER / "exit_times.toml"), np.random.default_rng(0)
    points = random.normal([0.69, 0.96, 0.48], [0.01, 0.07, 0.02], (41, 3))
    seconds = np.median([timed(objective, point)[1] for point in points])
    print(f"The likelihood of 1,000 exit times, at new parameters: {1000 * seconds:.1f} ms")


def rows():
    mesh = tfpe.interval(-6, 66, 90)

    def stream(alpha, v, D):
        given = {"initial": tfpe.Dirac(0.0), "boundary": {"left": "reflecting", "right": "outlet"}}
        given["observables"] = {"well": tfpe.PointValue("w", 48.5)}
        return tfpe.Problem(mesh, degree=5, alpha=alpha, force=v, diffusivity=D, **given)

    free, costs = {"alpha": (0.8, 0.1, 1), "v": (0.2, 0, 10), "D": (0.03, 0, 10)}, []
    for count in 100, 100, 5000:
        t = np.linspace(330, 2850, count)
        seen = tfpe.solve(stream(0.89, 0.14, 0.02), t[-1]).observables
        values = np.random.default_rng(0).normal(np.interp(t, seen["t"], seen["well"]), 3e-4)
        costs.append(timed(tfpe.fit, stream, tfpe.Curve(t, values, "well"), free, starts=1)[1])
    print(f"100 rows take {costs[1]:.2f} s, and 5,000 take {costs[2] / costs[1]:.1f} times as long")


def plane():
    mesh, times = tfpe.box([-5, -5], [5, 5], 140), np.geomspace(0.03, 10, 40)

    def well(alpha, kappa):
        return tfpe.Problem(
            mesh,
            alpha=alpha,
            diffusivity=kappa,
            force=lambda x: -x,
            initial=lambda x: ufl.exp(-2 * ((x[0] - 1) ** 2 + x[1] ** 2)),
            boundary="reflecting",
        )

    runs = [timed(tfpe.solve, well(0.6, 0.5), 10, times=times) for _ in range(2)]
    seen, one = runs[0][0].observables, min(seconds for _, seconds in runs)
    kept, random = np.isin(seen["t"], times), np.random.default_rng(0)
    curves = [tfpe.Curve(times, random.normal(seen[n][kept], 0.01), n) for n in ("mean_x", "var_y")]
    found, seconds = timed(tfpe.fit, well, curves, {"alpha": (0.8, 0.1, 1), "kappa": (1, 0, 9)})
    print(
        f"α and κ in 2D, on 19,881 unknowns: {found.evaluations} solves in {seconds:.1f} s, "
        f"which is {seconds / one:.1f} default runs of {one:.2f} s"
    )


def cost():
    for part in likelihood, rows, plane, commands:
        part()


def posterior():
    found, seconds = timed(tfpe.sample, FOLDER / "exit_times.toml")
    print(
        found, f"The exit times' posterior: {found.evaluations} solves, {seconds:.0f} s", sep="\n"
    )


def starts():
    """The stream, from starts at which each parameter is off by a factor of 3."""
    text = (FOLDER / "stream.toml").read_text(encoding="utf-8")
    text = text.replace("stream.csv", str(FOLDER / "stream.csv"))
    for v, D, scale in itertools.product((1 / 3, 3), repeat=3):
        start = {
            "alpha = 0.9": 0.3 if v * D * scale > 1 else 1,
            "v = 0.1": 0.1485 * v,
            "D = 0.03": 0.013 * D,
            "scale = 4e4": 64400 * scale,
        }
        lines = {line: f"{line.split()[0]} = {value:.4g}" for line, value in start.items()}
        with tempfile.TemporaryDirectory() as folder:
            moved = text
            for old, new in lines.items():
                moved = moved.replace(old, new)
            (path := Path(folder, "stream.toml")).write_text(moved, encoding="utf-8")
            found = tfpe.fit(path)
        figures = f"ln L = {found.log_likelihood:.2f} after {found.evaluations} solves"
        print(*lines.values(), figures, sep=", ", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tfpe.AccuracyWarning)
    for name in sys.argv[1:] or ("cost", "posterior", "starts"):
        {"cost": cost, "posterior": posterior, "starts": starts}[name]()
