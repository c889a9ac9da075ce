"""A fixed mesh that is off by 5% gets a warning, and a good one does not."""

import dolfinx_tfpe as tfpe

import pytest
import ufl

from support import run_text, sine


def release(cells):
    mesh = tfpe.box([-8, -8], [8, 8], cells)
    return tfpe.Problem(mesh, alpha=0.6, initial=tfpe.Dirac([0, 0]))


@pytest.mark.slow
def test_a_release_in_2d():
    """Against the Bessel function's inverse transform, 100² cells are off by 15% and then 1%."""
    with pytest.warns(tfpe.AccuracyWarning, match=r"too coarse: at t = 0.01 .*mesh.tolerance"):
        tfpe.solve(release(100), 0.01, steps=10)
    assert not tfpe.solve(release(100), 100, steps=10).warnings


@pytest.mark.parametrize("cells", [3, 4, 6, 12, 20, 40])
@pytest.mark.parametrize("waves", [1, 3])
def test_against_the_true_error(cells, waves):
    def shape(x):
        return sine(waves * x)

    def exact(x, t):
        return tfpe.mittag_leffler(0.7, -((waves * ufl.pi) ** 2) * t**0.7) * shape(x)

    problem = tfpe.Problem(
        tfpe.interval(0, 1, cells + waves), alpha=0.7, initial=shape, exact=exact
    )
    result = tfpe.solve(problem, 0.1, steps=20)
    size = tfpe.mittag_leffler(0.7, -((waves * ufl.pi) ** 2) * 0.1**0.7) / 2**0.5
    error = result.observables["error_l2"][-1] / size
    is_warned = any("too coarse" in message for message in result.warnings)
    assert is_warned if error > 0.08 else error > 0.02 or not is_warned


def test_a_late_jump_is_no_reason_to_warn():
    text = """equation = { alpha = 1, initial = 0 }
        mesh = { lower = 0, upper = 1, cells = 40, degree = 3 }
        boundary.left.value = "t > 5"
        time.end = 6
        """
    assert not run_text(text).warnings
