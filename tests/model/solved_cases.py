"""Problem files with what their columns must hold at t = 1. As a script, it checks them all."""

import itertools
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import special

from model.layers import ABSORBING, REFLECTING, Layer, Stack, invert, outlet

TAIL = """
[time]
end = 1
tolerance = 1e-8

[output]
plots = false
fields = "none"
"""
LINE = """
[mesh]
lower = [0]
upper = [1]
cells = [16]
degree = 4
"""
CASES = {}
# Columns of w and J, which are derivatives in time and so lose an order.
DERIVATIVES = "moving", "current", "effluent", "rate_"


def case(name, text, accuracy=1e-6, **columns):
    """A column is a number or a Laplace transform."""
    CASES[name] = text + TAIL, accuracy, columns


def mode(k):
    """The transform of w for u₀ = sin πx, at x = ½, where Φ + k takes the place of Φ."""
    return lambda s: 1 / (s**0.6 + np.pi**2 + k)


case(
    "decay",
    f"""{LINE}
    [equation]
    alpha = 0.6
    decay = "1/2"
    initial = "sin(pi*x)"

    [observables]
    density = {{ value = "u", at = 0.5 }}
    moving = {{ value = "w", at = 0.5 }}
    """,
    density=np.exp(-0.5) * invert(lambda s: s**-0.4 * mode(0)(s), 1),
    moving=lambda s: mode(0)(s + 0.5),
    removed_decay=lambda s: 0.5 / s * 2 / np.pi * (s + 0.5) ** -0.4 * mode(0)(s + 0.5),
)

case(
    "mobile and immobile",
    f"""{LINE}
    [equation]
    memory = "s + 2*s^0.6"
    initial = "sin(pi*x)"

    [observables]
    density = {{ value = "u", at = 0.5 }}
    moving = {{ value = "w", at = 0.5 }}
    """,
    density=0.11191247651,
    moving=0.00875550775214,
)

case(
    "reaction that varies in time",
    f"""{LINE}
    [equation]
    alpha = 1
    reaction = "3*t"
    diffusivity = 0.1
    initial = "sin(pi*x)"
    """,
    mass=2 / np.pi * np.exp(-1.5 - 0.1 * np.pi**2),
)

half = Stack(
    [Layer(0, 0.5, initial=1), Layer(0.5, 1, initial=1, reaction=3)], *[REFLECTING] * 2, decay=0.2
)
case(
    "reaction in one half, with decay",
    f"""{LINE}
    [equation]
    alpha = 0.6
    decay = 0.2
    reaction = "3*(x > 0.5)"
    initial = 1

    [boundary]
    default = "reflecting"
    """,
    mass=half.mass(),
    removed_reaction=half.reacted(),
    removed_decay=half.decayed(),
)

COLUMN = f"""{LINE}
    [observables]
    density = {{ value = "u", at = 0.5 }}
    moving = {{ value = "w", at = 0.5 }}
    current = {{ value = "flux_x", at = 0.5 }}
    effluent = {{ mean = "w", on = "right" }}

    [equation]
    force = 3
    friction = 2
    diffusivity = 0.5
    initial = 0
"""


def column_case(name, text, inlet, **options):
    stack = Stack([Layer(0, 1, kappa=0.5, drift=1.5)], inlet, outlet(1.5), **options)
    case(
        name,
        COLUMN + text,
        mass=stack.mass(),
        density=stack.u(0.5),
        moving=stack.w(0.5),
        current=stack.flux(0.5),
        effluent=stack.w(1),
        outflow_right=stack.passed(1),
        rate_right=stack.flux(1),
        outflow_left=lambda s: -stack.passed(0)(s),
    )


column_case(
    "column with a mobile inlet",
    'alpha = 0.6\n[boundary]\nleft = { mobile = "1" }\nright = "outlet"',
    (1, 0, lambda s: 1 / s),
)
column_case(
    "column with another memory and decay",
    'memory = "s + 2*s^0.6"\ndecay = 0.3\n[boundary]\nleft = { mobile = "t" }\nright = "outlet"',
    (1, 0, lambda s: 1 / s**2),
    memory=lambda s: s + 2 * s**0.6,
    decay=0.3,
)

ramp = Stack([Layer(0, 1, kappa=0.5, drift=1.5)], (0, 1, lambda s: 1 / s**2), outlet(1.5))
case(
    "column with a measured inflow",
    COLUMN
    + """
    alpha = 0.6
    [tables]
    pump = { file = "pump.csv", columns = ["time", "rate"] }

    [boundary]
    left = { inflow = "pump(t)" }
    right = "outlet"
    """,
    # The table is 4t − 5(t − ¼)₊.
    effluent=4 * invert(ramp.w(1), 1) - 5 * invert(ramp.w(1), 0.75),
    outflow_left=-(2 - 2.5 * 0.75**2),
)

upstream = Stack([Layer(0, 1, kappa=0.5, drift=1.5, initial=1)], REFLECTING, outlet(1.5))
case(
    "nothing enters by an outlet",
    COLUMN.replace("initial = 0", "initial = 1") + 'alpha = 0.6\n[boundary]\ndefault = "outlet"',
    mass=upstream.mass(),
    outflow_left=0.0,
)

ring = Stack(
    [Layer(0, 0.5, drift=3, initial=1), Layer(0.5, 1, drift=-1, initial=1)], *["periodic"] * 2
)
case(
    "tilted sawtooth from a table",
    f"""{LINE}
    [tables]
    saw = "saw.csv"

    [equation]
    alpha = 0.6
    potential = "saw(x) - x"
    initial = 1

    [boundary]
    default = "periodic"

    [observables]
    density = {{ value = "u", at = 0.5 }}
    """,
    mass=1.0,
    density=ring.u(0.5),
    outflow_right=ring.passed(1),
    rate_left=lambda s: -ring.flux(0)(s),
)


def wave(x, y):
    """1 + cos 2π(x + y), carried by F = (1, −2) with κ = 0.1."""
    rate, phase = 0.8 * np.pi**2 - 2j * np.pi, np.exp(2j * np.pi * (x + y))
    parts = (phase, rate), (phase.conjugate(), rate.conjugate())
    return lambda s: 1 / s + sum(a * s**-0.4 / (s**0.6 + b) for a, b in parts) / 2


SQUARE = """
    [mesh]
    lower = [0, 0]
    upper = [1, 1]
    cells = [10, 10]
    degree = 3
"""
case(
    "wave on a torus",
    f"""{SQUARE}
    [equation]
    alpha = 0.6
    force = [1, -2]
    diffusivity = 0.1
    initial = "1 + cos(2*pi*(x + y))"

    [boundary]
    default = "periodic"

    [observables]
    corner = {{ value = "u", at = [1, 0] }}
    inside = {{ value = "u", at = [0.3, 0.4] }}
    """,
    accuracy=1e-4,
    corner=wave(0, 0),
    inside=wave(0.3, 0.4),
    outflow_right=1 / special.gamma(1.6),
    outflow_bottom=2 / special.gamma(1.6),
)

aquifer = Stack(
    [Layer(0, 0.5, drift=1, source=1), Layer(0.5, 1, kappa=0.25, drift=-0.5, reaction=2)],
    REFLECTING,
    ABSORBING,
)
case(
    "layers from a mesh file",
    """
    [mesh]
    file = "layers.msh"
    degree = 3

    [equation]
    alpha = 0.6
    force = [1, 0]
    initial = 0

    [regions.Sand]
    source = 1

    [regions.2]
    diffusivity = 0.25
    friction = 4
    force = [-2, 0]
    reaction = 2

    [boundary]
    default = "reflecting"
    right = "absorbing"

    [observables]
    in_clay = { mean = "u", on = "clay" }
    moving = { integral = "w", on = "sand" }
    at_wall = { mean = "u", on = "left" }
    across = { value = "flux_x", at = [0.5, 0.3] }
    """,
    accuracy=2e-4,
    mass=aquifer.mass(),
    in_clay=lambda s: 2 * aquifer.mass(1)(s),
    moving=aquifer.moving(0),
    at_wall=aquifer.u(0),
    across=aquifer.flux(0.5),
    removed_reaction=aquifer.reacted(),
    outflow_right=aquifer.passed(1),
)

bleached = Stack([Layer(0, 0.5, initial=2), Layer(0.5, 1)], REFLECTING, REFLECTING)
case(
    "a start in one region",
    """
    [mesh]
    file = "layers.msh"
    degree = 3

    [equation]
    alpha = 0.6
    projection = "l2"

    [regions.sand]
    initial = 2

    [boundary]
    default = "reflecting"

    [observables]
    in_clay = { mean = "u", on = "clay" }
    """,
    accuracy=1e-5,
    mass=1.0,
    in_clay=lambda s: 2 * bleached.mass(1)(s),
)

case(
    "ball",
    f"""{LINE}
    coordinates = "spherical"

    [equation]
    alpha = 0.5
    initial = 1
    projection = "l2"
    """,
    mass=0.0374362105739 * 4 * np.pi / 3,
    outflow_left=0.0,
)

case(
    "release at the centre of a ball",
    """
    [mesh]
    lower = [0]
    upper = [40]
    cells = [16]
    degree = 4
    coordinates = "spherical"

    [equation]
    alpha = 0.6
    initial = { point = [0] }

    [observables]
    msd = { integral = "x^2 * u" }
    """,
    mass=1.0,
    msd=6 / special.gamma(1.6),
)


def cylinder(s):
    """∫ u for u₀ = 1 + cos πy, in a unit cylinder that absorbs at its mantle."""
    q = s**0.3
    return np.pi / s * (1 - 2 * special.ive(1, q) / (q * special.ive(0, q)))


case(
    "cylinder",
    f"""{SQUARE}
    coordinates = "cylindrical"

    [equation]
    alpha = 0.6
    initial = "1 + cos(pi*y)"
    projection = "l2"

    [boundary]
    default = "reflecting"
    right = "absorbing"

    [observables]
    lid = {{ integral = "1", on = "top" }}
    mantle = {{ integral = "1", on = "right" }}
    density = {{ mean = "u" }}
    """,
    accuracy=1e-5,
    mass=cylinder,
    density=lambda s: cylinder(s) / np.pi,
    lid=np.pi,
    mantle=2 * np.pi,
)

SPHERE = """
    [mesh]
    file = "sphere.msh"
    degree = 2

    [equation]
"""
case(
    "release on a sphere",
    SPHERE
    + """
    alpha = 0.5
    initial = { point = [0, 0, 1] }
    force = ["5*x", "5*y", "5*z"]
    """,
    accuracy=1e-3,
    mass=1.0,
    mean_z=0.255395676311,
)
case(
    "settling on a sphere",
    SPHERE
    + """
    alpha = 1
    diffusivity = 20
    potential = "20*z"
    initial = 1
    """,
    accuracy=1e-3,
    mean_z=1 - 1 / np.tanh(1),
)


def write_gmsh(name, points, kind, cells, groups=None, names=()):
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", len(names)]
    lines += [f'2 {number} "{word}"' for number, word in enumerate(names, 1)]
    lines += ["$EndPhysicalNames", "$Nodes", len(points)]
    lines += [" ".join(map(str, [number, *x])) for number, x in enumerate(points, 1)]
    lines += ["$EndNodes", "$Elements", len(cells)]
    for number, (cell, group) in enumerate(zip(cells, groups or [0] * len(cells)), 1):
        lines.append(" ".join(map(str, [number, kind, 2, group, 1, *np.add(cell, 1)])))
    Path(name).write_text("\n".join(map(str, [*lines, "$EndElements", ""])))


def write_layers(n=24, m=4):
    points = [(i / n, j / m, 0) for i in range(n + 1) for j in range(m + 1)]
    corners = [i * (m + 1) + j for i in range(n) for j in range(m)]
    cells = [(k, k + side, k + m + 2) for k in corners for side in (1, m + 1)]
    groups = [1 if points[cell[0]][0] < 0.5 else 2 for cell in cells]
    write_gmsh("layers.msh", points, 2, cells, groups, ["sand", "clay"])


def write_sphere(n=12):
    """An octahedron with quadratic triangles, blown up to the unit sphere."""
    numbers, cells = {}, []
    steps = np.array([(0, 0), (2, 0), (0, 2), (1, 0), (1, 1), (0, 1)])
    for a, b, c in itertools.product((1, -1), repeat=3):
        for i, j, sign in itertools.product(range(0, n + 1, 2), range(0, n + 1, 2), (1, -1)):
            nodes = (i, j) + sign * steps
            if nodes.min() >= 0 and nodes.sum(axis=1).max() <= n:
                places = [(a * p, b * q, c * (n - p - q)) for p, q in nodes]
                cells.append([numbers.setdefault(place, len(numbers)) for place in places])
    write_gmsh("sphere.msh", [x / np.linalg.norm(x) for x in np.array(list(numbers))], 9, cells)


def write_inputs():
    write_layers()
    write_sphere()
    Path("pump.csv").write_text("Pump log\n\ntime;note;rate\n0;on;0\n0,25;;1\n1,25;off;0\n")
    Path("saw.csv").write_text("0,0\n0.5,-1\n1,0\n")
    for name, (text, _, _) in CASES.items():
        Path(f"{name}.toml").write_text(text, encoding="utf-8")


def check(name, seen):
    _, accuracy, columns = CASES[name]
    for column, right in columns.items():
        value = invert(right, 1) if callable(right) else right
        found = seen[column][-1]
        rtol = max(accuracy, 1e-5) if column.startswith(DERIVATIVES) else accuracy
        np.testing.assert_allclose(found, value, rtol, 1e-14, err_msg=f"{name}: {column}")
    kept = sum(seen[column] for column in seen if column.startswith(("mass", "outflow", "removed")))
    made = seen["t"] / 2 if "source" in CASES[name][0] else 0
    np.testing.assert_allclose(kept - made, kept[0], 0, 1e-10, err_msg=f"{name}: balance")


if __name__ == "__main__":
    import dolfinx_tfpe as tfpe
    from dolfinx_tfpe.problem_file.reader import ProblemFile

    for name in CASES:
        file = ProblemFile(Path(f"{name}.toml"))
        check(name, tfpe.solve(file.problem(), **file.options).observables)
    if MPI.COMM_WORLD.rank == 0:
        print(f"{len(CASES)} cases on {MPI.COMM_WORLD.size} ranks")
