"""The data of one run: the problem's coefficients, with a clock that the run sets."""

from collections import ChainMap
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem

from ..errors import InputError, SolverError
from ..expressions.compiling import compile_form
from ..expressions.symbols import Clock, Expr, MittagLeffler, terminals
from ..expressions.time_events import TimeEvents
from ..expressions.time_functions import Factors
from ..parallel import total, user_code
from .coefficients import Coefficients
from .places import events_of, why_not_finite


class Data(Coefficients):
    """What a weak form is written in: a copy of the coefficients, whose time can be set.

    Attributes:
        running: Whether steps have begun, so that bad data fail the run and are not bad input.
    """

    def __init__(self, coefficients: Coefficients) -> None:
        self._copies: dict[Expr, Expr] = {coefficients.t: Clock(coefficients.mesh)}
        self.mesh = coefficients.mesh
        vars(self).update(self._on_own_clock(vars(coefficients)))
        self._functions_of_time: list[tuple[MittagLeffler, Factors]] = []
        self.running = False
        for key, e in self.named.items():
            self.register(key, e)

    def _on_own_clock(self, item: Any) -> Any:
        """An expression, or a new list or dictionary of them, in terms of this run's time."""
        if isinstance(item, dict):
            return {key: self._on_own_clock(entry) for key, entry in item.items()}
        if isinstance(item, list):
            return [self._on_own_clock(entry) for entry in item]
        if not isinstance(item, Expr):
            return item
        if item not in self._copies:
            if isinstance(item, MittagLeffler):
                copy = MittagLeffler(self.mesh, item.order, self._on_own_clock(item.argument))
            elif clocks := [clock for clock in terminals(item, Clock) if clock is not item]:
                copy = ufl.replace(item, {clock: self._on_own_clock(clock) for clock in clocks})
            else:
                return item
            self._copies[item] = copy
        return self._copies[item]

    def register(self, key: str, e: Expr) -> None:
        super().register(key, e)
        self._functions_of_time += [(f, Factors([f])) for f in terminals(e, MittagLeffler)]

    def events(self, end: float) -> TimeEvents:
        return events_of(self, end)

    def set_time(self, t: float) -> None:
        self.t.value = t
        if self._update is not None:
            with user_code(self.mesh.comm, "update", t):
                self._update(t)
        for function, values in self._functions_of_time:
            function.value = values(np.array([t]))[0, 0]

    def fail(self, key: str | None, reason: str, t: float) -> NoReturn:
        """Bad data are bad input while setting up, and a failed run later."""
        if not self.running:
            raise InputError(reason, key)
        raise SolverError(f"at t = {t:.6g}, {key or 'the form'} {reason}")

    def refuse_undefined(self, key: str | None, t: float, cure: str = "") -> NoReturn:
        """Fail for a datum that is not finite, with the place, the cause and the cure."""
        if key in self._by_region:
            key = self.blame([key], t) or key
        self.fail(key, why_not_finite(self, key, t, cure), t)

    def integrate(self, key: str, function: Callable[[Expr], Expr], t: float) -> float:
        """∫ function(datum) where the datum lives. It compiles, so keep it for diagnosis."""
        measures = {f"boundary.{part.name}": self.ds.part(i) for i, part in enumerate(self.parts)}
        data = ChainMap(self.named, *self._by_region.values())
        form = compile_form(
            self.mesh, function(data[key]) * measures.get(key.removesuffix(".ambient"), self.dx)
        )
        self.set_time(t)
        return float(total(self.mesh.comm, fem.assemble_scalar(form)))

    def blame(self, keys: list[str], t: float) -> str | None:
        """Which of these data is not finite at time t?"""
        keys = [name for key in keys for name in (*self._by_region.get(key, ()), key)]
        sizes = ((key, self.integrate(key, lambda e: ufl.inner(e, e), t)) for key in keys)
        return next((key for key, size in sizes if not np.isfinite(size)), None)

    def is_negative(self, key: str, t: float) -> bool:
        """Is the datum below zero anywhere?"""
        return self.integrate(key, lambda e: ufl.min_value(e, 0), t) < 0
