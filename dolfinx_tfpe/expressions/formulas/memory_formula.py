"""A formula in s as a function of complex arrays, with the same digits however it is written."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Complexes
from ...errors import InputError, suggestion
from .formula import FUNCTIONS, OTHER_SPELLINGS, Formula
from .memory_arithmetic import ANALYTIC, Part, constant
from .syntax import Call, Tree, names_in, names_of, parse

# A branch can be followed from one point to the next for powers of s up to the sixth.
ARC_POINTS = 6
_ALPHA = {"alpha", "Alpha", "ALPHA", "α"}
_NAMED = {"tempered": "s, a, rate", "truncated": "s, beta, t1, t2"}


@dataclass(frozen=True)
class MemoryFormula:
    """The memory Φ(s), from a formula. Its `tree` has numbers in place of the parameters."""

    tree: Tree
    is_fixed = True

    def __call__(self, s: Complexes) -> Complexes:
        arc = np.linspace(0, 1, ARC_POINTS + 1)[1 if _may_wind(self.tree) else -1 :, None]
        flat = np.ravel(s).astype(complex)
        path = abs(flat) * np.exp(1j * arc * np.angle(flat))
        path[-1] = flat

        def work_out(tree: Tree) -> Part:
            if isinstance(tree, Call):
                return ANALYTIC[tree.name](*map(work_out, tree.arguments))
            return Part(path, np.float64(0), path) if isinstance(tree, str) else constant(tree)

        try:
            with np.errstate(all="ignore"):
                found = np.broadcast_to(work_out(self.tree).value, path.shape)
        except InputError as error:
            raise InputError(error.reason, "memory") from None
        return found[-1].reshape(np.shape(s))


def _fold(tree: Tree, numbers: Mapping[str, float], tables: Any) -> Tree:
    """Parts that are free of s mean what they do in any other formula."""
    if not _has_s(tree, numbers):
        number = Formula(tree, "memory", numbers, tables=tables, fields=["s"]).number
        assert number is not None
        return number
    if not isinstance(tree, Call):
        if tree in numbers:
            raise InputError("'s' could also mean your parameter: rename that")
        return "s"
    name = OTHER_SPELLINGS.get(tree.name.lower(), tree.name.lower())
    is_choice = name == "where" and len(tree.arguments) == 3
    if is_choice and isinstance(test := _fold(tree.arguments[0], numbers, tables), float):
        return _fold(tree.arguments[1 if test else 2], numbers, tables)
    if name not in ANALYTIC:
        _refuse_function(tree.name, numbers)
    count = len(_NAMED.get(name, "a, b" if name in "+*/^" else "z").split())
    if len(tree.arguments) != count:
        usage = f"{name}({_NAMED[name]})" if name in _NAMED else name
        raise InputError(f"{usage} takes {count} argument(s), not {len(tree.arguments)}")
    return Call(name, tuple(_fold(argument, numbers, tables) for argument in tree.arguments))


def _refuse_function(name: str, numbers: Mapping[str, float]) -> None:
    known = [word for word in ANALYTIC if word[0].isalpha() and word != "neg"]
    if name.lower() in ("s", *map(str.lower, numbers)):
        raise InputError(f"an operator is missing: write {name}*(...) for a product")
    if name.lower() in FUNCTIONS:
        raise InputError(
            f"cannot apply '{name}' to s, since a memory is evaluated for complex s. "
            f"It may use {', '.join(known)}"
        )
    raise InputError(f"the function '{name}' is not known. {suggestion(name, known)}")


def _has_s(tree: Tree, numbers: Mapping[str, float]) -> bool:
    if isinstance(tree, Call):
        is_named = tree.name.lower() in _NAMED
        return is_named or any(_has_s(argument, numbers) for argument in tree.arguments)
    return tree == "s" or (tree == "S" and tree not in numbers)


def _is_linear(tree: Tree) -> bool:
    if not isinstance(tree, Call):
        return True
    is_number = [isinstance(argument, float) for argument in tree.arguments]
    is_scaled = (tree.name == "*" and any(is_number)) or (tree.name == "/" and is_number[1])
    return (is_scaled or tree.name in ("+", "neg")) and all(map(_is_linear, tree.arguments))


def _may_wind(tree: Tree) -> bool:
    if not isinstance(tree, Call):
        return False
    has_branch = tree.name in ("^", "sqrt", "log", "log1p") and not _is_linear(tree.arguments[0])
    return has_branch or any(map(_may_wind, tree.arguments))


class MemoryText:
    """A formula for Φ that may use the place and the α there, besides s and some `numbers`."""

    def __init__(
        self, text: str, numbers: Mapping[str, float] | None = None, tables: Any = None
    ) -> None:
        self.names_alpha = bool(names_in(text, "memory") & _ALPHA)
        self._tree, self._numbers, self._tables = parse(text), numbers or {}, tables

    def split(self, axes: str) -> tuple[list[Formula], Callable[..., MemoryFormula]]:
        """Its parts that are formulas in these axes, and what makes Φ from their values and α."""
        parts: list[Formula] = []

        def extract(tree: Tree) -> Tree:
            names = {name.lower() for name in names_of(tree)}
            if names & {*axes} and not (_has_s(tree, self._numbers) or names & _ALPHA):
                with suppress(InputError):
                    parts.append(Formula(tree, "memory", self._numbers, axes, self._tables))
                    return f"_part_{len(parts)}_"
            if not isinstance(tree, Call):
                return tree
            return Call(tree.name, tuple(map(extract, tree.arguments)))

        tree = extract(self._tree)

        def build(values: Iterable[float], alpha: float | None) -> MemoryFormula:
            numbers = {**self._numbers, **{f"_part_{i}_": v for i, v in enumerate(values, start=1)}}
            numbers |= {} if alpha is None else {"alpha": alpha}
            try:
                return MemoryFormula(_fold(tree, numbers, self._tables))
            except InputError as error:
                raise InputError(error.reason, "memory") from None

        return parts, build
