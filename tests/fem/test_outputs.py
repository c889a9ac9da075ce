"""The outputs as functionals give the columns that a run records."""

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.fem.system import discretise

import numpy as np
import pytest

OBSERVABLES = {
    "driven": tfpe.Integral("x*u + sin(t)*w + t"),
    "wall": tfpe.Mean("w", on="top"),
    "flux": tfpe.PointValue("flux_x + cos(t)*u + 2", at=[0.3, 0.5]),
    "square": tfpe.Integral("t*u^2"),
    "ratio": tfpe.PointValue("u/w", at=[0.3, 0.6]),
}


@pytest.fixture(scope="module")
def system():
    boundary = {"left": "periodic", "right": "periodic"}
    mesh = tfpe.box([0, 0], [1, 1], 4)
    problem = tfpe.Problem(mesh, alpha=0.5, initial=1, boundary=boundary, observables=OBSERVABLES)
    return discretise(problem, 1, probes=[[0.9, 0.4]])


def row(system, names, t, u, w):
    found = dict(zip(system.observables.names, system.observables.measure(t, u, w=w)))
    return np.array([found[name] for name in names])


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [False, True])
def test_linear_columns_follow_from_their_rows(system, is_centred):
    names = system.observables.linear
    assert set(OBSERVABLES) - set(names) == {"square", "ratio"}
    times, (u, w) = np.array([0.2, 0.7]), np.random.default_rng(0).random((2, 2, system.size))
    outputs = system.observables.outputs(names[::-1], u[0] if is_centred else None)
    table = outputs.columns(times, u @ outputs.on_u.T, w @ outputs.on_w.T)[:, ::-1]
    assert table == pytest.approx(np.array([row(system, names, *x) for x in zip(times, u, w)]))


@pytest.mark.slow
def test_gradients_match_differences(system):
    u, w, du, dw = 1 + np.random.default_rng(1).random((4, system.size))
    names, on_u, on_w = system.observables.gradients(0.7, u, w)
    above, below = (row(system, names, 0.7, u + h * du, w + h * dw) for h in (1e-5, -1e-5))
    assert on_u @ du + on_w @ dw == pytest.approx((above - below) / 2e-5, abs=1e-8)
    assert set(OBSERVABLES) < set(names)
