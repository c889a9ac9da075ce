"""The rule that a form is compiled with: smaller for polynomials, and off the faces for jumps."""

import math

import ufl
from dolfinx import fem
from ufl import classes

from ..expressions.compiling import compile_form
from ..expressions.symbols import Expr
from ..meshes.cell_map import interior_degree
from ..model.data import Data
from ..model.switches import switches_in

_PRODUCTS = classes.Product, classes.Dot, classes.Inner, classes.Outer
_LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Restricted,
    classes.Conj,
    classes.Real,
)
_UNIFORM = (
    classes.ConstantValue,
    classes.Constant,
    classes.MultiIndex,
    classes.FacetNormal,
    classes.CellNormal,
    classes.CellDiameter,
    classes.CellVolume,
    classes.Jacobian,
    classes.JacobianInverse,
)


def compiled_with_rules(data: Data, form: ufl.Form) -> fem.Form:
    integrals = [_off_the_faces(data, integral) for integral in with_exact_rules(form).integrals()]
    return compile_form(data.mesh, ufl.Form(integrals))


def _off_the_faces(data: Data, integral: ufl.Integral) -> ufl.Integral:
    if integral.integral_type() != "cell" or set(integral.metadata()) != {"quadrature_degree"}:
        return integral
    degree = integral.metadata()["quadrature_degree"]
    inside = interior_degree(data.mesh.basix_cell(), degree)
    if inside == degree or not (data.follows_jumps and switches_in(integral.integrand())):
        return integral
    return integral.reconstruct(metadata={"quadrature_degree": inside})


def with_exact_rules(form: ufl.Form) -> ufl.Form:
    """The same form, with the rule of its highest degree if that is smaller than the given one.

    All integrals keep one rule, so that they share one loop and the data's values in it.
    """
    integrals = form.integrals()
    if not all(map(_has_plain_rule, integrals)):
        return form
    degree = max((_degree(integral.integrand(), {}) for integral in integrals), default=math.inf)
    if any(degree >= integral.metadata()["quadrature_degree"] for integral in integrals):
        return form
    rule = {"quadrature_degree": max(degree, 1)}
    return ufl.Form([integral.reconstruct(metadata=rule) for integral in integrals])


def _has_plain_rule(integral: ufl.Integral) -> bool:
    is_affine = integral.ufl_domain().is_piecewise_linear_simplex_domain()
    return is_affine and set(integral.metadata()) == {"quadrature_degree"}


def _degree(e: Expr, known: dict[int, float]) -> float:
    """As a polynomial on an affine cell. Unlike UFL's estimate, infinite if it may be none."""
    if id(e) not in known:
        known[id(e)] = _combined(e, [_degree(operand, known) for operand in e.ufl_operands])
    return known[id(e)]


def _combined(e: Expr, degrees: list[float]) -> float:
    if isinstance(e, classes.FormArgument):
        degree = e.ufl_element().embedded_superdegree
        return math.inf if degree is None else degree
    if not degrees:
        return 0 if isinstance(e, _UNIFORM) else 1 if type(e) is ufl.SpatialCoordinate else math.inf
    if max(degrees) == 0:
        return 0
    if isinstance(e, _LINEAR):
        return max(degrees)
    if isinstance(e, _PRODUCTS):
        return sum(degrees)
    if isinstance(e, classes.Grad):
        return degrees[0] - 1
    if isinstance(e, classes.Division) and degrees[1] == 0:
        return degrees[0]
    if isinstance(e, classes.Conditional) and degrees[0] == 0:
        return max(degrees)
    if isinstance(e, classes.Power) and isinstance(power := e.ufl_operands[1], classes.IntValue):
        return degrees[0] * int(power) if int(power) > 0 else math.inf
    return math.inf
