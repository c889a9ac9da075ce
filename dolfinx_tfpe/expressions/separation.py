"""Splits a UFL form into Σ a(t)·b(x), so that each b is assembled only once."""

from collections import defaultdict
from collections.abc import Callable, Iterable

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives

from .symbols import Clock, Expr, terminals, user_inputs
from .time_functions import is_factor

ONE = ufl.as_ufl(1)
# With more terms than this, assembling at each time is taken to be cheaper.
MAX_TERMS = 24

Split = dict[Expr | None, Expr]
"""Maps a to b. What does not split, such as sin(x − t), is under None and still holds t."""

_LINEAR_IN_FIRST_OPERAND = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Restricted,
    classes.Conj,
    classes.Real,
)


def separate(form: ufl.Form, inputs_vary: bool) -> dict[tuple[Expr | None, int | None], ufl.Form]:
    """The parts of a form, by their factor a(t) and by the boundary that they live on, if any.

    With `inputs_vary`, the user's Constants and Functions count as unknown functions of time.
    """
    splitter = _Splitter(inputs_vary)
    parts = defaultdict(list)
    for integral in expand_derivatives(form).integrals():
        where = integral.subdomain_id()
        on_boundary = integral.integral_type() == "exterior_facet" and isinstance(where, int)
        for a, b in splitter.split(integral.integrand()).items():
            parts[a, where if on_boundary else None].append(integral.reconstruct(integrand=b))
    return {key: ufl.Form(integrals) for key, integrals in parts.items()}


def split(e: Expr) -> Split:
    """The same for one expression."""
    return _Splitter(False).split(expand_derivatives(e))


def _collect(pairs: Iterable[tuple[Expr | None, Expr]]) -> Split:
    terms: Split = {}
    for a, b in pairs:
        if not isinstance(b, classes.Zero):
            terms[a] = terms[a] + b if a in terms else b
    return terms


def _zero_like(e: Expr) -> Expr:
    return classes.Zero(e.ufl_shape, e.ufl_free_indices, e.ufl_index_dimensions)


def _times(factor: Expr | None, e: Expr) -> Expr:
    return e if factor is None else classes.Product(factor, e)


def _product(left: Split, right: Split) -> Split:
    return _collect(
        (None, classes.Product(_times(a, b), _times(c, d)))
        if a is None or c is None
        else (a * c, classes.Product(b, d))
        for a, b in left.items()
        for c, d in right.items()
    )


class _Splitter:
    """Splits an expression into its `Split`, by recursion over sums and products."""

    def __init__(self, inputs_vary: bool) -> None:
        self._inputs_vary = inputs_vary
        self._known: dict[Expr, Split] = {}

    def split(self, e: Expr) -> Split:
        if e not in self._known:
            terms = self._by_kind(e)
            self._known[e] = terms if terms is not None and len(terms) <= MAX_TERMS else {None: e}
        return self._known[e]

    def _is_fixed(self, e: Expr) -> bool:
        return not terminals(e, Clock) and not (self._inputs_vary and user_inputs(e))

    def _is_factor(self, e: Expr) -> bool:
        return is_factor(e) and not (self._inputs_vary and user_inputs(e))

    def _by_kind(self, e: Expr) -> Split | None:
        if self._is_fixed(e):
            return _collect([(ONE, e)])
        if self._is_factor(e):
            return {e: ONE}
        operands = e.ufl_operands
        if isinstance(e, classes.Sum):
            return _collect(term for part in operands for term in self.split(part).items())
        if isinstance(e, classes.Product):
            return _product(*map(self.split, operands))
        if isinstance(e, classes.Division):
            return _product(self.split(operands[0]), self._power(operands[1], -1))
        if isinstance(e, classes.Power) and isinstance(operands[1], classes.IntValue):
            return self._power(operands[0], int(operands[1]))
        if isinstance(e, _LINEAR_IN_FIRST_OPERAND):
            return self._linear(operands[:1], lambda b: e._ufl_expr_reconstruct_(b, *operands[1:]))
        if isinstance(e, classes.ListTensor):
            return self._linear(operands, classes.ListTensor)
        if isinstance(e, classes.Conditional):
            return self._conditional(*operands)
        if isinstance(e, classes.MaxValue) and isinstance(operands[1], classes.Zero):
            return self._positive_part(operands[0])
        return None

    def _linear(self, operands: tuple[Expr, ...], build: Callable[..., Expr]) -> Split:
        splits = [self.split(operand) for operand in operands]
        return _collect(
            (a, build(*[terms.get(a, _zero_like(part)) for terms, part in zip(splits, operands)]))
            for a in dict.fromkeys(a for terms in splits for a in terms)
        )

    def _power(self, base: Expr, exponent: int) -> Split:
        terms = self.split(base)
        for a, b in terms.items():
            if len(terms) == 1 and a is not None:
                return {1 / a: 1 / b} if exponent == -1 else {a**exponent: b**exponent}
        return {None: 1 / base if exponent == -1 else base**exponent}

    def _positive_part(self, e: Expr) -> Split | None:
        """max(a b, 0) = a⁺ b⁺ + a⁻ b⁻, which is what leaves by an outlet."""
        terms = self.split(e)
        if len(terms) != 1:
            return None
        ((a, b),) = terms.items()
        if a is None:
            return None
        return {ufl.max_value(sign * a, 0): ufl.max_value(sign * b, 0) for sign in (1, -1)}

    def _conditional(self, condition: Expr, if_true: Expr, if_false: Expr) -> Split | None:
        if self._is_fixed(condition):
            return self._linear((if_true, if_false), lambda *b: ufl.conditional(condition, *b))
        true, false = self.split(if_true), self.split(if_false)
        if not self._is_factor(condition) or None in true or None in false:
            return None
        return _collect(
            [(ufl.conditional(condition, a, 0), b) for a, b in true.items()]
            + [(ufl.conditional(condition, 0, a), b) for a, b in false.items()]
        )
