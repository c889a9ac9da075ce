from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.meshes import capacity
from mpi4py import MPI

import pytest

from support import WELL, python, run, write


@pytest.mark.parametrize(
    ("own", "limits"),
    [
        ("0::/job/step", {"job/memory.max": "300000000", "job/step/memory.max": "max"}),
        ("0::/", {"memory.max": "300000000"}),
        ("5:cpu:/a\n4:memory:/docker/a", {"memory/memory.limit_in_bytes": "300000000"}),
    ],
    ids=["batch job", "container", "cgroup 1"],
)
def test_a_limit_on_the_job_counts(monkeypatch, own, limits):
    for name, limit in limits.items():
        Path("groups", name).parent.mkdir(parents=True, exist_ok=True)
        write(f"groups/{name}", limit)
    monkeypatch.setattr(capacity, "CGROUPS", Path("groups"))
    monkeypatch.setattr(capacity, "OWN_CGROUPS", write("own", own))
    with pytest.raises(tfpe.InputError, match=r"this job may use 0\.3 GB"):
        tfpe.box([0, 0], [1, 1], 1000)


def test_the_stages_count_towards_the_largest_index(monkeypatch):
    monkeypatch.setattr(capacity, "available_memory", lambda comm: 1e30)
    monkeypatch.setattr(capacity, "LARGEST_INDEX", 2**31 - 1)
    capacity.check_size(MPI.COMM_SELF, 1e9, "stages", stages=2)
    with pytest.raises(tfpe.InputError, match="each of 3 stages are too many for 32-bit"):
        capacity.check_size(MPI.COMM_SELF, 1e9, "stages", stages=3)


@pytest.mark.slow
def test_a_limit_that_one_rank_meets_ends_all_with_one_message():
    script = """
    from dolfinx_tfpe.cli import main
    from dolfinx_tfpe.meshes import capacity
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 1:
        capacity._cgroups = lambda: [("job", 10_000)]
    main()
    """
    done = run(python(write("script.py", script), "run", write("a.toml", WELL), ranks=2), status=2)
    assert done.stderr.count("GB of memory") == 1
