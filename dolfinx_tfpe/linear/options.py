"""PETSc's global database of options, used without leaving anything in it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ..compat import was_option_read

PREFIX = "tfpe_"
Options = Mapping[str, Any]


@contextmanager
def petsc_options(prefix: str, options: Options, read: set[str]) -> Iterator[None]:
    """Lend options to the database, and add those that PETSc reads meanwhile to `read`.

    What is there already, the user put there, and it wins.
    """
    database = PETSc.Options(prefix)
    lent = [key for key in options if not database.hasName(key)]
    read.update(options.keys() - set(lent))
    for key in lent:
        database[key] = options[key]
    try:
        yield
    finally:
        for key in lent:
            if was_option_read(prefix + key):
                read.add(key)
            del database[key]
