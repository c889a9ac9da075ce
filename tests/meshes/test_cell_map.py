"""The cell map against areas and points that are known, and bisection's invariants."""

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.fem.points import Points
from dolfinx_tfpe.meshes.bisection import bisect, contain, cut
from dolfinx_tfpe.meshes.cell_map import CellMap, contains, gauss_rule, inverse
from dolfinx_tfpe.meshes.whole import facet_corners, gather

import basix
import numpy as np
import pytest
from dolfinx import fem

SHAPES = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def bent_cells(name, degree, axes, random):
    shape = getattr(basix.CellType, name)
    element = basix.create_element(basix.ElementFamily.P, shape, degree)
    flat = np.pad(element.points, ((0, 0), (0, axes - SHAPES[name]))).T[:, None]
    return CellMap(element, 1e3 + flat + 0.03 * random.normal(size=(axes, 20, element.dim)))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("name", "axes"), [*SHAPES.items(), ("triangle", 3), ("quadrilateral", 3)])
def test_the_pull_back_and_the_inverse_undo_the_map(name, axes, degree):
    random = np.random.default_rng(1)
    cells, dimension = bent_cells(name, degree, axes, random), SHAPES[name]
    X = random.dirichlet(np.ones(dimension + 1), (20, 1))[..., 1:]
    assert cells.pull_back(cells.points(X)[..., 0].T) == pytest.approx(X[:, 0], abs=1e-11)
    assert not contains(cells.shape, cells.pull_back(cells.points(-X / 9)[..., 0].T)).any()
    slopes = [
        (cells.offsets(X + h) - cells.offsets(X - h)) / 2e-5 for h in 1e-5 * np.eye(dimension)
    ]
    products = np.einsum("dxcp,excp->cpde", inverse(cells.jacobians(X)), slopes)
    assert abs(products - np.eye(dimension)).max() < 1e-8


def test_the_area_under_a_parabola():
    element = basix.create_element(basix.ElementFamily.P, basix.CellType.quadrilateral, 2)
    s, r = element.points.T
    x, weights = CellMap(element, np.array([[s], [r * (1 + s**2)]])).quadrature(
        gauss_rule(element.cell_type, 6)
    )
    assert [weights.sum(), (weights * x[0]).sum()] == pytest.approx([4 / 3, 3 / 4])


@pytest.mark.parametrize("name", SHAPES)
def test_points_are_found_and_evaluated(name):
    dimension = SHAPES[name]
    space = fem.functionspace(
        tfpe.box([0] * dimension, [1] * dimension, 3, cell_type=name), ("P", 2)
    )
    x = np.random.default_rng(2).uniform(-0.1, 1, (6000, dimension))
    points = Points(space, x)
    assert (points.found == (x >= 0).all(axis=1)).all()
    values = points.local_values((space.tabulate_dof_coordinates() ** 2).sum(axis=1))
    assert values == pytest.approx((x**2).sum(axis=1) * points.found, abs=1e-13)


def assert_conforming(whole):
    """In the unit box, whose left and right sides must match."""
    facets = np.sort(whole.cells[:, facet_corners(whole.shape)]).reshape(-1, whole.points.shape[1])
    facets, cells_at = np.unique(facets, axis=0, return_counts=True)
    on_a_side = (abs(whole.points[facets].mean(axis=1) - 0.5) == 0.5).any(axis=1)
    assert (cells_at == 2 - on_a_side).all()
    left, right = (
        whole.points[whole.points[:, 0] == side, 1:].round(12).tolist() for side in (0, 1)
    )
    assert sorted(left) == sorted(right)


def volumes(whole):
    shape = getattr(basix.CellType, whole.shape)
    cells = CellMap.through(shape, whole.points[whole.cells])
    return cells.quadrature(gauss_rule(shape, 1))[1].sum(axis=1)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_bisection_fills_each_parent_and_leaves_no_node_hanging(dimension):
    random = np.random.default_rng(dimension)
    whole = gather(tfpe.box([0] * dimension, [1] * dimension, 2))
    for _ in range(3):
        depths, point = random.integers(0, 3, len(whole.cells)), random.random(dimension)
        finer, parents = bisect(whole, depths, [(point, 4)], periodic=[0])
        before, after = volumes(whole), volumes(finer)
        assert np.bincount(parents, after) == pytest.approx(before)
        shares = after / before[parents] / (1 + 1e-12)
        assert (shares <= 0.5 ** depths[parents]).all()
        assert shares[contain(finer.points[finer.cells], point)].max() <= 0.5**4
        assert_conforming(finer)
        whole = finer


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_cut_puts_faces_in_its_plane_and_keeps_the_mesh_whole(dimension):
    whole = gather(tfpe.box([0] * dimension, [1] * dimension, 2))
    for axis, position in zip(range(dimension), [0.3, 0.5001, 0.9]):
        finer, parents = cut(whole, axis, position)
        assert np.bincount(parents, volumes(finer)) == pytest.approx(volumes(whole))
        is_below = (finer.points[finer.cells, axis] <= position).all(axis=1)
        assert volumes(finer)[is_below].sum() == pytest.approx(position)
        assert_conforming(finer)
        whole = finer
    assert_conforming(bisect(whole, np.full(len(whole.cells), 2), periodic=[0])[0])
