"""Each part of the model resumes, on other ranks too, and a change to it is noticed."""

import dolfinx_tfpe as tfpe

import numpy as np
import pytest

from support import MESHES, assert_same_columns, observables, python, run, sets, write

COMMON = """
time = { end = 1, steps = 20, grading = 1 }
output.plots = false
"""
PROBLEMS = {
    "column": """
        equation = { memory = "s + 2*s^0.6", decay = 0.1, reaction = 1, force = 2, initial = 0 }
        tables.pump = { file = "pump.csv", columns = [1, 2] }
        mesh = { lower = [1], upper = [2], cells = [30], coordinates = "cylindrical" }
        boundary = { left = { mobile = "pump(t)" }, right = "outlet" }
        observables.mean_signal = { value = "1e-15 * w", at = [1.5] }
    """,
    "torus": """
        equation = { alpha = 0.7, force = ["3", "sin(t)"], initial = { point = [0.9, 0.9] } }
        mesh = { lower = [0, 0], upper = [1, 1], cells = [6, 5], positive = true }
        boundary.default = "periodic"
    """,
    "media": """
        mesh = { lower = [0, 0], upper = [1, 1], cells = [6, 4] }
        boundary = { left = { value = "t" }, top = { robin = 2, ambient = "1 + t" } }
        regions.clay = { where = "x + y > 1.1", memory = "s + s/(s + 1)", decay = 0.1, age = inf }
        observables.moving = { mean = "w" }
        [equation]
        alpha = "0.5 + 0.4*y"
        decay = "x*t"
        age = 2
        force = ["sin(t)", "0"]
        initial = "1 + x"
        source = { point = [0.3, 0.3], rate = "1 + sin(t)" }
    """,
    "layers": """
        equation = { alpha = 0.6, initial = "1 + x" }
        regions.4.diffusivity = 0.1
        mesh = { file = "layers.vtu" }
        boundary.default = "reflecting"
    """,
}
PUMP = "t,c\n0,0\n0.25,1\n0.9,1\n0.9001,1\n0.9002,1\n1,0.5\n"


@pytest.fixture(autouse=True)
def _problem_files(_in_a_folder_of_its_own):
    import meshio

    for name, text in PROBLEMS.items():
        write(f"{name}.toml", COMMON + text)
    write("pump.csv", PUMP)
    plate = meshio.read(MESHES / "plate_meshio.xdmf")
    cells = plate.cells_dict["triangle"]
    halves = 3 + (plate.points[cells, 0].mean(axis=1) > 1)
    meshio.Mesh(plate.points, {"triangle": cells}, cell_data={"f": [halves]}).write("layers.vtu")


@pytest.mark.slow
def test_resuming_on_other_numbers_of_ranks(cli):
    script = f"""
    import sys
    from pathlib import Path
    from dolfinx_tfpe.problem_file.reader import ProblemFile
    import dolfinx_tfpe as tfpe

    steps = int(sys.argv[1])
    for name in {list(PROBLEMS)}:
        changes = [f"time.steps={{steps}}", f"time.end={{steps}}/20"]
        changes += ["time.space=subspace"] * (name == "layers")
        file = ProblemFile(Path(f"{{name}}.toml"), changes)
        tfpe.solve(file.problem(), output=file.output(Path(name), steps > 8), **file.options)
    """
    for ranks, steps in (3, 8), (2, 14):
        run(python(write("script.py", script), steps, ranks=ranks))
    for name in PROBLEMS:
        assert cli("run", f"{name}.toml", "--out", name, "--resume").returncode == 0
        assert cli("run", f"{name}.toml", "--out", "whole", "--overwrite").returncode == 0
        tolerance = 1e-6 if name == "layers" else 1e-9
        assert_same_columns(observables(name), observables("whole"), tolerance)


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("column", "equation.memory=s + 2*s^0.61", "the memory changed"),
        ("column", "equation.decay=0.2", "decay was 0.1"),
        ("column", "equation.reaction=2", "equation.reaction was"),
        ("column", "mesh.coordinates=spherical", "coordinates was cylindrical"),
        ("column", "boundary.left={ value = 'pump(t)' }", "was left (mobile), right (outlet)"),
        ("column", "observables.mean_signal.at=[1.6]", "the observable mean_signal changed"),
        ("media", "equation.alpha=0.5 + 0.3*y", "the media changed"),
        ("media", "equation.decay=2*x*t", "the media changed"),
        ("media", "regions.clay.age=3", "age was 2.0, inf"),
        ("media", "equation.source.point=[0.3, 0.4]", "the sources or inflow changed"),
        ("layers", "regions.4.diffusivity=0.2", "regions.4 was"),
    ],
)
def test_a_change_is_refused(cli, name, change, words):
    assert cli("run", f"{name}.toml").returncode == 0
    refused = cli("run", f"{name}.toml", "--resume", *sets(change))
    assert refused.returncode == 2
    assert words in refused.stderr


def test_a_table_may_grow_but_not_change(cli):
    assert cli("run", "column.toml").returncode == 0
    write("pump.csv", PUMP.replace("0.9001,1", "0.9001,2"))
    assert "the table pump changed" in cli("run", "column.toml", "--resume").stderr
    write("pump.csv", PUMP + "1.5,3\n2,0\n")
    assert cli("run", "column.toml", "--resume", *sets("time.end=2")).returncode == 0
    assert observables("results/column")["t"][-1] == 2


def test_a_scripts_memory_is_compared_by_its_values():
    def solve(memory, **flags):
        problem = tfpe.Problem(tfpe.interval(0, 1, 8), memory=memory)
        tfpe.solve(problem, end=1, steps=2, output=tfpe.Output("out", plots=False, **flags))

    solve(np.sqrt)
    solve("s^0.5", resume=True)
    with pytest.raises(tfpe.InputError, match="the memory changed"):
        solve(lambda s: s**0.6, resume=True)


@pytest.mark.slow
def test_a_stored_file_is_not_opened_by_every_rank():
    script = """
    import collections, sys
    import dolfinx_tfpe as tfpe

    problem = tfpe.Problem(tfpe.interval(0, 1, 8), alpha=0.5)
    tfpe.solve(problem, end=1, steps=2, output=tfpe.Output("out", plots=False))
    opened = []
    sys.addaudithook(lambda event, about: event == "open" and opened.append(str(about[0])))
    tfpe.solve(problem, end=1, steps=2, output=tfpe.Output("out", plots=False, resume=True))
    shards = [name for name in opened if name.endswith(("-0.npy", "-1.npy", "-2.npy"))]
    shards = problem.mesh.comm.allreduce(shards)
    assert shards and max(collections.Counter(shards).values()) <= 2
    """
    run(python(write("script.py", script), ranks=3))
