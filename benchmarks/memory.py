"""What another memory costs, against a power law with as many steps: python benchmarks/memory.py"""

import time

import dolfinx_tfpe as tfpe

import numpy as np

MEMORIES = ["s^0.6", "s + 2*s^0.6", "tempered(s, 0.6, 0.5)", "truncated(s, 0.6, 1e-3, 100)"]
FACTOR, ALLOWANCE = 1.3, 0.5
REPEATS = 3
# The dimension, the cells along each axis, and how to step.
CASES = {
    "1D, adaptive": (1, 400, {}),
    "1D, 10,000 graded steps": (1, 400, {"steps": 10_000, "grading": 3}),
    "2D, adaptive": (2, 100, {}),
    "2D, full space, 100 steps": (2, 60, {"steps": 100, "grading": 3, "space": "full"}),
}


def seconds(mesh, options, **memory):
    """The least CPU time for set-up and stepping, and the grid. Each repeat inverts Φ anew."""
    taken = []
    for repeat in range(REPEATS):
        start = time.process_time()
        anew = {k: f"{v} * {1 + 1e-12 * repeat}" if k == "memory" else v for k, v in memory.items()}
        problem = tfpe.Problem(
            mesh,
            force=lambda x: -x,
            initial=tfpe.Dirac([1, 0.5][: mesh.topology.dim]),
            boundary="reflecting",
            **anew,
        )
        grid = tfpe.solve(problem, end=10, **options).observables["t"]
        taken.append(time.process_time() - start)
    return min(taken), grid


def main():
    print("| Case | Memory | Steps | Seconds | Power law | Limit | Met |\n|" + "---|" * 7)
    for case, (dimension, cells, options) in CASES.items():
        mesh = tfpe.box(*np.outer([-5, 5], [1] * dimension), [cells] * dimension)
        seconds(mesh, {"steps": 2}, alpha=0.6)
        power, power_grid = seconds(mesh, options, alpha=0.6)
        for memory in MEMORIES:
            taken, grid = seconds(mesh, options, memory=memory)
            # Adaptive runs differ in their number of steps, so the power law's time is scaled.
            equal = power * (len(grid) - 1) / (len(power_grid) - 1)
            limit = FACTOR * equal + ALLOWANCE
            figures = f"{len(grid) - 1} | {taken:.2f} | {equal:.2f} | {limit:.2f}"
            print(f"| {case} | `{memory}` | {figures} | {'yes' if taken <= limit else 'NO'} |")


if __name__ == "__main__":
    main()
