"""PETSc's global database of options, used without leaving anything in it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ..compat import was_option_read
from ..errors import InputError

PREFIX = "tfpe_"
Options = Mapping[str, Any]
# With any prefix, these make PETSc change the matrix or the vectors, which the run still needs.
IN_PLACE = ("ksp_diagonal_scale", "pc_factor_in_place", "ksp_constant_null_space")
OFF = ("false", "no", "off", "0")


def safeguards(chosen: Options) -> Options:
    """The options that make PETSc undo what the user's do to the system. The rest are refused."""
    switched_on = [key for key, value in chosen.items() if str(value).lower() not in OFF]
    for key in switched_on:
        if key.endswith(IN_PLACE) and key != "ksp_diagonal_scale":
            reason = "makes PETSc change the matrix or the vectors in place, and so the answer"
            raise InputError(f"{key} {reason}: leave it out", "petsc_options")
    if chosen.get("stage_pc_type") == "eisenstat":
        reason = "transforms the whole system, so it cannot serve one stage: set it as pc_type"
        raise InputError(f"eisenstat {reason}", "petsc_options")
    return {"ksp_diagonal_scale_fix": True} if "ksp_diagonal_scale" in switched_on else {}


@contextmanager
def petsc_options(prefix: str, options: Options, read: set[str]) -> Iterator[None]:
    """Lend options to the database, and add those that PETSc reads meanwhile to `read`.

    An option that the user has already put in the database wins.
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
