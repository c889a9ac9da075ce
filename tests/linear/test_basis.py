"""The growing basis stays orthonormal, keeps its kinds apart, and loses only what it may."""

from dolfinx_tfpe.linear.basis import CAPACITY, FREE, Basis, Outgrown
from mpi4py import MPI

import numpy as np
import pytest

SIZE = 400
GROUPS = [np.arange(3), np.arange(7, 9)]


def empty(random):
    return Basis(MPI.COMM_SELF, 10 ** random.uniform(-6, 0, SIZE), GROUPS)


def assert_sound(basis):
    V = basis.vectors
    np.testing.assert_allclose(V * basis.weights @ V.T, np.eye(len(V)), atol=1e-13)
    assert not V[basis.kinds == FREE][:, np.concatenate(GROUPS)].any()
    for kind, group in enumerate(GROUPS, 1):
        assert not np.delete(V[basis.kinds == kind], group, axis=1).any()


def distance(basis, coefficients, values):
    missed = basis.nodal(coefficients) - values
    return np.sqrt(missed**2 @ basis.weights / (values**2 @ basis.weights))


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_nearly_dependent_vectors(scale):
    basis, x = empty(np.random.default_rng(0)), np.linspace(0, 1, SIZE)
    for shift in np.geomspace(1e-3, 1e3, 120):
        values = scale / (x + shift)
        assert distance(basis, basis.embed(values), values) < 1e-12
    assert basis.count < 80
    assert_sound(basis)


def test_a_long_arnoldi_recurrence():
    basis, x = empty(np.random.default_rng(1)), np.linspace(0.1, 1, SIZE)
    basis.embed(x)
    for _ in range(150):
        basis.absorb(x * basis.vectors[basis.kinds == FREE][-1], FREE)
    assert_sound(basis)


@pytest.mark.parametrize("seed", range(5))
def test_compression(seed):
    random = np.random.default_rng(seed)
    basis, sizes = empty(random), 10.0 ** -np.arange(0, 12, 0.5)
    values = random.normal(size=(31, len(sizes))) * sizes @ random.normal(size=(len(sizes), SIZE))
    exact, *rows = old = np.array([basis.embed(row) for row in values])
    count, new = basis.count, old @ basis.compress(exact, np.array(rows), 1e-5)
    assert basis.count < count - 5
    assert distance(basis, new[0], values[0]) < 1e-12
    assert distance(basis, new, values).max() < 2e-5
    assert_sound(basis)


def test_a_full_basis_says_so():
    random = np.random.default_rng(2)
    basis = empty(random)
    with pytest.raises(Outgrown, match=str(CAPACITY)):
        list(map(basis.embed, random.normal(size=(CAPACITY, SIZE))))
    assert_sound(basis)
