"""Gets past entries of the form cache that are unfinished or damaged, and deletes none.

FFCx claims an entry by making NAME.c, and marks it finished by NAME.c.cached. A job that is still
compiling looks just like one that was killed. So whatever cannot be loaded is compiled again in a
private folder, and takes the entry's place only if nobody can be at work on that.
"""

import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import dolfinx

from ..errors import SolverError
from ..parallel import Comm

# No compiler is still at work on an entry after this long.
ABANDONED_SECONDS = 900

_Compiled = TypeVar("_Compiled")


def through_cache(
    comm: Comm, build: Callable[[dict[str, Any]], _Compiled], flags: list[str]
) -> _Compiled:
    """`build` takes DOLFINx's `jit_options`. `flags` are for the C compiler."""
    defaults = dolfinx.jit.get_options()
    cache = Path(defaults["cache_dir"])
    options = {
        "cffi_extra_compile_args": [*defaults["cffi_extra_compile_args"], *flags],
        # Compiling is quicker than waiting. But where nodes have caches of their own, the other
        # ranks wait for one among them.
        "timeout": 1 if comm.rank == 0 else ABANDONED_SECONDS,
    }
    compiled, failure = _attempt(comm, build, options)
    if failure:
        private = Path(comm.bcast(_private_folder(cache) if comm.rank == 0 else None))
        try:
            compiled, failure = _attempt(comm, build, {**options, "cache_dir": private})
            if comm.rank == 0 and not failure:
                _repair(cache, private)
        finally:
            shutil.rmtree(private, ignore_errors=True)
    if compiled is None or failure:
        raise SolverError(
            f"a form could not be compiled ({failure}). That takes a C compiler, Python's "
            f"headers and a writable cache: check {cache}, or set XDG_CACHE_HOME."
        )
    return compiled


def _attempt(
    comm: Comm, build: Callable[[dict[str, Any]], _Compiled], options: dict[str, Any]
) -> tuple[_Compiled | None, str]:
    """The result, and the first failure on any rank."""
    compiled, failure = None, ""
    try:
        compiled = build(options)
    except Exception as error:
        failure = f"{type(error).__name__}: {error}"
    return compiled, next(filter(None, comm.allgather(failure)), "")


def _private_folder(cache: Path) -> str:
    """Within the cache, which the ranks share, and from which a rename is atomic."""
    try:
        return tempfile.mkdtemp(prefix="tfpe-", dir=cache)
    except OSError:
        return str(cache / "tfpe-unwritable")


def _repair(cache: Path, private: Path) -> None:
    for mark in private.glob("*.c.cached"):
        name = mark.name.partition(".")[0]
        claim = cache / f"{name}.c"
        with suppress(OSError):
            is_left = not claim.exists() or time.time() - claim.stat().st_mtime > ABANDONED_SECONDS
            if is_left or (cache / mark.name).exists():
                for file in (*private.glob(f"{name}.*so"), private / claim.name, mark):
                    file.replace(cache / file.name)
