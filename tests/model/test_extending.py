"""A researcher's own forms, histories and controllers."""

import dolfinx_tfpe as tfpe

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

from support import assert_same_columns, sine


@pytest.fixture
def mesh():
    return tfpe.interval(0, 1, 8)


def tag_on_the_right(mesh):
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 0, lambda x: x[0] > 0.5)
    return dolfinx.mesh.meshtags(mesh, 0, facets, np.array([1], dtype=np.int32))


def leaking_through(measure):
    class Leaky(tfpe.WeakForm):
        def operator(self, w, v):
            return super().operator(w, v) + 2 * w * v * measure(self.data)

    return Leaky


def solve(mesh, options=None, **data):
    problem = tfpe.Problem(mesh, **{"alpha": 0.5, "initial": 1, "boundary": "reflecting", **data})
    return tfpe.solve(problem, end=1, **options or {"steps": 8}).observables


@pytest.mark.parametrize(
    ("measure", "walls"),
    [
        (lambda data: data.ds(1), [1]),
        (lambda data: data.ds("other"), ["other"]),
        (lambda data: data.ds((1, "other")), [1, "other"]),
        (lambda data: data.ds, [1, "other"]),
        (lambda data: ufl.ds, [1, "other"]),
    ],
)
def test_a_term_on_a_boundary_matches_the_robin_condition(mesh, measure, walls):
    tags = tag_on_the_right(mesh)
    robin = {"default": "reflecting", **dict.fromkeys(walls, tfpe.Robin(2))}
    own = solve(mesh, facets=tags, form=leaking_through(measure))
    assert_same_columns(own, solve(mesh, facets=tags, boundary=robin))


def test_a_measure_with_other_tags_is_refused(mesh):
    measure = ufl.ds(mesh, subdomain_data=tag_on_the_right(mesh))(1)
    with pytest.raises(tfpe.InputError, match=r"form: must use data\.ds"):
        solve(mesh, form=leaking_through(lambda data: measure))


def test_a_mass_matrix_may_hold_a_constant_until_it_changes(mesh):
    porosity = fem.Constant(mesh, 0.5)

    class Porous(tfpe.WeakForm):
        def mass(self, u, v):
            return porosity * super().mass(u, v)

    porous, faster = (
        solve(mesh, initial=sine, **data) for data in ({"form": Porous}, {"diffusivity": 2})
    )
    assert_same_columns(porous, faster)
    steps = tfpe.evolve(tfpe.Problem(mesh, alpha=0.5, form=Porous), end=1, steps=4)
    porosity.value = 0.7
    with pytest.raises(tfpe.SolverError, match="mass matrix"):
        list(steps)


def test_a_history_for_one_stage_is_refused_with_three(mesh):
    class OneRow:
        def __init__(self, scheme, size):
            self.increments = lambda t, k: np.zeros((1, size))

    with pytest.raises(tfpe.InputError, match=r"history: gives shape \(1, 9\)"):
        solve(mesh, {"history": OneRow})
    with pytest.raises(tfpe.InputError, match="history: needs state and restore"):
        solve(mesh, {"history": OneRow, "output": tfpe.Output("out")})


def test_nodal_values_say_their_order(mesh):
    values = np.linspace(0, 1, 17) ** 2
    square = solve(mesh, degree=2, initial=lambda x: x[0] ** 2)
    assert_same_columns(solve(mesh, degree=2, initial=tfpe.Nodal(values)), square)
    with pytest.raises(tfpe.InputError, match="does not say its order"):
        solve(mesh, degree=2, initial=values)


@pytest.mark.slow
def test_a_condition_of_a_derived_class_is_named_in_errors(mesh):
    class Valve(tfpe.Robin):
        pass

    problem = tfpe.Problem(mesh, alpha=0.5, initial=1, boundary={"right": Valve("sqrt(0.5 - t)")})
    with pytest.raises(tfpe.SolverError, match=r"boundary\.right is not finite"):
        tfpe.solve(problem, end=1, steps=4)
