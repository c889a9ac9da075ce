"""Are the curves as right as a run says, and what does that cost?

    python benchmarks/curves.py study [--seeds 1 2 3 4 5] [--only NAME ...]
    python benchmarks/curves.py asked [--seeds 1 2] [--only NAME ...]
    python benchmarks/curves.py cost [--demos NAME ...]

`study` solves with the default tolerances, and `asked` calls `tfpe.curves`. Times are CPU seconds.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.meshes.provisional import default_tolerance

import numpy as np

from curve_problems import FAMILIES, draw

RELEASE, ROOT = "17a4a36", Path(__file__).resolve().parent.parent
# The demos that have a mesh tolerance.
DEMOS = ["barrier", "crossover", "periodic", "relaxation", "washboard"]
DERIVATIVES = "rate_", "mobile", "current"
# The independent curves are right to this share of their peak.
NOISE = 1e-10


@dataclass
class Verdict:
    """The largest error as a share of its target, and stated / true for each row with an error."""

    share: float
    ratios: np.ndarray
    warnings: list[str]


def promised(t, right, jumps, end):
    """The rows from a thousandth of the run on, at the end of a pulse, and around the peak."""
    jumps = np.unique(jumps)
    starts = jumps[np.maximum(jumps.searchsorted(t * (1 - 1e-14)) - 1, 0)]
    ages, sizes = t - starts, np.nan_to_num(abs(right))
    rows = (ages >= 1e-3 * end) | np.isclose(t[:, None], jumps[1:], 1e-14, 0).any(axis=1)
    top = sizes.argmax()
    if (
        sizes[(starts == starts[top]) & (t < t[top]) & (t > 0) & np.isfinite(right)]
        < 0.8 * sizes[top]
    ).any():
        rows |= (starts == starts[top]) & (ages > 0.7 * ages[top]) & (ages < 2 * ages[top])
    return rows


def judge(case, each_level=lambda level: None):
    problem, options = case.file.problem(), case.file.options | case.file.mesh_options
    tolerance = options["mesh_tolerance"] or default_tolerance(problem.mesh)
    result = tfpe.solve(problem, each_level=each_level, **options)
    t, share, ratios = result.observables["t"][1:], 0.0, []
    for name, curve in case.curves.items():
        right, values = curve(t), result.observables[name][1:]
        rows, errors = promised(t, right, case.jumps, t[-1]), abs(values - right)
        peak = abs(right[rows]).max()
        leeway = 10 if name.startswith(DERIVATIVES) else 3
        share = max(
            share, np.nan_to_num(errors[rows], nan=np.inf).max() / (leeway * tolerance * peak)
        )
        is_seen = errors > NOISE * np.maximum(peak, abs(right))
        ratios += list(result.errors[name][1:][is_seen] / errors[is_seen])
    return Verdict(share, np.array(ratios), result.warnings)


def ask(case, each_level=lambda level: None):
    """At 13 times over three decades, to 1e-4 in 1D and to 1e-2 otherwise."""
    problem, end = case.file.problem(), case.file.end
    t = max(case.jumps) + (end - max(case.jumps)) * np.geomspace(1e-3, 0.999, 13)
    tolerance = 1e-4 if problem.mesh.topology.dim == 1 and not problem.positive else 1e-2
    options = {"tolerance": tolerance, "probes": case.file.options["probes"]}
    found = tfpe.curves(problem, t, list(case.curves), each_level=each_level, **options)
    share, ratios = 0.0, []
    for name, curve in case.curves.items():
        right = curve(t)
        errors, peak = abs(found.values[name] - right), abs(right).max()
        shares = errors / (tolerance * np.maximum(abs(right), 1e-3 * peak))
        share = max(share, np.nan_to_num(shares, nan=np.inf).max())
        ratios += list((found.errors[name] / errors.clip(1e-300))[errors > NOISE * peak])
    return Verdict(share, np.array(ratios), found.warnings)


def study(check, seeds, names):
    print(f"{'problem':22} error/target covered stated/true levels unknowns seconds")
    verdicts = []
    for seed in seeds:
        for name in names:
            levels, began = [], time.process_time()
            verdicts.append(found := check(draw(name, seed), levels.append))
            print(
                f"{f'{name} {seed}':22} {found.share:12.2g} {np.mean(found.ratios > 0.5):7.0%} "
                f"{np.median(found.ratios):11.2g} {len(levels):6} {levels[-1].unknowns:8} "
                f"{time.process_time() - began:7.1f}",
                *found.warnings,
                flush=True,
            )
    ratios = np.concatenate([found.ratios for found in verdicts])
    silent = [found.share for found in verdicts if not found.warnings]
    print(f"{len(verdicts)} problems, {len(verdicts) - len(silent)} with a warning")
    print(f"true error / target without one: at most {max(silent):.2f}")
    print(f"{len(ratios)} rows, {np.mean(ratios > 0.5):.1%} with true error < 2 × stated")
    print(f"stated / true: median {np.median(ratios):.1f}, below 10 in {np.mean(ratios < 10):.0%}")


def command(package, *words):
    """The CPU time of a whole command, once its forms have been compiled."""
    environment = os.environ | {"PYTHONPATH": str(package)}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            run = [sys.executable, "-m", "dolfinx_tfpe", *map(str, words), "--quiet", "--overwrite"]
            subprocess.run(run, cwd=folder, env=environment, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def cost(demos):
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "dolfinx_tfpe"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        readme, well = (ROOT / "README.md").read_text(encoding="utf-8"), Path(release, "well.toml")
        well.write_text(readme.split('title="well.toml"')[1].split("```")[0], encoding="utf-8")
        for words in ("run", well), *(("demo", name) for name in demos):
            now, then = (command(package, *words) for package in (ROOT, release))
            print(
                f"{Path(words[1]).name}: {now:.1f} s, {now / then:.2f} times {RELEASE}", flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["study", "asked", "cost"])
    parser.add_argument("--demos", nargs="*", default=DEMOS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tfpe.AccuracyWarning)
    if arguments.part == "cost":
        cost(arguments.demos)
    else:
        study({"study": judge, "asked": ask}[arguments.part], arguments.seeds, arguments.only)
