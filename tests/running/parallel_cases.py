"""Problems that test_mpi.py runs on several numbers of ranks. Writes cases.json."""

import json
import sys
import warnings
from pathlib import Path

import dolfinx_tfpe as tfpe
from mpi4py import MPI

import numpy as np
import ufl

from support import MESHES, TESTS

sys.path.append(str(TESTS.parent / "demos"))
import interior_penalty
from paper_problems import known_solution


def cases():
    short = {"end": 1, "steps": 5}
    yield "paper", tfpe.solve(known_solution(0.5, 64), end=1, steps=40, stages=1)
    yield "adaptive", tfpe.solve(known_solution(0.5, 64), end=1, tolerance=1e-4)
    yield (
        "own communicator",
        tfpe.solve(on_line(tfpe.interval(0, 1, 6, comm=MPI.COMM_SELF)), **short),
    )
    yield "one cell", tfpe.solve(on_line(tfpe.interval(0, 1, 1)), probes=[0.5], **short)
    yield "between ranks", tfpe.solve(on_line(tfpe.interval(0, 1, 6)), probes=[0.5], **short)
    yield (
        "nodal",
        tfpe.solve(on_line(tfpe.interval(0, 1, 6), tfpe.Nodal(np.arange(7.0) ** 2)), **short),
    )
    square = tfpe.Problem(
        tfpe.box([0, 0], [1, 1], 24),
        alpha=0.7,
        force=lambda x, t: [ufl.sin(x[1] - t), x[0]],
        initial=tfpe.Random(1),
        boundary={
            "left": tfpe.Value(lambda x, t: t * x[1]),
            "top": tfpe.Robin(2),
            "right": tfpe.Inflow(1),
        },
    )
    yield "2D", tfpe.solve(square, probes=[[0.5, 0.5]], **short)
    yield "multigrid", tfpe.solve(square, petsc_options={"stage_pc_type": "gamg"}, **short)
    brick = tfpe.read_mesh(MESHES / "brick_22.msh")
    walls = {"default": "reflecting", "east": "absorbing"}
    cloud = {"initial": lambda x: ufl.exp(-x[0]), "projection": "ritz"}
    yield (
        "3D",
        tfpe.solve(tfpe.Problem(brick, degree=2, alpha=0.4, boundary=walls, **cloud), **short),
    )
    media = {"alpha": "where(x < 0.5, 0.9, 0.5)", "decay": "x*y", "initial": "1 + x"}
    yield "media", tfpe.solve(tfpe.Problem(square.mesh, **media), **short)
    jumps = {
        "initial": "(x - 0.2)^2 + (y - 0.3)^2 < 0.01",
        "boundary": {"top": tfpe.Inflow("x > 0.9")},
        "regions": {"spot": {"where": "x + y < 0.3", "source": 1, "alpha": 0.9}},
        "observables": {"held": tfpe.Mean("u^2", on="spot")},
    }
    yield "jumps", tfpe.solve(tfpe.Problem(square.mesh, alpha=0.5, **jumps), **short)
    yield "interior penalty", interior_penalty.solve(3)


def on_line(mesh, initial=None):
    points = [tfpe.Dirac(x) for x in (1 / 3, 0.5, 2 / 3, 1.0)]
    initial = points if initial is None else initial
    data = {"potential": lambda x: x[0] ** 2, "boundary": {"right": "reflecting"}}
    return tfpe.Problem(mesh, alpha=0.5, initial=initial, **data)


warnings.simplefilter("ignore", tfpe.AccuracyWarning)
found = {
    name: {key: values.tolist() for key, values in result.observables.items()}
    for name, result in cases()
}
if MPI.COMM_WORLD.rank == 0:
    Path("cases.json").write_text(json.dumps(found))
