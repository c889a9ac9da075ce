import errno
import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import dolfinx_tfpe as tfpe

import numpy as np
import pytest
import ufl

from support import (
    ENVIRONMENT,
    MESHES,
    TESTS,
    WELL,
    assert_same_columns,
    decaying_mode,
    observables,
    python,
    read_columns,
    run_tfpe,
    sets,
    summary,
    write,
)

RUN = "run", "well.toml", "--out", "out"
# Uniform steps, so that the first half of this grid is that of half the steps to half the time.
UNIFORM = sets("time.grading=1")
FIRST_HALF = *UNIFORM, *sets("time.end=1", "time.steps=20")


@pytest.fixture(autouse=True)
def _problem_file(_in_a_folder_of_its_own):
    write("well.toml", WELL)


def assert_matches_an_unbroken_run(cli, *changes):
    assert cli("run", "well.toml", "--out", "whole", *changes).returncode == 0
    assert_same_columns(observables("out"), observables("whole"))
    assert Path("out/solution.pvd").read_text() == Path("whole/solution.pvd").read_text()
    assert_same_columns(read_columns("out/profiles.csv"), read_columns("whole/profiles.csv"))


@pytest.mark.parametrize("change", ["time.stages=1", "time.stages=3", "time.history=direct"])
def test_going_on_to_a_later_end(cli, change):
    assert cli(*RUN, *FIRST_HALF, *sets(change)).returncode == 0
    assert cli(*RUN, *UNIFORM, *sets(change), "--resume").returncode == 0
    assert_matches_an_unbroken_run(cli, *UNIFORM, *sets(change))


@pytest.mark.slow
def test_resuming_a_finished_run_changes_nothing(cli):
    assert cli(*RUN).returncode == cli(*RUN, "--resume", *sets("output.plots=true")).returncode == 0
    assert Path("out/solution.png").exists()
    assert_matches_an_unbroken_run(cli)


@pytest.mark.slow
def test_adaptive_steps_from_python_to_a_far_later_end():
    problem, options = decaying_mode(0.4), {"times": [0.01]}
    for step in tfpe.evolve(problem, end=1, output=tfpe.Output("out", plots=False), **options):
        if step.t > 0.1:
            break
    output = tfpe.Output("out", plots=False, resume=True)
    result = tfpe.solve(problem, end=1e9, output=output, **options)
    seen = result.observables
    assert step.t in seen["t"]
    assert np.all(np.diff(seen["t"]) > 0)
    assert np.all(seen["error_l2"] < 1e-6 * seen["mass"])
    assert list(result.fields) == [0.01]


@pytest.mark.slow
def test_resuming_on_other_numbers_of_ranks(cli):
    text = f"""
    [equation]
    alpha = 0.6
    force = ["sin(t)", "-y"]
    initial = {{ random = 5 }}
    [mesh]
    file = "{MESHES / "disc_41.msh"}"
    degree = 4
    [boundary]
    rim = {{ robin = 1 }}
    [time]
    grading = 1
    [output]
    plots = false
    """
    command = "run", write("disc.toml", text), "--out"
    for ranks, steps in (2, 17), (3, 20), (1, 24):
        until = sets(f"time.steps={steps}", f"time.end={steps}/16")
        run_tfpe(*command, "out", *until, *["--resume"][: steps > 17], ranks=ranks)
    assert cli(*command, "whole", *until).returncode == 0
    assert_same_columns(observables("out"), observables("whole"))


def start(*arguments, ranks=1):
    command = python("-m", "dolfinx_tfpe", *RUN, *arguments, ranks=ranks)
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=ENVIRONMENT, text=True, **pipes)


def newest_checkpoint():
    folders = Path("out/checkpoint").glob("*[0-9]")
    return max((int(folder.name) for folder in folders), default=0)


def wait_until(process, condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.0002)


@pytest.mark.slow
def test_sigkill_at_many_moments(cli):
    """With a checkpoint at every step, most of these fall inside one."""
    random, steps = np.random.default_rng(7), sets("time.steps=3000")
    for attempt in range(12):
        known = newest_checkpoint()
        flags = ["--resume"][:attempt]
        with start(*steps, *sets("output.checkpoint_seconds=0"), *flags) as process:
            wait_until(process, lambda known=known: newest_checkpoint() > known + 2)
            if attempt % 3:
                time.sleep(random.uniform(0, 0.05))
            else:
                wait_until(process, lambda: any(Path("out/checkpoint").glob("*.partial")))
            process.kill()
    resumed = cli(*RUN, *steps, "--resume")
    assert (resumed.returncode, resumed.stderr) == (0, "")
    assert_matches_an_unbroken_run(cli, *steps)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGTERM, 1), (signal.SIGUSR1, 2)]
)
def test_a_signal_saves_the_run(cli, number, ranks):
    """With several ranks it goes to the launcher, as a user's or a batch system's would."""
    steps = sets("time.steps=2000", "time.stages=1")
    with start(*steps, *sets("output.checkpoint_seconds=1e9"), ranks=ranks) as process:
        wait_until(process, newest_checkpoint)
        process.send_signal(number)
        assert process.stderr.read().count(f"stopped by {number.name}") == 1
    assert process.returncode == 128 + number
    assert summary("out")["status"] == "stopped"
    assert newest_checkpoint() == 2
    assert cli(*RUN, *steps, "--resume").returncode == 0
    assert_matches_an_unbroken_run(cli, *steps)


@pytest.mark.parametrize("failing_write", [30, 31, 32, 33, 34, 35, 36])
def test_a_full_disk_leaves_the_last_checkpoint(cli, monkeypatch, failing_write):
    syncs, real = [], os.fsync

    def fsync(descriptor):
        syncs.append(descriptor)
        if len(syncs) >= failing_write:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        failed = cli(*RUN, *sets("output.checkpoint_seconds=0"))
    assert failed.returncode == 1
    assert "No space left on device. The last checkpoint is intact" in failed.stderr
    assert cli(*RUN, "--resume").returncode == 0
    assert_matches_an_unbroken_run(cli)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("name", ["manifest.json", "state-0.npy", "observables.npy"])
@pytest.mark.parametrize("damage", [flip_a_bit, Path.unlink, lambda path: path.write_bytes(b"")])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(cli, name, damage):
    assert cli(*RUN, *FIRST_HALF, *sets("output.checkpoint_seconds=0")).returncode == 0
    damage(Path(f"out/checkpoint/{newest_checkpoint():06d}/{name}"))
    resumed = cli(*RUN, *UNIFORM, "--resume")
    assert resumed.returncode == 0
    assert name in resumed.stderr
    assert "t = 0.95" in resumed.stderr
    assert_matches_an_unbroken_run(cli, *UNIFORM)


def contents():
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


def assert_refused(cli, words, *changes):
    before, refused = contents(), cli(*RUN, "--resume", *changes)
    assert refused.returncode == 2
    assert words in refused.stderr
    assert contents() == before


def test_with_no_whole_checkpoint_nothing_is_touched(cli):
    assert_refused(cli, "has no checkpoint")
    assert cli(*RUN).returncode == 0
    for path in Path("out/checkpoint").glob("*/state-0.npy"):
        flip_a_bit(path)
    assert_refused(cli, "checksum is wrong")


def test_a_format_from_the_future_is_refused(cli):
    assert cli(*RUN).returncode == 0
    path = Path(f"out/checkpoint/{newest_checkpoint():06d}/manifest.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 99}))
    assert_refused(cli, "format 99")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("equation.alpha=0.7", "alpha was 0.75 and is now 0.7"),
        ("equation.force=-x + 1.001*sin(t)", "equation.force was"),
        ("parameters.sigma=0.6", "parameters.sigma was 0.5"),
        ("equation.source=where(t > 1.9, 1, 0)", "the sources"),
        ("equation.source=where(abs(x + 4 - t) < 1e-9, 1, 0)", "equation.source was not set"),
        ("mesh.upper=5", "the mesh changed"),
        ("mesh.cells=41", "unknowns was 41 and is now 42"),
        ("boundary.right=reflecting", "boundary conditions changed"),
        ("time.stages=2", "stages was 3"),
        ("time.end=1.5", "time.end: is before the checkpoint"),
    ],
)
def test_another_problem_is_refused_with_what_differs(cli, change, words):
    assert cli(*RUN).returncode == 0
    assert_refused(cli, words, *sets(change))


def test_another_spelling_of_the_same_problem_resumes(cli):
    assert cli(*RUN).returncode == 0
    changes = sets("equation.force=[' −x+Sin(t)']", "equation.source=0", "equation.friction='2/2'")
    assert cli(*RUN, "--resume", *changes).returncode == 0


def test_a_script_whose_short_pulse_changed_is_refused():
    def solve(height, **flags):
        problem = tfpe.Problem(
            tfpe.interval(0, 1, 8),
            alpha=0.5,
            source=lambda t: height * ufl.exp(-(((t - 50) / 0.1) ** 2)),
        )
        tfpe.solve(problem, end=100, steps=4, output=tfpe.Output("out", plots=False, **flags))

    solve(1.0)
    with pytest.raises(tfpe.InputError, match="the sources or inflow changed"):
        solve(2.0, resume=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "stored", sorted((TESTS / "stored").glob("format-?")), ids=lambda p: p.name
)
def test_every_released_format_still_resumes(cli, stored):
    """These folders were written on two ranks. They must never be made again."""
    shutil.copytree(stored, "out")
    shutil.copy(stored / "problem.toml", "well.toml")
    longer = sets("time.end=2", "time.steps=40")
    assert cli(*RUN, *longer, "--resume").returncode == 0
    assert_matches_an_unbroken_run(cli, *longer)


def test_a_stored_refinement_still_resumes(cli):
    """Written on two ranks, and never to be made again. A free release has var = 2 ω_{1+α}(t)."""
    shutil.copytree(TESTS / "stored" / "format-2-refined", "out")
    done = cli("run", "out/problem.toml", "--out", "out", "--resume", *sets("time.end=1.2"))
    assert done.returncode == 0 and summary("out")["dofs"] == 61
    assert observables("out")["var_x"][-1] == pytest.approx(2 * tfpe.omega(1.6, 1.2), rel=0.02)
