"""Does `mesh.tolerance` hold, and what does it cost?

    python benchmarks/mesh.py study [--seeds 103 104] [--only NAME ...]
    python benchmarks/mesh.py cost

The constants of the estimate were chosen on seeds below 103. Times are CPU seconds on one rank.
"""

import argparse
import dataclasses
import time
import warnings

import dolfinx_tfpe as tfpe

import exact_solutions as exact
from mesh_problems import FAMILIES, draw, true_error


def study(seeds, names, verbose):
    print(f"{'problem':28} alpha tolerance  estimate      true ratio levels  p unknowns seconds")
    ratios, shares, unmet = [], [], 0
    for seed in seeds:
        for name in names:
            case, levels, began = draw(name, seed), [], time.process_time()
            problem, options = case.problem(), case.file.options | case.file.mesh_options

            def each(level, levels=levels, began=began):
                levels.append(level)
                if verbose:
                    print(f"    {level} {time.process_time() - began:.1f}", flush=True)

            result = tfpe.solve(problem, each_level=each, **options)
            seconds, tolerance = time.process_time() - began, options["mesh_tolerance"]
            true = true_error(result, case.solution, problem)
            ratios.append(result.mesh_error / true)
            shares.append(true / tolerance)
            unmet += result.mesh_error > tolerance
            print(
                f"{f'{name} {seed}':28} {problem.alpha or 'Φ':>5} {tolerance:9.0e} "
                f"{result.mesh_error:9.1e} {true:9.1e} {ratios[-1]:5.2f} {len(levels):6} "
                f"{levels[-1].degree:2} {levels[-1].unknowns:8} {seconds:7.1f}",
                *result.warnings,
                flush=True,
            )
    print(f"{len(ratios)} problems, {unmet} out of reach")
    print(f"true error / tolerance: at most {max(shares):.2f}")
    print(f"mesh_error / true error: {min(ratios):.2f} to {max(ratios):.2f}")


def timed(problem, **options):
    began = time.process_time()
    return tfpe.solve(problem, **options), time.process_time() - began


def cost():
    """A release in 2D, refined to 1e-3, and on uniform meshes of growing size."""
    times, solution = [0.01, 1], exact.release(exact.power(0.6), [([0, 0], 1)])

    def release(cells=None, degree=1):
        mesh = tfpe.box([-8, -8], [8, 8], cells)
        return tfpe.Problem(mesh, degree=degree, alpha=0.6, initial=tfpe.Dirac([0, 0]))

    def show(name, problem, result, seconds):
        error, unknowns = true_error(result, solution, problem), len(result.u.x.array)
        print(f"{name}: {error:.2g} with {unknowns:,} unknowns in {seconds:.1f} s", flush=True)

    result, seconds = min((timed(release(), end=1, times=times) for _ in "ab"), key=lambda r: r[1])
    show("refined", release(), result, seconds)
    space = result.u.function_space
    final = dataclasses.replace(release(), mesh=space.mesh, degree=space.ufl_element().degree)
    show("its final mesh alone", final, *timed(final, end=1, times=times))
    for cells, degree in (100, 1), (200, 1), (400, 1), (100, 2), (200, 2), (50, 4), (100, 4):
        problem = release(cells, degree)
        show(f"{cells}² cells of degree {degree}", problem, *timed(problem, end=1, times=times))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["study", "cost"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[103, 104])
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--verbose", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tfpe.AccuracyWarning)
    if arguments.part == "study":
        study(arguments.seeds, arguments.only, arguments.verbose)
    else:
        cost()
