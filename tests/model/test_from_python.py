"""Regions, conditions and groups, as a script gives them."""

from pathlib import Path

import dolfinx_tfpe as tfpe

import dolfinx
import pytest

from model.layers import Layer, Stack, invert, outlet
from model.solved_cases import write_layers
from support import write


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_layered_column_in_any_unit_of_length(unit):
    ramp = tfpe.Table([0, 2], [0, 2])
    problem = tfpe.Problem(
        tfpe.interval(0, unit, 16),
        degree=4,
        alpha=0.6,
        decay=0.2,
        force=1.5 * unit,
        diffusivity=unit**2,
        cell_groups={"clay": lambda x: x[0] > unit / 2},
        regions={"clay": {"diffusivity": unit**2 / 4, "reaction": 2}},
        boundary={"left": tfpe.Mobile(lambda t: ramp(t)), "right": "outlet"},
        observables={"held": tfpe.Mean("u", on="clay")},
    )
    seen = tfpe.solve(problem, end=1, tolerance=1e-8).observables
    layers = [Layer(0, 0.5, drift=1.5), Layer(0.5, 1, kappa=0.25, drift=1.5, reaction=2)]
    stack = Stack(layers, (1, 0, lambda s: s**-2), outlet(1.5), decay=0.2)
    found = [seen["held"][-1] / 2, seen["removed_reaction"][-1] / unit]
    assert found == pytest.approx([invert(f, 1) for f in (stack.mass(1), stack.reacted())])


def test_a_start_by_regions_keeps_its_mass_when_interpolated():
    mesh = tfpe.interval(nodes=[0, 0.1, 0.5, 0.6, 1])
    tags = dolfinx.mesh.meshtags(
        mesh, 1, dolfinx.mesh.locate_entities(mesh, 1, lambda x: x[0] <= 0.5), 7
    )
    problem = tfpe.Problem(
        mesh,
        alpha=1,
        initial=1,
        cell_groups=tags,
        regions={7: {"initial": 3}},
        boundary="reflecting",
    )
    assert next(tfpe.evolve(problem, 1)).observables["mass"] == pytest.approx(2)


def test_regions_may_not_give_the_same_datum_twice():
    groups = {"all": lambda x: x[0] > 0, "half": lambda x: x[0] > 0.5}
    regions = {name: {"source": 1} for name in groups}
    with pytest.raises(tfpe.InputError, match=r"regions\.half: overlaps 'all'"):
        tfpe.Problem(tfpe.interval(0, 1, 4), alpha=1, cell_groups=groups, regions=regions)


def test_only_whole_sides_are_periodic():
    facets = {"door": lambda x: (x[0] == 0) & (x[1] <= 0.5), "far": lambda x: x[0] == 1}
    boundary = dict.fromkeys(facets, "periodic")
    with pytest.raises(tfpe.InputError, match=r"boundary\.door: .* whole sides"):
        tfpe.Problem(tfpe.box([0, 0], [1, 1], 4), alpha=1, facets=facets, boundary=boundary)


def with_an_inner_line():
    write_layers(n=2, m=1)
    text = Path("layers.msh").read_text()
    text = text.replace("$PhysicalNames\n2\n", '$PhysicalNames\n3\n1 5 "seam"\n')
    return tfpe.read_mesh(
        write("inner.msh", text.replace("$Elements\n4\n", "$Elements\n5\n5 1 2 5 1 3 4\n"))
    )


@pytest.mark.slow
def test_a_group_inside_the_mesh_leaves_the_sides_their_names():
    boundary = {"left": tfpe.Inflow(2), "default": "reflecting"}
    seen = tfpe.solve(tfpe.Problem(with_an_inner_line(), alpha=1, boundary=boundary), 1, steps=2)
    sides = {name: values[-1] for name, values in seen.observables.items() if "outflow" in name}
    assert sides == pytest.approx(
        {"outflow_left": -2, "outflow_right": 0, "outflow_bottom": 0, "outflow_top": 0}
    )


def test_a_group_inside_the_mesh_takes_no_condition():
    with pytest.raises(tfpe.InputError, match=r"boundary\.seam: .* inside the mesh"):
        tfpe.Problem(with_an_inner_line(), alpha=1, boundary={"seam": "absorbing"})
