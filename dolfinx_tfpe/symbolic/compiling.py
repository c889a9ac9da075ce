"""Compiles forms and expressions, without baking numbers into them."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dolfinx
import ufl
from dolfinx import fem
from ufl import classes

from ..arrays import Floats
from ..errors import SolverError
from .symbols import Expr, Parameter


def compile_form(mesh: dolfinx.mesh.Mesh, form: ufl.Form) -> fem.Form:
    integrals = [i.reconstruct(integrand=_lift(mesh, i.integrand(), {})) for i in form.integrals()]
    return _through_cache(mesh, lambda: fem.form(ufl.Form(integrals)))


def compile_expression(mesh: dolfinx.mesh.Mesh, e: Expr, points: Floats) -> fem.Expression:
    lifted = _lift(mesh, e, {})
    return _through_cache(mesh, lambda: fem.Expression(lifted, points, comm=mesh.comm))


def _lift(mesh: dolfinx.mesh.Mesh, e: Expr, done: dict[int, Expr]) -> Expr:
    """Replace floats by Parameters, so that other values reuse the compiled code."""
    if id(e) not in done:
        if isinstance(e, classes.FloatValue):
            done[id(e)] = Parameter(mesh, float(e))
        elif e._ufl_is_terminal_ or isinstance(e, classes.BesselFunction):
            done[id(e)] = e
        else:
            old = e.ufl_operands
            new = [_lift(mesh, operand, done) for operand in old]
            same = all(a is b for a, b in zip(new, old))
            done[id(e)] = e if same else e._ufl_expr_reconstruct_(*new)
    return done[id(e)]


def _through_cache(mesh: dolfinx.mesh.Mesh, build: Callable[[], Any]) -> Any:
    """A run that was killed while compiling leaves an entry that FFCx waits for in vain."""
    for last_try in (False, True):
        try:
            return build()
        except Exception as error:
            cache = Path(dolfinx.jit.get_options()["cache_dir"])
            reason = mesh.comm.bcast(f"{type(error).__name__}: {error}")
            entry = re.search(r"libffcx_[a-z]+_[0-9a-f]+", reason)
            if last_try or not entry:
                raise SolverError(
                    f"a form could not be compiled ({reason}). That takes a C compiler, Python's "
                    f"headers and a writable cache: remove {cache}, or set XDG_CACHE_HOME."
                ) from error
            if mesh.comm.rank == 0:
                for file in cache.glob(f"{entry[0]}*"):
                    file.unlink(missing_ok=True)
