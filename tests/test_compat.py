"""What we do to the insides of UFL and FFCx is still needed, and harms no other code."""

import dolfinx_tfpe as tfpe
from dolfinx_tfpe.compat import CallOfC, nested_abs
from dolfinx_tfpe.expressions.symbols import contains_itself

import pytest
import ufl
from ffcx.codegeneration import lnodes

MESH = tfpe.interval(0, 1, 4)
X = ufl.SpatialCoordinate(MESH)[0]


def test_ufl_is_as_we_found_it():
    tfpe.Problem(MESH, alpha=1, source=lambda x: abs(abs(x[0])))
    assert ufl.classes.Abs.__init__.__module__ == "ufl.algebra"


def test_a_nested_abs_still_needs_its_remedy():
    assert contains_itself(abs(abs(X)))
    with nested_abs():
        assert abs(abs(X)).ufl_operands == (X,)


def test_an_expression_that_ufl_has_spoilt_is_refused():
    with pytest.raises(tfpe.InputError, match=r"source: .*abs\(abs"):
        tfpe.Problem(MESH, alpha=1, source=abs(abs(X)))


def test_ffcx_calls_our_c_function_for_our_node_alone():
    a = lnodes.Symbol("a", lnodes.DataType.SCALAR)
    assert lnodes.ufl_to_lnodes(CallOfC(X, X), a, a).function == "tfpe_special"
    assert lnodes.ufl_to_lnodes(ufl.atan2(X, X), a, a).function != "tfpe_special"
