"""A system with new numbers is the one that would be built for them, and builds no forms."""

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.fem import assembler
from dolfinx_tfpe.fem.parametric import ParametricSystem
from dolfinx_tfpe.fem.system import discretise

import numpy as np
import pytest
import ufl
from dolfinx import fem

MESH = tfpe.interval(0, 1, 7)
TIMES = np.array([0.1, 0.45, 0.8])
RIGHT_HALF = {"cell_groups": {"clay": lambda x: x[0] > 0.5}}
SAME_FORMS = {
    "numbers": lambda p: {"force": p, "diffusivity": 0.5, "reaction": 2 * p, "alpha": p},
    "literals": lambda p: {"force": lambda x: p * x[0] + 0.5, "source": lambda x: 0.5 * x[0] ** p},
    "a constant": lambda p: {"diffusivity": fem.Constant(MESH, p)},
    "a potential": lambda p: {
        "potential": f"cos({p}*x)",
        "observables": {"J": tfpe.Mean("flux_x")},
    },
    "a pulse": lambda p: {"boundary": {"left": tfpe.Inflow(f"t < {p}")}},
    "a moving edge": lambda p: {"source": f"x < {p}"},
    "a bath": lambda p: {"boundary": {"left": tfpe.Robin(p, 2)}},
    "a wall": lambda p: {"boundary": {"left": tfpe.Value(p)}, "projection": "l2"},
    "a point source": lambda p: {"source": tfpe.Dirac(0.3, f"sin({p}*t)")},
    "a release": lambda p: {"initial": tfpe.Dirac(p)},
    "a start": lambda p: {"initial": "alpha*x", "alpha": p},
    "a place": lambda p: {"observables": {"here": tfpe.PointValue("u", np.array([p]))}},
    "a weight": lambda p: {"observables": {"some": tfpe.Integral(lambda x, u: p * x[0] * u)}},
    "a functional": lambda p: {"functionals": {"some": lambda u, x, t: p * u}},
    "regions": lambda p: {
        "regions": {"clay": {"alpha": p, "diffusivity": p, "initial": p, "decay": p}},
        **RIGHT_HALF,
    },
}
OTHER_FORMS = {
    "a border": lambda p: {"regions": {"clay": {"where": f"x > {p}", "diffusivity": 3}}},
    "a source's place": lambda p: {"source": tfpe.Dirac(p, 1.0)},
    "a formula": lambda p: {"force": lambda x: (ufl.sin if p > 0.6 else ufl.cos)(x[0])},
    "a decay": lambda p: {"decay": p - 0.5},
    "a kind of wall": lambda p: {"boundary": "absorbing" if p > 0.6 else "reflecting"},
}


def described(system):
    u = system.initial
    w = np.linspace(1, 2, system.size)
    return [
        system.operator.at(TIMES),
        system.load.at(TIMES),
        system.dirichlet.at(TIMES),
        system.events.times,
        u,
        [medium.memory.phi(np.array([1 + 2j])) for medium in system.media],
        system.observables.measure(0.5, u, w=w),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SAME_FORMS, *OTHER_FORMS])
def test_new_numbers_give_the_system_of_the_new_problem(name, monkeypatch):
    """The first value equals other numbers in the data, which must not change with it."""
    data = (SAME_FORMS | OTHER_FORMS)[name]
    first, second = (
        tfpe.Problem(MESH, **{"alpha": 0.6, "initial": "1 + x", **data(p)}) for p in (0.5, 0.7)
    )
    expected = [described(discretise(problem, 1.0)) for problem in (second, first)]
    systems = ParametricSystem(1.0, ())
    systems(first)
    if name in SAME_FORMS:
        monkeypatch.delattr(assembler, "Terms")
    found = described(systems(second))
    # The first problem itself is as it was.
    monkeypatch.undo()
    for ours, right in zip(
        [*found, *described(discretise(first, 1.0))], [*expected[0], *expected[1]]
    ):
        np.testing.assert_allclose(ours, right, rtol=1e-13, atol=1e-13)
