"""What media that differ cost, against a uniform one: python benchmarks/media.py"""

import time
import tracemalloc
import warnings

import dolfinx_tfpe as tfpe

MEDIA = {
    "uniform": {"alpha": 0.6},
    "two regions": {"alpha": 0.75, "regions": {"clay": {"where": "x > 0", "alpha": 0.45}}},
    "α(x)": {"alpha": "0.6 + 0.03*x"},
}
# The cells along each axis, and the space.
CASES = {
    "1D, full space": ([5000], "full"),
    "2D, full space": ([70, 70], "full"),
    "2D, default space": ([70, 70], "auto"),
}


def run(cells, medium, **options):
    """The CPU time of a run with a force that changes in time, and its result."""
    dimension = len(cells)
    start = time.process_time()
    problem = tfpe.Problem(
        tfpe.box([-5] * dimension, [5] * dimension, cells),
        force=["-x + sin(t)", "-y"][:dimension],
        initial=["exp(-x^2)", "exp(-x^2 - y^2)"][dimension - 1],
        boundary="reflecting",
        **medium,
    )
    result = tfpe.solve(problem, end=10, **options)
    return time.process_time() - start, result


def peak_megabytes(medium, steps):
    """Of NumPy's arrays, which hold the history."""
    tracemalloc.start()
    run([2000], medium, steps=steps, grading=1, space="full")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    warnings.simplefilter("ignore", tfpe.AccuracyWarning)
    print("| Case | Medium | Space | Steps | Seconds | Against uniform |\n|" + "---|" * 6)
    for case, (cells, space) in CASES.items():
        seconds = {}
        for name, medium in MEDIA.items():
            run([4] * len(cells), medium, steps=1)
            seconds[name], result = run(cells, medium, space=space)
            ratio = seconds[name] / seconds["uniform"]
            figures = f"{result.space} | {result.steps} | {seconds[name]:.2f} | {ratio:.1f}"
            print(f"| {case} | {name} | {figures} |", flush=True)
    for name, medium in MEDIA.items():
        few, many = (peak_megabytes(medium, steps) for steps in (100, 1000))
        print(f"{name}: {few:.0f} MB for 100 steps, and {many:.0f} MB for 1,000")


if __name__ == "__main__":
    main()
