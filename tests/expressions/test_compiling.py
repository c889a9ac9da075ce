"""Compiled forms compute in floating point, and know their tables."""

import gc

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.expressions.compiling import compile_form
from dolfinx_tfpe.fem.assembly_cache import digest

import numpy as np
import pytest
import ufl
from dolfinx import fem

MESH = tfpe.interval(0, 1, 2)
X = ufl.SpatialCoordinate(MESH)[0]
DX = ufl.dx(MESH, degree=1)


def either(a, b):
    return ufl.conditional(X < 0.5, a, b)


def test_whole_numbers_are_not_c_integers():
    means = [
        (1 / either(2, 4), (1 / 2 + 1 / 4) / 2),
        (ufl.sqrt(either(2, 3)), (2**0.5 + 3**0.5) / 2),
        (either(2, 4) ** -1, (1 / 2 + 1 / 4) / 2),
        (ufl.exp(-either(1, 2)), (np.exp(-1) + np.exp(-2)) / 2),
        (1 / ufl.max_value(3, either(2, 4)), (1 / 3 + 1 / 4) / 2),
        (either(10**5, 10**6) * either(10**6, 10**7), (1e11 + 1e13) / 2),
        (either(10**20, 1), 1e20 / 2),
        (1 / either(X, X + X + X).dx(0), (1 + 1 / 3) / 2),
        (1 / either(2 * ufl.Identity(2), 4 * ufl.Identity(2))[0, 0], (1 / 2 + 1 / 4) / 2),
    ]
    v = ufl.TestFunction(fem.functionspace(MESH, ("DG", 0, (len(means),))))
    form = compile_form(MESH, ufl.dot(ufl.as_vector([e for e, _ in means]), v) * DX)
    found = fem.assemble_vector(form).array.reshape(2, -1).sum(axis=0)
    np.testing.assert_allclose(found, [mean for _, mean in means], rtol=1e-14)


@pytest.mark.slow
def test_whole_numbers_in_data_and_observables():
    def run(a, b):
        problem = tfpe.Problem(
            MESH,
            alpha=0.8,
            initial=1,
            boundary="reflecting",
            reaction=1 / either(a, b),
            observables={"rate": tfpe.Integral(lambda u: u / either(a, b))},
        )
        return tfpe.solve(problem, end=0.05, steps=3).observables

    whole, real = run(2, 4), run(2.0, 4.0)
    assert whole["rate"][0] == pytest.approx(3 / 8)
    assert whole["mass"][-1] == pytest.approx(real["mass"][-1], rel=1e-13)


def test_a_table_lives_as_long_as_its_form():
    form = compile_form(MESH, tfpe.Table([0, 1], [1, 3])(X) * DX)
    gc.collect()
    litter = [np.full(7, np.nan) for _ in range(100)]
    assert fem.assemble_scalar(form) == pytest.approx(2)
    del litter


def test_assembled_forms_are_reused_only_for_the_same_function():
    one, same, other = (tfpe.Table([0, 1], [1, top]) for top in (2, 2, 3))
    keys = [digest(f(X) * DX) for f in (one, same, other, tfpe.erfc, tfpe.expm1)]
    assert keys[0] == keys[1]
    assert len(set(keys)) == 4
