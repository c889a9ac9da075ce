"""The ensemble: failures, recalled cases, signals, ranks and shared set-up."""

import signal

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.running.ensemble import Ensemble
from mpi4py import MPI

import pytest

from support import decaying_mode, python, run, write


def test_failures_are_outcomes_and_recalled_cases_are_not_run():
    with Ensemble(MPI.COMM_SELF) as ensemble:
        one, failure, recalled = ensemble.map(lambda n: 1 / n, [1, 0, 2], {2: "known"}.get)
    assert (one, recalled, ensemble.count, ensemble.failures) == (1, "known", 2, [failure])
    assert isinstance(failure, tfpe.SolverError) and "ZeroDivisionError" in str(failure)


@pytest.mark.slow
def test_a_signal_ends_the_current_run_and_keeps_the_others():
    def work(number):
        if number == 1:
            signal.raise_signal(signal.SIGUSR1)
        return tfpe.solve(decaying_mode(0.5), 1, steps=4).steps

    with pytest.raises(tfpe.Stopped, match="SIGUSR1") as stop, Ensemble(MPI.COMM_SELF) as ensemble:
        ensemble.map(work, range(3))
    done, cut_short, not_begun = stop.value.outcomes
    assert (done, type(cut_short), not_begun) == (4, tfpe.Stopped, None)


@pytest.mark.slow
def test_ranks_share_the_cases_and_stop_together():
    script = """
    import signal
    import dolfinx_tfpe as tfpe, pytest
    from dolfinx_tfpe.running.ensemble import Ensemble
    from mpi4py import MPI

    with Ensemble(MPI.COMM_WORLD, is_spread=True) as ensemble:
        assert ensemble.map(lambda case: MPI.COMM_WORLD.rank, range(3)) == [0, 1, 0]
        with pytest.raises(tfpe.Stopped) as stop:
            ensemble.map(lambda n: n == 1 and signal.raise_signal(signal.SIGUSR1) or n, range(4))
    assert stop.value.outcomes == [0, 1, 2, None]
    """
    run(python(write("script.py", script), ranks=2))
