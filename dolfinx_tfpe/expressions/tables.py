"""Measured data as a function of one argument."""

import functools
import hashlib
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ..arrays import Floats
from ..compat import CallOfC
from ..errors import InputError
from .intervals import Range
from .operations import ROW, Operation, Special
from .symbols import Expr, nodes

# A table may be read this far outside its range, relative to the range's ends: that is rounding.
SLACK = 1e-12


class Table:
    """The function that is linear between the points (xs[i], ys[i]).

    Call it with t, x[0] or any UFL expression, or with numbers. Two rows with the same x make a
    jump. Reading it outside its range is an error.
    """

    arity = 1
    is_of_grid = False

    def __init__(self, xs: Any, ys: Any, name: str = "table") -> None:
        self.name = name
        self.xs, self.ys = _checked(xs, ys, f"tables.{name}")
        slack = SLACK * max(abs(self.xs[0]), abs(self.xs[-1]))
        self._low, self._high = self.xs[0] - slack, self.xs[-1] + slack
        jumps = np.array([self._low, *self.xs[1:][np.diff(self.xs) == 0], self._high])
        self._operation = Lookup(
            name,
            None,
            self._values,
            self._bounds,
            breaks=lambda a: _holds_any(a, jumps),
            derivative=lambda a: self._slope(a),
            table=self,
            packed=np.concatenate([[len(self.xs), self._low, self._high], self.xs, self.ys]),
        )

    def __call__(self, argument: Any) -> Any:
        values = self._operation(argument)
        if not isinstance(values, Expr) and np.isnan(values).any():
            raise InputError(self.complaint(np.ravel(argument)[np.isnan(values).argmax()]))
        return values

    def __repr__(self) -> str:
        return f"Table({self.name!r}, {len(self.xs)} rows from {self.xs[0]:g} to {self.xs[-1]:g})"

    @property
    def source(self) -> Any:
        """What the user gave: this table, or the grid that it is a part of."""
        return self

    @property
    def rows(self) -> int:
        return len(self.xs)

    def checksum(self, rows: int) -> int:
        """A checksum of so many of the first rows."""
        return zlib.crc32(np.column_stack([self.xs, self.ys])[:rows].astype("<f8").tobytes())

    def complaint(self, argument: float) -> str:
        """The message for reading it at an argument outside its range."""
        first, last = self.xs[0], self.xs[-1]
        return (
            f"reads the table '{self.name}' at {argument:.12g}, outside its range from "
            f"{first:.12g} to {last:.12g}. Add rows, or hold its end values with "
            f"{self.name}(min(max(..., {first:.12g}), {last:.12g}))"
        )

    def _values(self, a: Floats) -> Floats:
        inside = (a >= self._low) & (a <= self._high)
        return np.where(inside, np.interp(a, self.xs, self.ys), np.nan)

    def _bounds(self, a: Range) -> Range:
        left, right = np.interp(a[0], self.xs, self.ys), np.interp(a[1], self.xs, self.ys)
        # The left one of two rows with the same x is never reached from that x on.
        first, after = self.xs.searchsorted(a[0], "right"), self.xs.searchsorted(a[1], "right")
        first, count = np.minimum(first, len(self.xs) - 1), after - first
        level = np.frexp(np.maximum(count, 1))[1] - 1
        second = np.maximum(after - (1 << level), 0)
        outside = (a[1] < self._low) | (a[0] > self._high) | np.isnan(a[0])
        ends = []
        for pick, blocks in zip((np.minimum, np.maximum), self._blocks):
            end, rows = pick(left, right), pick(blocks[level, first], blocks[level, second])
            ends.append(np.where(outside, np.nan, np.where(count > 0, pick(end, rows), end)))
        return ends[0], ends[1]

    @functools.cached_property
    def _blocks(self) -> Floats:
        """A sparse table: the least and the greatest of the 2^level values from each row on."""
        blocks = np.tile(self.ys, (2, len(self.ys).bit_length(), 1))
        for pick, levels in zip((np.minimum, np.maximum), blocks):
            for level in range(1, len(levels)):
                half = 1 << (level - 1)
                levels[level, :-half] = pick(levels[level - 1, :-half], levels[level - 1, half:])
        return blocks

    @functools.cached_property
    def _slope(self) -> "Table":
        rows = np.flatnonzero(np.diff(self.xs))
        slopes = np.diff(self.ys)[rows] / np.diff(self.xs)[rows]
        ends = np.column_stack([self.xs[rows], self.xs[rows + 1]])
        return self._with_rows(ends.ravel(), slopes.repeat(2))

    def _with_rows(self, xs: Floats, ys: Floats) -> "Table":
        return Table(xs, ys, self.name)


@dataclass(eq=False, kw_only=True)
class Lookup(Operation):
    """The operation of reading a table, which special.h finds as `packed`. Outside, it is NaN."""

    table: Table
    packed: Floats

    def roughness(self, *ranges: Range) -> Any:
        rows = np.uint8(0) if self.table.is_of_grid else ROW * _holds_any(ranges[0], self.table.xs)
        return super().roughness(*ranges) | rows

    def in_c(self, *arguments: Expr) -> Expr:
        return CallOfC(*arguments, ufl.as_ufl(self.packed.ctypes.data))

    @functools.cached_property
    def signature(self) -> str:
        return hashlib.sha256(self.packed.data).hexdigest()


def tables_in(*expressions: Expr) -> list[Any]:
    """The tables and grids that these expressions read."""
    operations = (node.operation for e in expressions for node in nodes(e, Special))
    return list(dict.fromkeys(o.table.source for o in operations if isinstance(o, Lookup)))


def _holds_any(a: Range, points: Floats) -> Any:
    return points.searchsorted(a[1], "right") > points.searchsorted(a[0], "left")


def _checked(xs: Any, ys: Any, key: str) -> tuple[Floats, Floats]:
    try:
        xs, ys = np.array(xs, dtype=float), np.array(ys, dtype=float)
    except (TypeError, ValueError):
        raise InputError("needs two lists of numbers", key) from None
    if xs.ndim != 1 or xs.shape != ys.shape:
        reason = f"needs two lists of the same length, not shapes {xs.shape} and {ys.shape}"
        raise InputError(reason, key)
    if not (finite := np.isfinite(xs) & np.isfinite(ys)).all():
        raise InputError(f"has a number that is not finite in row {finite.argmin() + 1}", key)
    if len(np.unique(xs)) < 2:
        raise InputError("needs at least two rows with different arguments", key)
    if (np.diff(xs) <= 0).all():
        xs, ys = xs[::-1], ys[::-1]
    is_sorted, order = (np.diff(xs) >= 0).all(), np.argsort(xs, kind="stable")
    xs, ys = xs[order], ys[order]
    is_new = np.append(True, (np.diff(xs) != 0) | (np.diff(ys) != 0))
    xs, ys = xs[is_new], ys[is_new]
    gap = 2 if is_sorted else 1
    if len(unclear := xs[gap:][xs[gap:] == xs[:-gap]]):
        reason = f"has several values at {unclear[0]:.12g}. For a jump, give two rows there"
        raise InputError(f"{reason}, in a table that is sorted", key)
    xs.flags.writeable = ys.flags.writeable = False
    return xs, ys
