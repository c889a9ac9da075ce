"""What several test files share."""

import csv
import json
import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.expressions.formulas.memory_formula import MemoryText
from dolfinx_tfpe.problem_file.reader import ProblemFile

import numpy as np
import ufl
from dolfinx import fem

TESTS = Path(__file__).parent
MESHES = TESTS / "meshes" / "formats" / "samples"
BIN = str(Path(sys.executable).parent)
# A process that has initialised MPI leaves variables that would confuse the ones it starts.
ENVIRONMENT = {
    **os.environ,
    "PATH": os.pathsep.join([BIN, os.environ["PATH"]]),
    "PYTHONPATH": os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(TESTS)])),
}

WELL = """
[parameters]
sigma = 0.5

[equation]
alpha = 0.75
force = "-x + sin(t)"
initial = "exp(-x^2 / (2*sigma^2)) / (sigma*sqrt(2*pi))"

[mesh]
lower = [-4]
upper = [4]
cells = [40]

[boundary]
left = "reflecting"

[time]
end = 2
steps = 40

[output]
plots = false
probes = [[0.5]]
times = [0.5, 1]
"""


def write(name, text):
    path = Path(name)
    path.write_text(textwrap.dedent(text), encoding="utf-8")
    return path


def run_text(text, *changes):
    """Solve a problem file in this process, and write nothing."""
    file = ProblemFile(write("problem.toml", text), changes)
    return tfpe.solve(file.problem(), **file.options, **file.mesh_options)


def python(*arguments, ranks=1):
    """The command for Python, under this environment's own mpiexec if there are several ranks."""
    launcher = [shutil.which("mpiexec", path=ENVIRONMENT["PATH"]), "-n", str(ranks)]
    return [*(launcher if ranks > 1 else []), sys.executable, *map(str, arguments)]


def run(command, status=0, **options):
    options = {"env": ENVIRONMENT, "timeout": 240, "stdin": subprocess.DEVNULL, **options}
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def run_tfpe(*arguments, ranks=1, **options):
    return run(python("-m", "dolfinx_tfpe", *arguments, ranks=ranks), **options)


def sets(*assignments):
    return [word for assignment in assignments for word in ("--set", assignment)]


def read_columns(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, np.array(rows, dtype=float).T))


def observables(folder):
    return read_columns(Path(folder) / "observables.csv")


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text(encoding="utf-8"))


def assert_same_columns(found, expected, tolerance=1e-10):
    """Rates are left out: they divide rounding errors by steps as short as 1e-20."""
    assert list(found) == list(expected)
    for name in expected:
        if not name.startswith("rate_"):
            np.testing.assert_allclose(
                found[name], expected[name], rtol=tolerance, atol=tolerance, err_msg=name
            )


def balance(seen):
    """The mass inside plus all that has left."""
    return seen["mass"] + sum(seen[name] for name in seen if name.startswith("outflow_"))


def norm(u, values=None):
    w = u.copy()
    if values is not None:
        w.x.array[:] = values
    return fem.assemble_scalar(fem.form(w**2 * ufl.dx)) ** 0.5


def relative_distance(u, reference):
    return norm(u, u.x.array - reference.x.array) / norm(reference)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def memory_function(text, numbers):
    """Φ(s) from a formula that does not vary in space."""
    _, build = MemoryText(text, numbers).split("")
    return build([], None)


def sine(x):
    return ufl.sin(np.pi * x[0])


def decaying_mode(alpha, cells=8, degree=8):
    """u = E_α(−π² t^α) sin πx, resolved in space to 1e-14."""
    return tfpe.Problem(
        tfpe.interval(0, 1, cells),
        degree=degree,
        alpha=alpha,
        initial=sine,
        exact=lambda x, t: tfpe.mittag_leffler(alpha, -(np.pi**2) * t**alpha) * sine(x),
    )
