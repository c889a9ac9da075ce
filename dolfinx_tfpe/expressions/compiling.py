"""Compiles forms and expressions, without baking numbers into them."""

import functools
import zlib
from pathlib import Path
from typing import Any

import dolfinx
import ufl
from dolfinx import fem
from ffcx.codegeneration import lnodes
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from ..arrays import Floats
from .form_cache import through_cache
from .special import Special
from .symbols import Expr, Parameter

_HEADER = Path(__file__).with_name("special.h")


def compile_form(mesh: dolfinx.mesh.Mesh, form: ufl.Form) -> fem.Form:
    lift = _Lift(mesh)
    lifted = ufl.Form([i.reconstruct(integrand=lift(i.integrand())) for i in form.integrals()])
    return through_cache(mesh.comm, lambda jit: fem.form(lifted, jit_options=jit), lift.flags)


def compile_expression(mesh: dolfinx.mesh.Mesh, e: Expr, points: Floats) -> fem.Expression:
    lift = _Lift(mesh)
    lifted = lift(e)

    def build(jit: dict[str, Any]) -> fem.Expression:
        return fem.Expression(lifted, points, comm=mesh.comm, jit_options=jit)

    return through_cache(mesh.comm, build, lift.flags)


class _CallOfC(classes.Atan2):
    """tfpe_special(x, which) in special.h. UFL's algorithms take it for an atan2."""

    def _ufl_expr_reconstruct_(self, *operands: Expr) -> Expr:
        return _CallOfC(*operands)


lnodes._ufl_call_lookup[_CallOfC] = lambda _, *operands: lnodes.MathFunction(
    "tfpe_special", operands
)


@functools.cache
def _header_flags() -> list[str]:
    """The checksum keeps what was compiled with another header out of use."""
    return ["-include", str(_HEADER), f"-DTFPE_HEADER={zlib.crc32(_HEADER.read_bytes())}"]


class _Lift:
    """Replaces floats by Parameters, so that other values reuse the compiled code.

    Attributes:
        flags: What the C compiler needs for the special functions that it has met.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self._mesh = mesh
        self.flags: list[str] = []

    def __call__(self, e: Expr) -> Expr:
        if any(isinstance(node, Special) for node in unique_pre_traversal(e)):
            e = expand_derivatives(e)
        return self._lifted(e, {})

    def _lifted(self, e: Expr, done: dict[int, Expr]) -> Expr:
        if id(e) not in done:
            done[id(e)] = self._replacement(e, done)
        return done[id(e)]

    def _replacement(self, e: Expr, done: dict[int, Expr]) -> Expr:
        if isinstance(e, classes.FloatValue):
            return Parameter(self._mesh, float(e))
        if e._ufl_is_terminal_:
            return e
        old = e.ufl_operands
        if isinstance(e, classes.BesselFunction):
            return e._ufl_expr_reconstruct_(old[0], self._lifted(old[1], done))
        new = [self._lifted(operand, done) for operand in old]
        if isinstance(e, Special):
            self.flags = _header_flags()
            # The odd shape gives the form another signature than one with a true atan2.
            return _CallOfC(new[0], Parameter(self._mesh, [[[e.function.which()]]])[0, 0, 0])
        return e if all(a is b for a, b in zip(new, old)) else e._ufl_expr_reconstruct_(*new)
