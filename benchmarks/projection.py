"""Is `tolerance` kept in the subspace? Seeded random problems, on which no weight was fitted.

The reference is the full space on the same mesh, with five stages and a tolerance 300 times
tighter. Usage: python benchmarks/projection.py [FIRST_SEED LAST_SEED]
"""

import sys
import time
import warnings
from pathlib import Path

import dolfinx_tfpe as tfpe

import numpy as np
import ufl

from tolerance import norm

SEEDS = 1000, 1100
GMSH = Path(tfpe.__file__).parent / "problems" / "escape.msh"


def draw_mesh(random):
    kind = random.choice(["squares", "quadratic", "cubes", "gmsh"], p=[0.4, 0.25, 0.2, 0.15])
    if kind == "gmsh":
        return kind, {"mesh": tfpe.read_mesh(GMSH)}
    dimension, cells = {"squares": (2, 40), "quadratic": (2, 20), "cubes": (3, 11)}[kind]
    mesh = tfpe.box([-1] * dimension, [1] * dimension, cells + int(random.integers(4)))
    return kind, {"mesh": mesh, "degree": 1 + (kind == "quadratic")}


def draw_problem(random):
    kind, arguments = draw_mesh(random)
    d, uniform = arguments["mesh"].geometry.dim, random.uniform
    pull, shake, swirl, rate = uniform(0.5, 5), uniform(0.5, 3), uniform(1, 5), uniform(1, 12)
    centre, width, level = uniform(-0.3, 0.3, d).tolist(), uniform(0.1, 0.4), uniform(0.3, 2)

    if kind == "gmsh":
        # Clear of the obstacle.
        centre = [0.35 + centre[0] / 3, 0.3 + centre[1] / 3]

    def along(first, second):
        return ufl.as_vector([first, second, 0][:d])

    def bump(x):
        return ufl.exp(-sum((x[i] - centre[i]) ** 2 for i in range(d)) / width**2)

    alpha = uniform(0.2, 0.99)
    choices = {
        "force": {
            "free": {},
            "well": {"force": lambda x: -pull * x},
            "shaken": {"force": lambda x, t: -pull * x + along(shake * ufl.sin(rate * t), 0)},
            "stirred": {"force": lambda x, t: swirl * ufl.cos(rate * t) * along(-x[1], x[0])},
            "wavy": {"force": lambda x, t: along(shake * ufl.sin(pull * x[0] - rate * t), -x[1])},
            "growing": {"force": lambda x, t: -pull * x / (1 + rate * t * ufl.dot(x, x))},
        },
        "start": {
            "release": {"initial": tfpe.Dirac(centre)},
            "bump": {"initial": bump},
            "source": {"source": lambda x, t: bump(x) * (1 + ufl.sin(rate * t))},
        },
        "walls": {
            "absorbing": {},
            "reflecting": {"boundary": "reflecting"},
            "moving": {"boundary": tfpe.Value(lambda t: level * ufl.sin(rate * t) ** 2)},
        },
        "memory": {
            "power": {"alpha": alpha},
            "another power": {"alpha": uniform(0.4, 0.9)},
            "none": {"alpha": 1},
            "tempered": {"memory": f"tempered(s, {alpha}, {rate})"},
            "decay": {"alpha": alpha, "decay": level},
        },
    }
    names = [random.choice(list(options)) for options in choices.values()]
    for name, options in zip(names, choices.values()):
        arguments |= options[name]
    return [kind, *names], tfpe.Problem(diffusivity=10 ** uniform(-0.7, 0), **arguments)


def timed(problem, **options):
    began = time.process_time()
    return tfpe.solve(problem, **options), time.process_time() - began


def imbalance(seen):
    """Relative to the largest term. Only meaningful without a source."""
    terms = [seen[name] for name in seen if name.startswith(("mass", "outflow_", "removed_"))]
    return np.ptp(np.sum(terms, axis=0)) / abs(np.array(terms)).max()


def trial(seed):
    random = np.random.default_rng(seed)
    names, problem = draw_problem(random)
    end = 10 ** random.uniform(-1.5, 0.3)
    stages, tolerance = [(2, 1e-4), (3, 1e-4), (3, 1e-6), (3, 1e-6), (4, 1e-7)][random.integers(5)]
    options = {"end": end, "times": [end / 300, end / 10, end]}
    exact = tfpe.solve(problem, stages=5, tolerance=tolerance / 300, space="full", **options)
    result, seconds = timed(
        problem, stages=stages, tolerance=tolerance, space="subspace", **options
    )
    error = max(
        norm(u, u.x.array - result.fields[t].x.array) / norm(u, u.x.array)
        for t, u in exact.fields.items()
    )
    lost = 0 if "source" in names else imbalance(result.observables)
    print(
        f"{seed} {', '.join(names):<56} {stages}, {tolerance:.0e}: {error / tolerance:5.3f}",
        f"{lost:.0e} {result.steps:4} steps, {result.space:<8} {seconds:.1f} s",
        flush=True,
    )
    return error / tolerance, lost, result.space == "subspace"


if __name__ == "__main__":
    warnings.simplefilter("ignore", tfpe.AccuracyWarning)
    seeds = range(*(map(int, sys.argv[1:]) if sys.argv[1:] else SEEDS))
    ratios, losses, stayed = np.transpose([trial(seed) for seed in seeds])
    print(f"{len(ratios)} problems, of which {stayed.sum():.0f} stayed in the subspace to the end")
    print(f"error / tolerance: largest {ratios.max():.2f}, median {np.median(ratios):.3f}")
    print(f"largest imbalance of mass: {losses.max():.1e}")
