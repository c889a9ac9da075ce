"""A scalar operation with all that is known of it, and a UFL node for those that UFL lacks."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import ufl
from ufl import classes

from ..compat import CallOfC
from .intervals import Range
from .symbols import Expr

# What may happen within a range, as bits. A change that a few samples cannot follow:
STEEP = np.uint8(1)
# A jump, a kink or a singularity:
BREAK = np.uint8(2)
# A row of a table, or several pixels of a grid:
ROW = np.uint8(4)
# In the order of special.h.
C_FUNCTIONS = ("erfc", "erfcx", "expm1", "log1p", "log2", "log10", "floor")


@dataclass(eq=False)
class Operation:
    """A scalar operation. Call it with numbers, arrays or UFL expressions.

    Attributes:
        node: Its class in UFL, or None if UFL lacks it.
        value: Its values on arrays. True and false are 1 and 0.
        bounds: Its range, from those of its arguments.
        is_steep, breaks: Whether it is so within these ranges. None for what never is.
        derivative: If UFL lacks it: the derivative, or a list of the partial ones.
        compares: Whether it breaks where its two arguments cross.
        is_discrete: Whether its values are whole numbers, which rounding does not blur.
    """

    name: str
    node: Any
    value: Callable[..., Any]
    bounds: Callable[..., Range]
    is_steep: Callable[..., Any] | None = None
    breaks: Callable[..., Any] | None = None
    _: KW_ONLY
    arity: int = 1
    derivative: Callable[..., Any] | None = None
    compares: bool = False
    is_discrete: bool = False

    def __call__(self, *arguments: Any) -> Any:
        if not any(isinstance(a, Expr) for a in arguments):
            with np.errstate(all="ignore"):
                values = self.value(*(np.asarray(a, dtype=float) for a in arguments))
            return values if np.ndim(values) else float(values)
        operands = [a[0] if a.ufl_shape == (1,) else a for a in map(ufl.as_ufl, arguments)]
        if all(isinstance(a, classes.RealValue | classes.Zero) for a in operands):
            return ufl.as_ufl(self(*map(float, operands)))
        if self.node is None:
            return Special(self, operands)
        if self.node is classes.Conditional:
            operands[0] = as_condition(operands[0])
        e = self.node(*operands)
        return ufl.conditional(e, 1, 0) if isinstance(e, classes.Condition) else e

    def roughness(self, *ranges: Range) -> Any:
        """The bits STEEP, BREAK and ROW within these ranges of its arguments."""
        steep = STEEP * self.is_steep(*ranges) if self.is_steep else np.uint8(0)
        return steep | BREAK * self.breaks(*ranges) if self.breaks else steep

    def in_c(self, *arguments: Expr) -> Expr:
        """If UFL lacks it: the same through special.h, for a compiled form."""
        return CallOfC(*arguments, ufl.as_ufl(C_FUNCTIONS.index(self.name)))

    @property
    def signature(self) -> str:
        """Equal for two operations only if they are the same function."""
        return self.name


def as_condition(e: Expr) -> Expr:
    """The UFL condition that e is not zero."""
    if isinstance(e, classes.Conditional) and e == ufl.conditional(e.ufl_operands[0], 1, 0):
        return e.ufl_operands[0]
    return ufl.ne(e, 0)


class Special(classes.MathFunction):
    """An operation that UFL lacks, applied to UFL expressions.

    UFL's algorithms take it for a function of one operand, so several arguments form a vector.
    """

    def __init__(self, operation: Operation, arguments: list[Expr]) -> None:
        super().__init__(operation.name, arguments[0])
        self.operation, self.arguments = operation, arguments
        if len(arguments) > 1:
            self.ufl_operands = (ufl.as_vector(arguments),)

    def derivative(self) -> Any:
        """UFL multiplies the operand's derivative by this."""
        assert self.operation.derivative is not None
        found = self.operation.derivative(*self.arguments)
        return _ChainRule(found) if isinstance(found, list) else ufl.as_ufl(found)

    def evaluate(self, *where: Any) -> float:
        return self.operation(*(float(a.evaluate(*where)) for a in self.arguments))

    def _ufl_expr_reconstruct_(self, a: Expr) -> Expr:
        count = len(self.arguments)
        return self.operation(*([a[i] for i in range(count)] if count > 1 else [a]))

    def _ufl_compute_hash_(self) -> int:
        return hash((self.operation, self.ufl_operands[0]))

    def __repr__(self) -> str:
        return f"Special({self._name!r}, {self.ufl_operands[0]!r})"


@dataclass(frozen=True)
class _ChainRule:
    """Partial derivatives. A product with the derivative of the arguments sums over them."""

    partials: list[Expr]

    def __rmul__(self, changes: Expr) -> Expr:
        terms = [partial * changes[i, ...] for i, partial in enumerate(self.partials)]
        return sum(terms[1:], terms[0])
