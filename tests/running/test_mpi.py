"""Under a real mpiexec."""

import json
from pathlib import Path

import pytest

from support import TESTS, WELL, assert_same_columns, python, run, run_tfpe, sets, write

pytestmark = pytest.mark.slow


def test_one_two_and_three_ranks_agree():
    results = []
    for ranks in 1, 2, 3:
        run(python(TESTS / "running/parallel_cases.py", ranks=ranks))
        results.append(json.loads(Path("cases.json").read_text()))
    for parallel in results[1:]:
        for name, serial in results[0].items():
            assert_same_columns(parallel[name], serial)


def assert_one_message(done, words):
    assert done.stderr.count(words) == 1, done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        (["equation.force=y"], 2, "uses y"),
        (["equation.source=where(x > 3.5, sqrt(1 - t*x/4), 0)"], 1, "source is not finite"),
        (["solver.pc_type=none", "solver.ksp_max_it=1"], 1, "did not converge"),
        (["time.steps=", "time.tolerance=1e-3", "equation.source=1/(t - 0.3)^2"], 1, "collapsed"),
    ],
    ids=["bad input", "NaN on one rank", "divergence", "collapse"],
)
def test_a_failure_ends_all_ranks_with_one_message(changes, status, words):
    done = run_tfpe("run", write("well.toml", WELL), *sets(*changes), ranks=2, status=status)
    assert_one_message(done, words)


def test_an_unwritable_folder():
    write("file", "")
    done = run_tfpe("run", write("well.toml", WELL), "--out", "file/out", ranks=2, status=2)
    assert_one_message(done, "file/out cannot be written")


def script(body):
    head = "import dolfinx_tfpe as tfpe\nmesh = tfpe.interval(0, 1, 20)\nrank = mesh.comm.rank\n"
    return python(write("script.py", head + write("script.py", body).read_text()), ranks=2)


def test_data_that_raise_on_one_rank_raise_on_all():
    body = """
    from dolfinx import fem

    def update(t):
        if rank == 1 and t > 0.5:
            raise KeyError("no flow")

    try:
        problem = tfpe.Problem(mesh, alpha=0.5, force=fem.Constant(mesh, 1.0), update=update)
        tfpe.solve(problem, end=1, steps=9)
    except tfpe.SolverError as error:
        print(error, flush=True)
    """
    assert run(script(body)).stdout.count("KeyError on rank 1: 'no flow'") == 2


def test_a_script_that_dies_on_one_rank_does_not_hang():
    body = """
    output = tfpe.Output("out")
    for step in tfpe.evolve(tfpe.Problem(mesh, alpha=0.5, initial=1.0), 1, output=output):
        if rank == 1 and step.t > 0.1:
            raise KeyError("mine")
    """
    done = run(script(body), status=None)
    assert done.returncode != 0
    assert done.stderr.count("KeyError: 'mine'") == 1


def test_fewer_cells_than_ranks_with_all_outputs():
    changes = sets("mesh.cells=2", "output.plots=true", "boundary.right=reflecting")
    run_tfpe("run", write("well.toml", WELL), *changes, ranks=3)
    assert Path("results/well/solution.png").exists()


def test_converge_in_parallel_prints_the_same_table(cli):
    command = "converge", write("well.toml", WELL), "--refine", "space", "--levels", 3
    assert run_tfpe(*command, ranks=2).stdout == cli(*command).stdout
