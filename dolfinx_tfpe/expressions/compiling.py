"""Compiles forms and expressions, without baking numbers or tables into them."""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from ..arrays import Floats
from ..compat import CallOfC
from .form_cache import through_cache
from .operations import Operation, Special
from .symbols import Expr, Parameter, nodes

_HEADER = Path(__file__).with_name("special.h")
# Derivatives of these are expanded before they are rewritten. FFCx could not differentiate a call
# of C, and would make new whole numbers in the branches of a choice.
_EXPANDED_FIRST = (Special, classes.Conditional, classes.MinValue, classes.MaxValue)


def compile_form(mesh: dolfinx.mesh.Mesh, form: ufl.Form) -> fem.Form:
    rewrite = _Rewriter(mesh)
    form = ufl.Form([i.reconstruct(integrand=rewrite(i.integrand())) for i in form.integrals()])
    return rewrite.compile(lambda jit: fem.form(form, jit_options=jit))


def compile_expression(mesh: dolfinx.mesh.Mesh, e: Expr, points: Floats) -> fem.Expression:
    rewrite = _Rewriter(mesh)
    e = rewrite(e)
    return rewrite.compile(lambda jit: fem.Expression(e, points, comm=mesh.comm, jit_options=jit))


@functools.cache
def _header_flags() -> list[str]:
    """The C compiler's flags. The checksum keeps code compiled with another header out of use."""
    return ["-include", str(_HEADER), f"-DTFPE_HEADER={zlib.crc32(_HEADER.read_bytes())}"]


class _Rewriter:
    """Prepares expressions for FFCx.

    Floats become Parameters, so that other values reuse the compiled code. Whole numbers become
    floats, since FFCx would compute with them as C integers, for which 1/2 is 0. Operations that
    UFL lacks become calls of special.h.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self._mesh = mesh
        self._operations: list[Operation] = []
        self._done: dict[int, tuple[Expr, Expr]] = {}

    def __call__(self, e: Expr) -> Expr:
        return self._rewritten(expand_derivatives(e) if nodes(e, _EXPANDED_FIRST) else e)

    def compile(self, build: Callable[[dict[str, Any]], Any]) -> Any:
        flags = _header_flags() if self._operations else []
        compiled = through_cache(self._mesh.comm, build, flags)
        # The code reads tables at their addresses, so they must live as long as it does.
        compiled.operations = self._operations
        return compiled

    def _rewritten(self, e: Expr) -> Expr:
        # By identity: two numbers that happen to be equal must stay two Parameters.
        if id(e) not in self._done:
            self._done[id(e)] = e, self._replacement(e)
        return self._done[id(e)][1]

    def _replacement(self, e: Expr) -> Expr:
        if isinstance(e, classes.FloatValue):
            return Parameter(self._mesh, float(e))
        if isinstance(e, classes.IntValue):
            return ufl.as_ufl(float(e))
        if isinstance(e, classes.Identity):
            return ufl.as_matrix(np.eye(e.ufl_shape[0]).tolist())
        if isinstance(e, Special):
            self._operations.append(e.operation)
            return self._rewritten(e.operation.in_c(*e.arguments))
        old = e.ufl_operands
        if isinstance(e, CallOfC):
            # The odd shape gives the form another signature than one with a true atan2.
            which = Parameter(self._mesh, [[[float(old[1])]]])[0, 0, 0]
            return CallOfC(self._rewritten(old[0]), which)
        new = [self._rewritten(operand) for operand in old]
        if isinstance(e, classes.BesselFunction):
            new[0] = old[0]
        elif isinstance(e, classes.Power) and isinstance(old[1], classes.IntValue):
            new[1] = old[1]
        return e if all(a is b for a, b in zip(new, old)) else e._ufl_expr_reconstruct_(*new)
