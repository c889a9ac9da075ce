"""load(): the results in a folder, without the problem that made them."""

import os
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..errors import AccuracyWarning, InputError
from ..storage.folder import Folder
from ..storage.run_folder import OBSERVABLES, SUMMARY, RunFolder
from ..storage.vtk import INDEX
from .inference.result_files import read_result
from .sweeping.cases import TABLE
from .sweeping.result import read_sweep

# The warning names so many of the things that are missing.
MOST_LISTED = 5


def load(folder: str | os.PathLike[str]) -> Any:
    """Open the folder of a run, a fit or a sweep, from any release. No code in it is run.

    Under MPI, each rank that calls it reads the whole, and none waits for another.

    Returns:
        A `Result`, a `FitResult` or a `SweepResult`. If the folder is damaged or unfinished, it
        has what could be read. Its `missing` then lists the rest, and so does a warning. Of
        several kinds in one folder, the one that was written last is taken.
    """
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"must be a path, not {type(folder).__name__}", "folder")
    path = Path(folder).expanduser()
    if not path.is_dir():
        fault = "is a file. Give the folder of the results" if path.exists() else "does not exist"
        raise InputError(f"{path} {fault}", "folder")
    files = {
        "run": [path / name for name in (SUMMARY, OBSERVABLES, INDEX, "checkpoint")],
        "fit": [path / "fit.json", path / "fit.csv"],
        "sweep": [path / TABLE, *path.glob(f"*=*/{SUMMARY}")],
    }
    written = {k: p.stat().st_mtime for k in files for p in reversed(files[k]) if p.exists()}
    if not written:
        raise InputError(f"{path} holds no results of a run, a fit or a sweep", "folder")
    kind = max(written, key=written.__getitem__)
    result = _read(kind, path)
    if others := [f"a {other}" for other in written if other != kind]:
        _warn(f"{path} also holds {' and '.join(others)}. This is the {kind}, which is the newest")
    if result.missing:
        more = ["…"] * (len(result.missing) > MOST_LISTED)
        _warn(f"{path} is not whole: {'; '.join(result.missing[:MOST_LISTED] + more)}")
    return result


def _read(kind: str, path: Path) -> Any:
    if kind == "run":
        return RunFolder(path, MPI.COMM_SELF).read_result()
    read = read_sweep if kind == "sweep" else read_result
    return read(Folder(path, MPI.COMM_SELF))


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=3)
