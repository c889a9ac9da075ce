import errno
import fcntl
import os
import shutil
import stat
from pathlib import Path

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.files.folder import locked
from mpi4py import MPI

import pytest

from support import MESHES, WELL, python, run, sets, write


def like_nfs(file, operation, real=fcntl.flock):
    is_writable = fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY
    if not (is_writable and stat.S_ISREG(os.fstat(file.fileno()).st_mode)):
        raise OSError(errno.EBADF, "Bad file descriptor")
    real(file, operation)


def without_locks(file, operation):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.mark.parametrize("flock", [like_nfs, without_locks])
def test_a_second_run_is_kept_out_and_a_dead_one_is_not_in_the_way(monkeypatch, flock):
    monkeypatch.setattr(fcntl, "flock", flock)
    folder = Path("out")
    with locked(folder, MPI.COMM_SELF):
        left = (folder / ".lock").read_text()
        with pytest.raises(tfpe.InputError, match="another run"), locked(folder, MPI.COMM_SELF):
            pass
    write("out/.lock", f"{left}0000000")
    with locked(folder, MPI.COMM_SELF):
        pass
    assert not any(folder.iterdir())


@pytest.mark.slow
def test_a_folder_that_the_ranks_do_not_share_is_refused_at_the_start():
    script = """
    import os
    from dolfinx_tfpe.cli import main
    from mpi4py import MPI

    os.makedirs(f"node{MPI.COMM_WORLD.rank}/out")
    os.chdir(f"node{MPI.COMM_WORLD.rank}")
    main()
    """
    arguments = "run", write("well.toml", WELL).resolve(), "--out", "out"
    done = run(python(write("script.py", script), *arguments, ranks=2), status=2)
    assert done.stderr.count("is not shared by all ranks: rank 1") == 1
    assert not list(Path().glob("node*/out/*"))


@pytest.mark.slow
def test_overwriting_spares_the_mesh_that_the_run_starts_from(cli):
    Path("out").mkdir()
    shutil.copy(MESHES / "bare_41.msh", "out/refined.msh")
    write("a.toml", "equation = { alpha = 1, initial = 0 }\ntime = { end = 1, steps = 1 }")
    changes = sets("mesh.file=out/refined.msh", "output.plots=false")
    assert cli("run", "a.toml", "--out", "out", "--overwrite", *changes).returncode == 0
    assert Path("out/refined.msh").exists()
