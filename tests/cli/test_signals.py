"""Signals and closed pipes outside the time loop."""

import os
import signal
import subprocess

from dolfinx_tfpe.signals import StopRequest

import pytest

from support import ENVIRONMENT, WELL, python, run, summary, write


def signalled_in_set_up(number, *arguments, ranks=1):
    script = f"""
    import os
    from dolfinx_tfpe.cli import main
    from dolfinx_tfpe.problem_file.reader import ProblemFile

    ProblemFile.problem = lambda *arguments, **options: os.kill(os.getpid(), {int(number)})
    main()
    """
    return run(python(write("script.py", script), *arguments, ranks=ranks), status=128 + number)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "number", "ranks"),
    [("run", signal.SIGTERM, 1), ("converge", signal.SIGTERM, 2), ("run", signal.SIGUSR1, 1)],
)
def test_a_signal_in_set_up_gives_one_line(command, number, ranks):
    done = signalled_in_set_up(number, command, write("well.toml", WELL), ranks=ranks)
    assert done.stderr.count(f"stopped by {number.name}") == 1
    assert "PETSC" not in done.stderr
    assert "Traceback" not in done.stderr


def test_a_script_keeps_pythons_handling_of_signals():
    script = "import os, dolfinx_tfpe; os.kill(os.getpid(), 13); os.kill(os.getpid(), 15)"
    assert "PETSC" not in run(python("-c", script), status=-signal.SIGTERM).stderr


@pytest.mark.slow
@pytest.mark.parametrize(("command", "status"), [("run", 0), ("converge", 141)])
def test_a_reader_that_has_gone(command, status):
    reading, writing = os.pipe()
    os.close(reading)
    arguments = python("-m", "dolfinx_tfpe", command, write("well.toml", WELL))
    done = subprocess.run(arguments, stdout=writing, stderr=subprocess.PIPE, env=ENVIRONMENT)
    os.close(writing)
    assert (done.returncode, done.stderr) == (status, b"")
    assert command != "run" or summary("results/well")["status"] == "done"


def test_requests_within_each_other_hear_the_same_signal():
    with StopRequest() as outer:
        with StopRequest() as first:
            signal.raise_signal(signal.SIGUSR1)
        with StopRequest() as second:
            assert outer.signal == first.signal == second.signal == signal.SIGUSR1
