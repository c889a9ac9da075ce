"""What we do to the insides of UFL and FFCx is still needed, and harms no other code."""

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.compat import CallOfC, initialise_abs_as_ufl_does

import ufl
from ffcx.codegeneration import lnodes

MESH = tfpe.interval(0, 1, 4)
X = ufl.SpatialCoordinate(MESH)[0]


def test_a_nested_abs_still_needs_its_remedy():
    inner = abs(X)
    assert ufl.classes.Abs.__new__(ufl.classes.Abs, inner) is inner
    initialise_abs_as_ufl_does(inner, inner)
    assert inner.ufl_operands[0] is inner


def test_the_remedy_changes_nothing_else():
    assert abs(abs(X)).ufl_operands == abs(X).ufl_operands == (X,)
    assert tfpe.Problem(MESH, alpha=1, source=abs(abs(X))).alpha == 1


def test_ffcx_calls_our_c_function_for_our_node_alone():
    a = lnodes.Symbol("a", lnodes.DataType.SCALAR)
    assert lnodes.ufl_to_lnodes(CallOfC(X, X), a, a).function == "tfpe_special"
    assert lnodes.ufl_to_lnodes(ufl.atan2(X, X), a, a).function != "tfpe_special"
