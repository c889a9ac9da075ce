"""The model's tables in a problem file: what is refused, old names, and varying a file."""

import csv
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.problem_file.reader import ProblemFile
from dolfinx_tfpe.running.run import Series
from dolfinx_tfpe.stepping.settings import Settings

import numpy as np
import pytest

from model.solved_cases import LINE, TAIL, write_inputs
from support import observables, sets, write

MODE = f"""{LINE}{TAIL}
[equation]
alpha = 1
initial = "sin(pi*x)"
"""
BOX = ["mesh.lower=[0,0]", "mesh.upper=[1,1]", "mesh.cells=[4,4]", "mesh.degree=1"]
NO_BOX = ["mesh.lower=", "mesh.upper=", "mesh.cells=", "mesh.degree=3"]
LAYERS, SPHERE = ([*NO_BOX, f"mesh.file={name}.msh"] for name in ("layers", "sphere"))
SAW = "tables.saw=saw.csv"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["equation.decay=-1 - x^2"], ["equation.decay", "not negative", "at x ="]),
        (["equation.decay=-1"], ["equation.decay", "negative"]),
        (["equation.reaction=2*u"], ["equation.reaction", "cannot depend on the density"]),
        (["equation.reaction=sqrt(x - 0.5)"], ["equation.reaction", "at x = 0", "where("]),
        (["equation.initial="], ["equation.initial", "point"]),
        (["regions.a.source=1"], ["regions.a", "no groups of cells", "where("]),
        ([*LAYERS, "regions.silt.source=1"], ["regions.silt", "sand (1), clay (2)"]),
        ([*LAYERS, "regions.sand.exact=0.5"], ["regions.sand.exact", "[equation]"]),
        ([*LAYERS, "regions.sand.force=1"], ["regions.sand.force", "length 2"]),
        ([*LAYERS, "regions.clay.source=log(x - 0.7)"], ["regions.clay.source", "log("]),
        ([*LAYERS, "regions.clay.initial=log(x - 0.7)"], ["regions.clay.initial", "log("]),
        ([*LAYERS, "regions.clay.friction=0"], ["regions.clay.friction", "positive"]),
        ([*LAYERS, "regions.sand.source=1", "regions.1.source=2"], ["regions.1", "already"]),
        ([*LAYERS, "regions.1.initial=1", "equation.initial={random=1}"], ["sand.initial"]),
        (["boundary.left=mobile"], ["boundary.left", "{ mobile = ... }"]),
        (["boundary.left=periodic"], ["boundary.left", "opposite side (right)"]),
        (["boundary.default=periodic", "mesh.coordinates=cylindrical"], ["periodic", "radius"]),
        (["boundary.left=absorbing", "mesh.coordinates=spherical"], ["boundary.left", "radius 0"]),
        (["mesh.coordinates=spherical", "mesh.lower=-1"], ["mesh.coordinates", "x = -1"]),
        ([*BOX, "mesh.coordinates=spherical"], ["mesh.coordinates", "1D"]),
        ([*SPHERE, "mesh.coordinates=cylindrical"], ["mesh.coordinates", "3D"]),
        ([*SPHERE, "equation.force=[1,0]"], ["equation.force", "length 3"]),
        (['observables.mass={integral="u"}'], ["observables.mass", "Taken"]),
        (['observables.a={integral="u",mean="u"}'], ["observables.a", "exactly one"]),
        (['observables.a={value="u"}'], ["observables.a.at", "missing"]),
        (['observables.a={value="u",at=2}'], ["observables.a.at", "x = 0 to 1"]),
        (['observables.a={mean="flux_y"}'], ["observables.a.mean", "flux_x"]),
        (['observables.a={mean="u",on="lft"}'], ["observables.a.on", "Did you mean 'left'"]),
        (['observables.a={mean="u",on="left"}', "mesh.coordinates=spherical"], ["no area"]),
        (["tables.a=absent.csv"], ["tables.a", "absent.csv"]),
        (["tables.a=[[0,1],[1,2]]"], ["tables.a", "CSV"]),
        (['tables.a={file="pump.csv",columns=["time","flow"]}'], ["tables.a", "time, note, rate"]),
        (['tables.a={file="pump.csv",columns=["time",1]}'], ["tables.a", "same column"]),
        ([SAW, "equation.source=saw(2*t)"], ["equation.source", "'saw' at 2", "0 to 1"]),
        ([SAW, "equation.initial=saw(2*x)"], ["equation.initial", "'saw' at 2", "0 to 1"]),
        ([SAW, 'observables.a={mean="u*saw(2*t)"}'], ["observables.a", "'saw' at 2"]),
        ([SAW, 'observables.a={value="u*saw(2*x)",at=0.75}'], ["observables.a", "'saw' at 1.5"]),
        (["output.plots=3"], ["output.plots", "true or false"]),
    ],
    ids=lambda value: value[-1],
)
def test_what_cannot_work_is_refused_by_name(cli, changes, words):
    write_inputs()
    done = cli("run", write("mode.toml", MODE), *sets(*changes))
    assert done.returncode == 2, done.stderr
    assert all(word in done.stderr for word in words), done.stderr
    assert not Path("results").exists()


@pytest.mark.slow
def test_a_table_need_only_cover_the_place_of_an_observable(cli):
    write_inputs()
    changes = (
        SAW,
        'observables.a={value="saw(2*x)",at=0.25}',
        'observables.b={mean="saw(2*x)",on="left"}',
    )
    assert cli("run", write("mode.toml", MODE), *sets(*changes), "--out", "out").returncode == 0
    assert [observables("out")[name][-1] for name in "ab"] == pytest.approx([-1, 0])


def test_a_solution_that_leaves_its_table(cli):
    write_inputs()
    changes = SAW, "equation.source=20", 'observables.a={mean="saw(u)"}'
    done = cli("run", write("mode.toml", MODE), *sets(*changes))
    assert done.returncode == 1
    assert "observables.a is undefined. The table 'saw' covers only 0 to 1" in done.stderr


def test_a_block_copied_from_markdown(cli):
    assert cli("run", write("mode.toml", f"```toml\n{MODE}\n```\n")).returncode == 0


OLD_NAMES = MODE + 'diffusivity = "s*u*w"\n[parameters]\ns = 0.5\nu = 0.4\nw = 0.5\n'


def test_parameters_may_be_called_s_u_and_w(cli):
    slope = sets('observables.slope={value="s*flux_x",at=0}')
    assert cli("run", write("old.toml", OLD_NAMES), *slope, "--out", "out").returncode == 0
    seen, fall = observables("out"), np.exp(-0.1 * np.pi**2)
    assert seen["mass"][-1] == pytest.approx(2 / np.pi * fall)
    assert seen["slope"][-1] == pytest.approx(-0.05 * np.pi * fall, rel=1e-5)


@pytest.mark.parametrize(
    "change", ["equation.memory=s^0.5", 'observables.a={mean="u"}', 'observables.a={mean="2*w"}']
)
def test_a_name_that_could_mean_both(cli, change):
    done = cli("run", write("old.toml", OLD_NAMES), *sets(change))
    assert done.returncode == 2
    assert change.partition("=")[0] in done.stderr
    assert "parameter" in done.stderr


def test_any_text_may_name_a_column(cli):
    name = 'a, "b" $\\c$'
    text = MODE + f"[observables]\n'{name}' = {{ mean = \"u\" }}"
    assert cli("run", write("mode.toml", text), "--out", "out").returncode == 0
    with Path("out/observables.csv").open(encoding="utf-8", newline="") as file:
        assert next(csv.reader(file))[-1] == name


@pytest.mark.slow
def test_varied_parameters_share_the_mesh_and_compile_nothing():
    write_inputs()
    text = f"""{MODE}
    force = "a"
    reaction = "a*x^a"
    decay = "a/2"

    [parameters]
    a = 0.5

    [tables]
    saw = "saw.csv"

    [boundary]
    left = {{ mobile = "a*saw(t)^2" }}

    [observables]
    near = {{ mean = "u*(x < a/4) + a" }}
    moving = {{ mean = "w*(x < a/4) + a" }}
    well = {{ value = "flux_x", at = "a/4" }}
    """
    file, series = ProblemFile(write("a.toml", text), ["equation.alpha=0.7"]), Series()
    settings = Settings.of(end=1, steps=4)
    series.solve(file.problem(), settings)
    for a in 0, 1, 2, 2:
        varied = file.varied([f"parameters.a={a}"])
        assert varied.mesh() is file.mesh()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("cffi.FFI.compile", lambda *_, **__: pytest.fail("it compiles"))
            found = series.solve(varied.problem(), settings).observables
        afresh = tfpe.solve(varied.problem(), end=1, steps=4).observables
        for name in "mass", "var_x", "near", "moving", "well":
            np.testing.assert_allclose(found[name], afresh[name], rtol=1e-9, err_msg=name)
