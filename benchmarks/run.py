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
RELEASE = "17a4a36"


def fastest(function, repeats):
    """The seconds of the fastest call, and what it returned."""
    calls = []
    for _ in range(repeats):
        began = time.perf_counter()
        value = function()
        calls.append((time.perf_counter() - began, value))
    return min(calls, key=lambda call: call[0])


def report(case, figures, ratio):
    print(f"{case}\n    {figures}\n    ratio {ratio:.3g}", flush=True)


def known(module, repeats, **settings):
    """The test problem's error. Then the seconds in all and in the loop, without measuring it."""
    run = functools.partial(module.known_solution, alpha=0.5, **settings)
    return run(measure=True), *fastest(run, repeats)


def compare(case, errors, seconds, wanted_error):
    assert errors[0] <= wanted_error, f"{case}: the error is {errors[0]:.2e}"
    figures = "ours {:.2e} in {:.3g} s, theirs {:.2e} in {:.3g} s"
    figures = figures.format(errors[0], seconds[0], errors[1], seconds[1])
    report(case, figures, seconds[1] / seconds[0])


def accuracy():
    ours = known(cases, 20, cells=4, degree=8, stages=4, steps=40)
    errors, whole, _ = zip(ours, known(baseline, REPEATS, cells=5120, steps=640, grading=2))
    compare("The test problem to 1e-8, against the baseline at 1e-3", errors, whole, 1e-8)
    # Each side's settings are the fastest that a search found.
    ours = known(cases, 20, cells=1, degree=7, stages=4, steps=5)
    errors, whole, loop = zip(ours, known(baseline, REPEATS, cells=270, steps=5700, grading=1.27))
    compare("The test problem to 1e-4, with set-up", errors, whole, 1e-4)
    compare("The same, time loop only", errors, loop, 1e-4)


def pycaputo():
    ours = fastest(lambda: cases.subdiffusion(stages=5, steps=13, grading=3), 20)
    seconds, errors = zip(ours, fastest(lambda: cases.subdiffusion_by_pycaputo(1600), REPEATS))
    compare("Subdiffusion to 1e-8, against pycaputo", errors, seconds, 1e-8)


def apart(name, *arguments, ranks=1, copies=1, package=None):
    """In a process of its own, for its peak memory. Of copies side by side, the slowest counts."""
    launcher = [shutil.which("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, cases.__file__, name, json.dumps(arguments)]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE}
    environment = ENVIRONMENT | ({"PYTHONPATH": package} if package else {})
    runs = [subprocess.Popen(command, env=environment, **streams) for _ in range(copies)]
    return max((json.loads(run.communicate()[0]) for run in runs), key=lambda facts: facts["loop"])


def well(*arguments, **options):
    return functools.partial(apart, "well", *arguments, **options)


def release(*arguments, **options):
    return functools.partial(apart, "release", *arguments, **options)


def in_turns(*runs, repeats=REPEATS):
    """The fastest of each run. Taking turns shares out the machine's slow spells."""
    rounds = [[run() for run in runs] for _ in range(repeats)]
    return [min(results, key=lambda facts: facts["loop"]) for results in zip(*rounds)]


def side_by_side(case, ours, theirs, agreement=None):
    if agreement:
        assert abs(ours["norm"] / theirs["norm"] - 1) < agreement, f"{case}: the results differ"
    figures = [f"{side['loop']:.3g} s and {side['megabytes']:.0f} MB" for side in (ours, theirs)]
    figures += [f"{key}: {ours[key]}" for key in ("steps", "space") if key in ours]
    if "cpu" in ours and "cpu" in theirs:
        figures.append(f"CPU time {ours['cpu']:.3g} s and {theirs['cpu']:.3g} s")
    report(case, "; ".join(figures), theirs["loop"] / ours["loop"])


def defaults():
    steady = 2, 240, "steady", 1000
    solvers = "auto", "contour", "one LU"
    ours, peer, one_lu = in_turns(*(release(solver, *steady) for solver in solvers))
    side_by_side("Steady 2D, against the contour", ours, peer, 1e-5)
    side_by_side("Steady 2D, against one sparse LU", ours, one_lu)
    side_by_side("Steady 2D, against the full space", ours, release("full", *steady)(), 1e-5)
    for case in (2, 240, "driven", 10), (3, 40, "steady", 1000):
        (ours,) = in_turns(release("auto", *case))
        side_by_side(f"{case}, against the full space", ours, release("full", *case)(), 1e-5)


def fallback():
    case = 2, 100, "wave", 1, 1
    ours, full = in_turns(release("auto", *case), release("full", *case), repeats=2)
    side_by_side(f"{case}, against the full space", ours, full, 1e-5)


def against_release():
    """Both sides take the same steps to the same tolerance, and must agree far within it."""
    old, root = tempfile.mkdtemp(dir=SCRATCH.name), Path(__file__).parent.parent
    archive = subprocess.check_output(["git", "archive", RELEASE, "dolfinx_tfpe"], cwd=root)
    subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)

    def both(title, run, *case, repeats=1, **options):
        runs = run(*case, **options), run(*case, package=old, **options)
        ours, theirs = in_turns(*runs, repeats=repeats)
        side_by_side(f"{title}, against {RELEASE}", ours, theirs, 1e-7)
        return ours

    both("Steady 2D", release, "auto", 2, 240, "steady", 1000, repeats=2)
    both("Shaken 2D", release, "auto", 2, 240, "driven", 10)
    both("A force that does not split", release, "auto", 2, 120, "inseparable", 10)
    case = 1, 20_000, 1000, 50
    ours = both("Well 1D, time loop", well, "tfpe", *case, repeats=2)
    side_by_side("Well 1D, time loop, against the baseline", ours, well("baseline", *case)(), 1e-6)
    case = "auto", 3, 40, "steady", 1000
    one, two = (both(f"Steady 3D on {n} ranks", release, *case, ranks=n) for n in (1, 2))
    side_by_side("Steady 3D on 2 ranks, then 1", two, one, 1e-7)


def long_run():
    short, long = (release("auto", 2, 100, "driven", end)() for end in (30, 300))
    side_by_side("Driven 2D to t = 30, then 300", short, long)


def wells():
    for case in (1, 20_000, 1000, 50), (2, 256, 100, 10), (3, 40, 30, 2):
        ours, theirs = in_turns(well("tfpe", *case), well("baseline", *case))
        side_by_side(f"Well {case[0]}D, time loop, against the baseline", ours, theirs, 1e-6)
        print(f"    in all, {ours['whole']:.3g} s and {theirs['whole']:.3g} s")


def ranks():
    case, half = ("auto", 3, 40, "steady", 1000), ("auto", 3, [40, 40, 20], "steady", 1000)
    one, two, halves = in_turns(release(*case), release(*case, ranks=2), release(*half, copies=2))
    side_by_side("Steady 3D on 2 ranks, then 1", two, one, 1e-5)
    side_by_side("Steady 3D on 2 ranks, then two runs of half the size at once", two, halves)


def steps():
    runs = (well("tfpe", 1, 2000, count, 50) for count in (10_000, 100_000))
    side_by_side("10,000 steps, then 100,000", *in_turns(*runs, repeats=1))


def unknowns():
    (small,) = in_turns(release("auto", 2, 315, "steady", 1000))
    large = release("auto", 2, 999, "steady", 1000)()
    side_by_side("100,000 unknowns in 2D, then a million", small, large)


def memory():
    """The growth of the peak between two meshes, which leaves out the libraries."""
    for dimension, small, large in (1, 100_000, 400_000), (2, 250, 500), (3, 35, 56):
        for stages in 1, 3:
            peaks = [
                well("tfpe", dimension, n, 40, 2, stages)()["megabytes"] for n in (small, large)
            ]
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
    print(f"A whole `tfpe run` takes {seconds:.3g} s. Another α and σ compile {added} more forms.")
    demo = [shutil.which("tfpe"), "demo", "escape", "--quiet", "--overwrite"]
    escape = functools.partial(subprocess.run, demo, env=ENVIRONMENT, cwd=SCRATCH.name, check=True)
    print(f"`tfpe demo escape`, with its plots, takes {fastest(escape, 4)[0]:.3g} s.")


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


PARTS = defaults, against_release, fallback, long_run, ranks, unknowns, command
PARTS += accuracy, pycaputo, wells, steps, memory, plot

if __name__ == "__main__":
    by_name = {part.__name__: part for part in PARTS}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
