"""Parses a formula into a tree. Nothing is executed, and no text gets past the tree."""

import re
import unicodedata
from dataclasses import dataclass

from ...errors import InputError

# In characters. It bounds the time to parse and compile.
MAX_LENGTH = 10_000
# Deeper nesting would overflow the recursion of UFL's algorithms.
MAX_DEPTH = 40

_PASTED = str.maketrans(
    {
        **dict.fromkeys("−–—‐‑", "-"),
        **dict.fromkeys("×·⋅∗", "*"),
        **dict.fromkeys("÷⁄∕", "/"),
        **dict.fromkeys("\u200b\ufeff\u2060", ""),
        "≤": "<=",
        "≥": ">=",
        "≠": "!=",
        "√": " sqrt",
    }
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<symbol>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<other>\S))"
)
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True)
class Call:
    """An operator or a function, applied."""

    name: str
    arguments: tuple["Tree", ...]


Tree = Call | float | str


def normalise(text: str) -> str:
    """Plain forms of what is pasted from a paper: − × x² 𝜋."""
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", lambda m: f"^({m[0].translate(_SUPERSCRIPTS)})", text)
    text = re.sub("[¼-¾⅐-⅞]", lambda m: f"({m[0]})", text)
    return unicodedata.normalize("NFKC", text).translate(_PASTED)


def parse(text: str) -> Tree:
    if len(text) > MAX_LENGTH:
        raise InputError(f"is longer than the limit of {MAX_LENGTH:,} characters")
    parser = _Parser(normalise(text))
    tree = parser.comparison(0)
    parser.expect("")
    if _depth(tree) > 2 * MAX_DEPTH:
        raise InputError(f"is nested deeper than the limit of {MAX_DEPTH} levels")
    return tree


def _depth(tree: Tree) -> int:
    level, depth = [tree], 0
    while level := [child for node in level if isinstance(node, Call) for child in node.arguments]:
        depth += 1
    return depth


def _balanced(operator: str, operands: list[Tree]) -> Tree:
    """A long sum must not become a deep tree."""
    if len(operands) == 1:
        return operands[0]
    half = (len(operands) + 1) // 2
    return Call(
        operator, (_balanced(operator, operands[:half]), _balanced(operator, operands[half:]))
    )


class _Parser:
    """A recursive-descent parser, from the loosest operator to the tightest."""

    def __init__(self, text: str) -> None:
        self._tokens = [(m.lastgroup, m[m.lastgroup or 0]) for m in _TOKEN.finditer(text.rstrip())]
        self._tokens.append(("end", ""))
        self._at = 0

    def _take(self, *symbols: str) -> str | None:
        kind, word = self._tokens[self._at]
        if kind != "symbol" or word not in symbols:
            return None
        self._at += 1
        return word

    def expect(self, symbol: str) -> None:
        kind, word = self._tokens[self._at]
        if word != symbol:
            raise InputError(self._complaint(kind, word, symbol))
        self._at += 1

    def _complaint(self, kind: str | None, word: str, wanted: str) -> str:
        before_kind, before = self._tokens[self._at - 1]
        if word == "," and before_kind == self._tokens[self._at + 1][0] == "number":
            after = self._tokens[self._at + 1][1]
            return (
                f"'{before},{after}' is ambiguous: write {before}.{after} for a decimal number, "
                "no separator for thousands, or [a, b] for a list"
            )
        if kind == "number" and before_kind == "number":
            return f"the numbers '{before}' and '{word}' need an operator between them"
        if kind in ("name", "number") or word == "(":
            return f"an operator is missing: write {before}*{word}, if a product is meant"
        if kind == "end":
            return f"a '{wanted}' is missing at the end"
        if word == ",":
            return 'has a \',\' outside a function: write a list as ["a", "b"]'
        return f"unexpected {word!r} after {before!r}"

    def comparison(self, depth: int) -> Tree:
        """a < b < c means what it does on paper."""
        left, tests = self._sum(depth), []
        while operator := self._take(*COMPARISONS):
            right = self._sum(depth)
            tests.append(Call(operator, (left, right)))
            left = right
        if len(tests) > 2:
            raise InputError("chains more than two comparisons")
        return _balanced("*", [*tests]) if tests else left

    def _sum(self, depth: int) -> Tree:
        terms = [self._product(depth)]
        while operator := self._take("+", "-"):
            term = self._product(depth)
            terms.append(term if operator == "+" else Call("neg", (term,)))
        return _balanced("+", terms)

    def _product(self, depth: int) -> Tree:
        factors = [self._signed(depth)]
        while operator := self._take("*", "/"):
            factor = self._signed(depth)
            if operator == "/":
                factors = [Call("/", (_balanced("*", factors), factor))]
            else:
                factors.append(factor)
        return _balanced("*", factors)

    def _signed(self, depth: int) -> Tree:
        """−x^2 is −(x²), and 2^3^2 is 2^(3^2)."""
        if depth > MAX_DEPTH:
            raise InputError(f"is nested deeper than the limit of {MAX_DEPTH} levels")
        if sign := self._take("+", "-"):
            operand = self._signed(depth + 1)
            return operand if sign == "+" else Call("neg", (operand,))
        base = self._atom(depth)
        return Call("^", (base, self._signed(depth + 1))) if self._take("^", "**") else base

    def _atom(self, depth: int) -> Tree:
        if self._take("("):
            inside = self.comparison(depth + 1)
            self.expect(")")
            return inside
        kind, word = self._tokens[self._at]
        if kind not in ("number", "name"):
            found = "but the formula ends" if kind == "end" else f"not {word!r}"
            raise InputError(f"expected a number, a name or '(', {found}")
        self._at += 1
        if kind == "number":
            return float(word)
        if not self._take("("):
            return word
        arguments = [self.comparison(depth + 1)]
        while self._take(","):
            arguments.append(self.comparison(depth + 1))
        self.expect(")")
        return Call(word, tuple(arguments))


def names_of(tree: Tree) -> set[str]:
    if isinstance(tree, Call):
        return set().union(*map(names_of, tree.arguments))
    return {tree} if isinstance(tree, str) else set()


def names_in(formula: Tree, key: str) -> set[str]:
    """The names that a formula uses, whether or not they mean anything."""
    try:
        return names_of(parse(formula) if isinstance(formula, str) else formula)
    except InputError as error:
        raise InputError(error.reason, key) from None
