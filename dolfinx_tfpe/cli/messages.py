"""Printing, once for all ranks."""

import os
import signal
import sys
from pathlib import Path
from typing import Any

import click


def world() -> Any:
    return getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)


def is_first_rank() -> bool:
    return world() is None or world().rank == 0


def say(text: str, error: bool = False, is_result: bool = False) -> None:
    """Print on rank 0. A closed pipe, as after `| head`, ends the work only if `is_result`."""
    if not is_first_rank():
        return
    try:
        # A name from a user's file must not be able to steer the terminal.
        click.echo("".join(c if c.isprintable() or c == "\n" else "?" for c in text), err=error)
    except BrokenPipeError:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), (sys.stderr if error else sys.stdout).fileno())
        if is_result and (world() is None or world().size == 1):
            sys.exit(128 + signal.SIGPIPE)
