"""The columns of a row: the moments far in their tails, and the user's own."""

import dataclasses

import dolfinx_tfpe as tfpe

import numpy as np
import pytest
import ufl
from scipy import integrate

from support import sine


def last(problem, end=1, **options):
    return {k: v[-1] for k, v in tfpe.solve(problem, end, **options).observables.items()}


def first(problem):
    return next(tfpe.evolve(problem, 1)).observables


@pytest.mark.parametrize(("place", "sign"), [(0, 1), (0, -1), (1e-3, 1)])
def test_a_narrow_density_in_a_wide_mesh(place, sign):
    """Beside a wall, it is half a Gaussian."""
    distances = [0, 5e-10, 1e-9, 2e-9, 3e-9, 5e-9, *10.0 ** np.arange(-8, 1)]
    problem = tfpe.Problem(
        tfpe.interval(nodes=np.sort(place + sign * np.array(distances))),
        degree=4,
        alpha=1,
        initial=tfpe.Dirac(place),
        diffusivity=1e-20,
        boundary="reflecting",
    )
    row = last(problem, end=100)
    assert row["mean_x"] - place == pytest.approx(sign * 2e-9 / np.pi**0.5, rel=1e-5, abs=0)
    assert row["var_x"] == pytest.approx(2e-18 * (1 - 2 / np.pi), rel=1e-5, abs=0)


@pytest.mark.parametrize(("size", "shift", "height"), [(1e-9, 0, 1e-290), (1, 1e8, 1e200)])
def test_moments_do_not_depend_on_units_or_the_origin(size, shift, height):
    mesh = tfpe.box([shift, 0], [shift + size, 2 * size], [4, 4])
    row = first(tfpe.Problem(mesh, alpha=1, initial=height, boundary="reflecting"))
    found = [row[name] for name in ("mass", "mean_x", "var_x", "var_y")]
    right = [height * 2 * size**2, shift + size / 2, size**2 / 12, size**2 / 3]
    np.testing.assert_allclose(found, right, rtol=1e-12)


def test_no_mass_has_no_mean():
    row = first(tfpe.Problem(tfpe.interval(-1, 1, 8), degree=4, alpha=1, initial=sine))
    assert abs(row["mass"]) < 1e-15
    assert np.isnan([row["mean_x"], row["var_x"]]).all()


def mode(**changes):
    problem = tfpe.Problem(tfpe.interval(0, 1, 16), degree=4, alpha=1, initial=sine)
    return dataclasses.replace(problem, **changes)


@pytest.mark.slow
def test_formulas_and_functions_of_all_fields():
    observables = {
        "square": tfpe.Integral("u^2"),
        "shifted": tfpe.Mean(lambda u, t: t * u + 2),
        "power": tfpe.Integral(lambda flux: ufl.dot(flux, flux)),
        "leaving": tfpe.Integral("flux_x", on="right"),
        "logarithm": tfpe.PointValue("log(w) + x*t", at=0.3),
    }
    row, fall = last(mode(observables=observables), 0.1, tolerance=1e-8), np.exp(-0.1 * np.pi**2)
    right = [
        fall**2 / 2,
        0.2 / np.pi * fall + 2,
        (np.pi * fall) ** 2 / 2,
        np.pi * fall,
        np.log(fall * np.sin(0.3 * np.pi)) + 0.03,
    ]
    np.testing.assert_allclose([row[name] for name in observables], right, rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "right"),
    [({}, 1), ({"memory": "4*s + s^0.5"}, 0.25), ({"alpha": 0.5}, np.nan)],
)
def test_w_at_the_start(changes, right):
    row = first(mode(observables={"moving": tfpe.PointValue("w", 0.5)}, **changes))
    np.testing.assert_allclose(row["moving"], right)


def test_w_starts_from_zero_if_u_does():
    problem = mode(alpha=0.5, initial=0, observables={"moving": tfpe.PointValue("w", 0.5)})
    assert first(problem)["moving"] == 0


@pytest.mark.slow
def test_a_boundary_counts_whole_where_it_overlaps_another():
    problem = tfpe.Problem(
        tfpe.box([0, 0], [1, 2], [4, 4]),
        alpha=1,
        initial=lambda x: x[1],
        facets={"wall": lambda x: x[0] == 0, "gate": lambda x: (x[0] == 0) & (x[1] <= 1)},
        boundary="reflecting",
        observables={name: tfpe.Mean("u", on=name) for name in ("wall", "gate")},
    )
    row = first(problem)
    assert [row["wall"], row["gate"]] == pytest.approx([1, 0.5])


@pytest.mark.slow
def test_a_name_of_both_a_region_and_a_boundary():
    def measured(label):
        return first(
            tfpe.Problem(
                tfpe.box([0, 0], [1, 2], [4, 4]),
                alpha=1,
                initial=lambda x: x[1],
                cell_groups={"top": lambda x: x[1] > 1},
                boundary="reflecting",
                observables={"height": tfpe.Mean("u", on=label)},
            )
        )["height"]

    assert [measured("regions.top"), measured("boundary.top")] == pytest.approx([1.5, 2])
    with pytest.raises(tfpe.InputError, match=r'write "regions\.top" or "boundary\.top"'):
        measured("top")


def test_radial_moments_are_over_the_true_volume():
    row = first(mode(coordinates="spherical"))
    mass, mean, square = (
        integrate.quad(lambda r, p=p: 4 * np.pi * r**p * np.sin(np.pi * r), 0, 1)[0]
        for p in (2, 3, 4)
    )
    found = [row["mass"], row["mean_x"], row["var_x"]]
    assert found == pytest.approx([mass, mean / mass, square / mass - (mean / mass) ** 2])
