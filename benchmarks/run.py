"""The figures of docs/performance.md, side by side in one run. Leave the machine idle.

Usage: python benchmarks/run.py [PART ...], with parts from PARTS below.
"""

import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SCRATCH = tempfile.TemporaryDirectory()
# Before NumPy and DOLFINx load. FFCx lists its whole cache for each form, so it starts empty.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", XDG_CACHE_HOME=SCRATCH.name)
# Before MPI starts, and leaves variables that would confuse another launcher.
ENVIRONMENT = dict(os.environ)

import dolfinx_tfpe as tfpe  # noqa: E402

from matplotlib.figure import Figure  # noqa: E402

import baseline  # noqa: E402
import cases  # noqa: E402

REPEATS = 3


def fastest(function, repeats):
    """The seconds of the fastest call, and what it returned."""
    calls = []
    for _ in range(repeats):
        began = time.perf_counter()
        value = function()
        calls.append((time.perf_counter() - began, value))
    return min(calls, key=lambda call: call[0])


def report(case, figures, value, target, is_met):
    verdict = "met" if is_met else "MISSED"
    print(f"{case}\n    {figures}\n    {value:.3g}, target {target}: {verdict}", flush=True)


def known(module, repeats, **settings):
    """The test problem's error. Then the seconds in all and in the loop, without measuring it."""
    run = functools.partial(module.known_solution, alpha=0.5, **settings)
    return run(measure=True), *fastest(run, repeats)


def compare(case, errors, seconds, wanted_error, target):
    figures = "ours {:.2e} in {:.3g} s, theirs {:.2e} in {:.3g} s"
    figures = figures.format(errors[0], seconds[0], errors[1], seconds[1])
    ratio = seconds[1] / seconds[0]
    is_met = ratio >= target and errors[0] <= wanted_error
    report(case, figures, ratio, f"{target} × as fast", is_met)


def accuracy():
    ours = known(cases, 20, cells=4, degree=8, stages=4, steps=40)
    errors, whole, _ = zip(ours, known(baseline, REPEATS, cells=5120, steps=640, grading=2))
    compare("The test problem to 1e-8, against the baseline at 1e-3", errors, whole, 1e-8, 1)
    # Each side's settings are the fastest that a search found.
    ours = known(cases, 20, cells=1, degree=7, stages=4, steps=5)
    errors, whole, loop = zip(ours, known(baseline, REPEATS, cells=270, steps=5700, grading=1.27))
    compare("The test problem to 1e-4, with set-up", errors, whole, 1e-4, 100)
    compare("The same, time loop only", errors, loop, 1e-4, 100)


def pycaputo():
    ours = fastest(lambda: cases.subdiffusion(stages=5, steps=13, grading=3), 20)
    seconds, errors = zip(ours, fastest(lambda: cases.subdiffusion_by_pycaputo(1600), REPEATS))
    compare("Subdiffusion to 1e-8, against pycaputo", errors, seconds, 1e-8, 100)


def well(*arguments, ranks=1):
    """In a process of its own, for its peak memory."""
    launcher = [shutil.which("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, cases.__file__, json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, env=ENVIRONMENT, stdin=subprocess.DEVNULL))


def in_turns(*runs, repeats=REPEATS):
    """The fastest of each run. Taking turns shares out the machine's slow spells."""
    rounds = [[run() for run in runs] for _ in range(repeats)]
    return [min(results, key=lambda facts: facts["loop"]) for results in zip(*rounds)]


def wells():
    for *case, target in (1, 20_000, 1000, 50, 6), (2, 256, 100, 10, 2.5), (3, 40, 30, 2, 2.5):
        ours, theirs = in_turns(
            *(functools.partial(well, side, *case) for side in ("tfpe", "baseline"))
        )
        difference = abs(ours["norm"] / theirs["norm"] - 1)
        assert difference < 1e-6, "the two sides solved different problems"
        ratio = theirs["loop"] / ours["loop"]
        figures = f"ours {ours['loop']:.3g} s, baseline {theirs['loop']:.3g} s in the time loop"
        figures += f"; {ours['whole']:.3g} s and {theirs['whole']:.3g} s in all"
        report(f"Well {case[0]}D", figures, ratio, f"{target} × as fast", ratio >= target)


def ranks():
    for side, repeats in ("tfpe", 7), ("baseline", REPEATS):
        runs = (functools.partial(well, side, 3, 40, 30, 2, ranks=count) for count in (1, 2))
        one, two = in_turns(*runs, repeats=repeats)
        ratio, figures = one["loop"] / two["loop"], f"{one['loop']:.3g} s, then {two['loop']:.3g} s"
        figures += f" in the time loop; {one['whole']:.3g} s, then {two['whole']:.3g} s in all"
        report(f"Well 3D by {side}, on 1 rank and 2", figures, ratio, "1.7 × as fast", ratio >= 1.7)


def tenfold(case, small, large, most_time, most_memory):
    small, large = in_turns(lambda: well("tfpe", *small), lambda: well("tfpe", *large), repeats=2)
    for key, unit, most in ("loop", "s", most_time), ("megabytes", "MB", most_memory):
        ratio, figures = large[key] / small[key], f"{small[key]:.4g}, then {large[key]:.4g} {unit}"
        report(case, figures, ratio, f"at most {most}", ratio <= most)


def steps():
    tenfold("10,000 steps, then 100,000", (1, 2000, 10_000, 50), (1, 2000, 100_000, 50), 12, 1.2)


def unknowns():
    tenfold("100,000 unknowns in 2D, then a million", (2, 315, 100, 10), (2, 999, 100, 10), 15, 11)


def memory():
    """The growth of the peak between two meshes, which leaves out the libraries."""
    for dimension, small, large in (1, 100_000, 400_000), (2, 250, 500), (3, 35, 56):
        for stages in 1, 3:
            peaks = [well("tfpe", dimension, n, 40, 2, stages)["megabytes"] for n in (small, large)]
            added = (large + 1) ** dimension - (small + 1) ** dimension
            size = (peaks[1] - peaks[0]) * 1.024e3 / added
            print(f"{dimension}D, stages = {stages}: {size:.1f} kB for each unknown", flush=True)


def command():
    file = Path(tfpe.__file__).parent / "problems" / "application.toml"

    def run(*changes):
        words = [word for change in ("output.plots=false", *changes) for word in ("--set", change)]
        options = "--quiet", "--overwrite", "--out", Path(SCRATCH.name, "results"), *words
        subprocess.run([shutil.which("tfpe"), "run", file, *options], env=ENVIRONMENT, check=True)
        return set(Path(SCRATCH.name).glob("fenics/*.so"))

    compiled, seconds = run(), fastest(run, 5)[0]
    assert compiled, "the form cache is somewhere else"
    added = len(run("equation.alpha=0.6", "parameters.sigma=0.7") - compiled)
    figures = f"another α and σ compile {added} more forms"
    report("A whole `tfpe run`, in seconds", figures, seconds, "2", seconds < 2 and not added)


def plot():
    runs = {
        "baseline": [
            known(baseline, REPEATS, cells=cells, steps=steps, grading=1.27)
            for cells, steps in ((20, 60), (40, 200), (70, 600), (125, 2000), (270, 5700))
        ]
    }
    for stages, counts in (2, (8, 32, 128, 512)), (3, (6, 16, 48, 128, 384)), (5, (4, 8, 16, 48)):
        runs[f"{stages} stages"] = [
            known(cases, 5, cells=6, degree=9, stages=stages, steps=steps) for steps in counts
        ]
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, points in runs.items():
        errors, seconds, _ = zip(*points)
        axes.loglog(seconds, errors, "o-", label=label)
    axes.set(xlabel="seconds, set-up included", ylabel="largest $L^2$ error")
    axes.set_title(r"The paper's test problem, $\alpha$ = 0.5")
    axes.legend(loc="lower left")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/work_precision.png", dpi=130)
    print("Wrote results/work_precision.png")


PARTS = accuracy, pycaputo, wells, ranks, steps, unknowns, memory, command, plot

if __name__ == "__main__":
    by_name = {part.__name__: part for part in PARTS}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
