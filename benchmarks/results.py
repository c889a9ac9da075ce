"""The figures of docs/results.md: loading a run, and its values at many points.

Usage: python benchmarks/results.py [POINTS]
"""

import sys
import tempfile
import time

import dolfinx_tfpe as tfpe

import numpy as np

# The dimension, the cells along each axis, and the degree.
MESHES = [(1, 1000, 4), (2, 100, 2), (3, 16, 2)]


def timed(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def main(count):
    print(f"CPU seconds to load a run with two fields, and for `at` with {count:,} points")
    for dimension, cells, degree in MESHES:
        mesh = tfpe.box([0] * dimension, [1] * dimension, cells)
        problem = tfpe.Problem(mesh, alpha=0.5, degree=degree, initial="x^2", boundary="reflecting")
        points = np.random.default_rng(0).uniform(size=(count, dimension))
        with tempfile.TemporaryDirectory() as folder:
            output = tfpe.Output(folder, plots=False, checkpoint=False)
            tfpe.solve(problem, 1, steps=1, stages=1, output=output)
            result, loading = timed(tfpe.load, folder)
        values, evaluating = timed(result.at, points, 0)
        error = abs(values - points[:, 0] ** 2).max()
        unknowns = problem.space.dofmap.index_map.size_global
        print(
            f"{dimension}D, degree {degree}, {unknowns:,} unknowns: load {loading:.2f}, "
            f"at {evaluating:.2f}, largest error {error:.0e}"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
