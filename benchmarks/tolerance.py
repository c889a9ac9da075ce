"""How well `tolerance` is kept: the time error at saved times, as a fraction of it.

The reference is the same mesh with five stages at a tolerance of 1e-11, so the error in space
drops out. Usage: python benchmarks/tolerance.py [CASE ...]
"""

import sys
import warnings

import dolfinx_tfpe as tfpe

import numpy as np
import ufl
from dolfinx import fem

ALPHAS = (0.1, 0.3, 0.5, 0.75, 0.9, 1.0)
RUNS = ((1, 3e-2), (2, 1e-4), (3, 1e-3), (3, 1e-6), (4, 1e-6), (4, 1e-8), (5, 1e-8))


def cases():
    """For each: the arguments of Problem, and the saved times."""
    unit = {"mesh": tfpe.interval(0, 1, 24), "degree": 2}
    well = {"mesh": tfpe.interval(-6, 6, 48), "degree": 2, "boundary": "reflecting"}
    wave = {**unit, "initial": lambda x: ufl.sin(np.pi * x[0])}
    cloud = {**well, "initial": lambda x: ufl.exp(-2 * x[0] ** 2)}
    return {
        "decay": (wave, [0.01, 0.1, 1]),
        "instant": (wave, [1e-8, 1e-6]),
        "release": (
            {**well, "initial": tfpe.Dirac(2.0), "force": lambda x: -x[0]},
            [1e-3, 1, 1e3, 1e6, 1e12],
        ),
        "escape": ({**unit, "initial": tfpe.Dirac(0.3)}, [1e-3, 0.03, 1]),
        "source": ({**unit, "source": lambda x, t: x[0] * ufl.cos(3 * t)}, [0.01, 0.5, 3]),
        "boundary": ({**unit, "boundary": {"left": tfpe.Value(1.0)}}, [1e-3, 0.1, 10]),
        "periodic": ({**cloud, "force": lambda x, t: -x[0] + 2 * ufl.sin(t)}, [1, 10, 30]),
        "drift": ({**cloud, "force": lambda x, t: 2 * t, "diffusivity": 0.3}, [0.5, 1.5]),
        "flip": (
            {**cloud, "force": lambda x, t: -x[0] + ufl.conditional(t < 2, 2.0, -2.0)},
            [1, 2.01, 5],
        ),
        "pulse": (
            {**unit, "source": lambda x, t: ufl.conditional(abs(t - 5) < 0.01, 1.0, 0.0)},
            [5.005, 5.1, 5.5],
        ),
    }


def norm(u, values):
    w = u.copy()
    w.x.array[:] = values
    return fem.assemble_scalar(fem.form(w**2 * ufl.dx)) ** 0.5


def main():
    warnings.simplefilter("ignore", tfpe.AccuracyWarning)
    print(f"{'stages, tolerance':<18}", *(f"{f'{s}, {tol:.0e}':>14}" for s, tol in RUNS))
    ratios = []
    for name, (arguments, times) in cases().items():
        for alpha in ALPHAS if name in sys.argv[1:] or not sys.argv[1:] else ():
            problem = tfpe.Problem(alpha=alpha, **arguments)
            options = {"end": times[-1], "times": times}
            exact = tfpe.solve(problem, stages=5, tolerance=1e-11, **options).fields
            row = []
            for stages, tolerance in RUNS:
                result = tfpe.solve(problem, stages=stages, tolerance=tolerance, **options)
                error = max(
                    norm(u, u.x.array - result.fields[t].x.array) / norm(u, u.x.array)
                    for t, u in exact.items()
                )
                ratios.append(error / tolerance)
                row.append(f"{ratios[-1]:7.3f} ({result.steps:4})")
            print(f"{name:<9} α = {alpha:<4}", *row, flush=True)
    near = np.mean(np.array(ratios) > 0.01)
    print(f"{len(ratios)} runs: largest {max(ratios):.2f}, median {np.median(ratios):.3f}")
    print(f"{near:.0%} are above 0.01")


if __name__ == "__main__":
    main()
