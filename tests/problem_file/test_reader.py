"""Problem files as people save them, and as they get them wrong."""

from pathlib import Path

import pytest

from support import WELL, assert_same_columns, observables, sets, summary, write


@pytest.fixture
def clean(cli):
    assert cli("run", write("clean.toml", WELL), "--out", "clean").returncode == 0
    return observables("clean")


def untidy():
    text = WELL
    for old, new in {
        "[equation]": "[Equation]",
        "alpha = 0.75": 'Alpha = "0.75"',
        '"-x + sin(t)"': "“−X + Sin(t) × ln(e)”",
        "2*pi": "2·π",
        "x^2": "x²",
        "[-4]": "−4.0",
        "[40]": '"40"',
        '"reflecting"': '"Reflecting"',
        "left": "LEFT",
        "steps = 40": "steps = 40.0",
        "[[0.5]]": ".5",
        "false": "False",
    }.items():
        assert old in text
        text = text.replace(old, new)
    return text


@pytest.mark.parametrize(
    "content",
    [
        WELL.encode("utf-8-sig"),
        WELL.encode("utf-16"),
        WELL.encode("utf-16-be"),
        f"# Fokker–Planck, déjà vu\n{WELL}".replace("\n", "\r\n").encode("cp1252"),
        untidy().encode(),
    ],
    ids=["bom", "utf-16", "utf-16 without a mark", "cp1252 and crlf", "untidy"],
)
def test_files_as_people_save_them(cli, clean, content):
    Path("saved.toml").write_bytes(content)
    done = cli("run", "saved.toml")
    assert done.returncode == 0, done.stderr
    assert_same_columns(observables("results/saved"), clean, tolerance=1e-13)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("equation.forse=1", ["equation.forse", "Did you mean 'force'"]),
        ("equasion.force=1", ["equasion", "Did you mean 'equation'"]),
        ("equation.end=1", ["equation.end", "[time]"]),
        ("equation.alpha=1.5", ["equation.alpha", "(0, 1]"]),
        ("equation.alpha=0,75", ["equation.alpha", "0.75"]),
        ("equation.alpha=nan", ["equation.alpha", "finite"]),
        ("equation.alpha=true", ["equation.alpha"]),
        ("equation.alpha=", ["equation.alpha", "missing"]),
        ("equation.diffusivity=-1", ["equation.diffusivity", "positive"]),
        ('equation.force=["1", "2"]', ["equation.force", "length 1"]),
        ("equation.force=y", ["equation.force", "uses y"]),
        ("equation.force=2x", ["equation.force", "2*x"]),
        ("equation.force=9^9^9", ["equation.force", "too large"]),
        ("equation.force=sqrt(x)", ["equation.force", "not finite"]),
        ("equation.potential=x", ["equation.potential", "force"]),
        ("equation.source=1/t", ["equation.source", "integrated"]),
        ("equation.initial={point=[5]}", ["equation.initial", "outside"]),
        ("equation.initial={pont=[0]}", ["equation.initial", "'point'"]),
        ("mesh.cells=1e12", ["mesh.cells"]),
        ("mesh.cells=1e9", ["mesh.cells", "memory"]),
        ("mesh.cells=2.5", ["mesh.cells", "whole"]),
        ("mesh.upper=-5", ["mesh.upper"]),
        ("mesh.file=a.msh", ["mesh.lower", "mesh.file"]),
        ("boundary.lfet=absorbing", ["boundary.lfet", "left, right"]),
        ("boundary.right={value=1, robin=2}", ["boundary.right", "exactly one"]),
        ("time.tolerance=1e-6", ["time.tolerance", "steps"]),
        ("time.end=0.7", ["output.times"]),
        ("time.history=slow", ["time.history", "fast, direct"]),
        ("output.fields=png", ["output.fields"]),
        ("parameters.sigma=sigma", ["parameters"]),
        ("solver.dll_append=x.so", ["solver.dll_append"]),
        ("solver.pc_type=python", ["solver.pc_type"]),
        ("solver.ksp_view=ascii:written.txt", ["solver.ksp_view"]),
        ("solver.ksp_max_it=1 -log_view :written.txt", ["solver.ksp_max_it"]),
    ],
)
def test_bad_input_is_named_before_any_work(cli, change, words):
    done = cli("run", write("well.toml", WELL), *sets(change))
    assert done.returncode == 2
    assert all(word in done.stderr for word in words), done.stderr
    assert "Traceback" not in done.stderr
    assert [path.name for path in Path().iterdir()] == ["well.toml"]


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [("0.75", "0,75", "Write 0.75"), ('"-x + sin(t)"', "-x + sin(t)", "in quotes")],
)
def test_broken_toml_shows_the_line_and_the_fix(cli, old, new, advice):
    done = cli("run", write("well.toml", WELL.replace(old, new)))
    assert done.returncode == 2
    assert new in done.stderr
    assert advice in done.stderr


def test_solver_options_reach_petsc(cli, clean):
    options = sets("solver.ksp_type=gmres", "solver.pc_type=ilu", "solver.ksp_view=true")
    done = cli("run", "clean.toml", *options)
    assert "type: gmres" in done.stdout
    assert "type: ilu" in done.stdout
    assert_same_columns(observables("results/clean"), clean)


@pytest.mark.slow
def test_every_kind_of_key(cli):
    text = """
    [equation]
    alpha = 1
    diffusivity = [[1, 0], [0, "1 + x*t"]]
    potential = "x*y"
    friction = "2 + x"
    flux_source = [0, "t"]
    initial = [{ point = [0.25, 0.5] }, { point = [0.5, 0.5], weight = 3 }]

    [mesh]
    lower = [0, 0]
    upper = ["pi/pi", 1]
    cells = [8, 6]
    cell_type = "quadrilateral"

    [boundary]
    left = { value = "t" }
    right = { inflow = "2*y" }
    top = { robin = 1 }

    [time]
    end = 1
    tolerance = 1e-3
    breakpoints = [0.3]
    max_step = 0.1
    history = "direct"

    [output]
    plots = false
    checkpoint = false
    fields = "none"
    """
    assert cli("run", write("all.toml", text), "--out", "out").returncode == 0
    seen = observables("out")
    assert [seen["mass"][0], seen["mean_x"][0]] == pytest.approx([4, 0.4375])
    assert seen["outflow_right"][-1] == pytest.approx(-1)
    assert 0.3 in seen["t"]
    assert summary("out")["problem"]["time"]["stages"] == 3
    assert {path.name for path in Path("out").iterdir()} == {"observables.csv", "summary.json"}
