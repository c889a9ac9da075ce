"""Printing, once for all ranks."""

import sys
from typing import Any

import click


def world() -> Any:
    return getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)


def is_first_rank() -> bool:
    return world() is None or world().rank == 0


def say(text: str, error: bool = False) -> None:
    if is_first_rank():
        # A name from a user's file must not be able to steer the terminal.
        click.echo("".join(c if c.isprintable() or c == "\n" else "?" for c in text), err=error)
