"""A form that depends on time, assembled as seldom as its data allow."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Floats
from ..expressions.grids import reads_grid
from ..expressions.separation import separate
from ..expressions.symbols import Expr, Parameter, terminals, user_inputs
from ..expressions.time_functions import Factors
from ..model.data import Data
from ..model.switches import switches_in
from ..parallel import Comm, anywhere, largest
from .assembly_cache import AssemblyCache, digest
from .exact_rules import compiled_with_rules
from .quadrature import CompiledForm

Assemble = Callable[[Any, int | None], Floats]
"""Takes a form, and the balance's account that it is booked to if any, and returns a flat array."""


def compiled(data: Data, form: ufl.Form) -> Any:
    """A `CompiledForm` for a linear form, and DOLFINx's own for a bilinear one."""
    if len(form.arguments()) == 1:
        return CompiledForm(data, form)
    return compiled_with_rules(data, form)


class Inputs:
    """The user's Functions and Constants in some integrals."""

    def __init__(self, comm: Comm, integrals: Iterable[ufl.Integral]) -> None:
        self._comm = comm
        self._inputs = list({u: None for i in integrals for u in user_inputs(i.integrand())})
        self._seen = [np.array(values) for values in self._values()]

    def _values(self) -> list[Floats]:
        return [u.x.array if isinstance(u, fem.Function) else u.value for u in self._inputs]

    def have_changed(self) -> bool:
        """Since this was last asked."""
        if not self._inputs:
            return False
        same = all(map(np.array_equal, self._seen, self._values()))
        if not anywhere(self._comm, not same):
            return False
        self._seen = [np.array(values) for values in self._values()]
        return True


class TimeDependentForm:
    """Σ_q a_q(t) parts[q] + remainder(t).

    The parts are assembled once, and again only if the user changes a Function or Constant
    in them. The remainder is assembled at every time that is asked for.

    Args:
        forms: The terms by their accounts. Under None, those on a boundary are booked to it.
        size: The length of what `assemble` returns.
        keys: The data in the form, to name one that is not finite.
        reuse: Has the parts of this form in an earlier run.
        known: More pairs of a_q and parts[q], which come from no form.

    Attributes:
        time_factors: The a_q, as expressions.
        assemblies: How often the parts have been assembled, by which users of them see a change.
    """

    def __init__(
        self,
        data: Data,
        forms: Mapping[int | None, ufl.Form],
        assemble: Assemble,
        size: int,
        keys: list[str],
        inputs_vary: bool,
        cache: AssemblyCache,
        known: Sequence[tuple[Expr, Floats]] = (),
    ) -> None:
        self._data, self._assemble, self._size, self._keys = data, assemble, size, keys
        terms = [
            (a, b, boundary if account is None else account)
            for account, form in forms.items()
            for (a, boundary), b in (
                separate(form, inputs_vary) if form.integrals() else {}
            ).items()
        ]
        self._forms = [(b, account) for a, b, account in terms if a is not None]
        self._remainder = [(compiled(data, b), account) for a, b, account in terms if a is None]
        self.time_factors = [*(a for a, _, _ in terms if a is not None), *(a for a, _ in known)]
        self._factors = Factors(self.time_factors)
        self.has_remainder = bool(self._remainder)
        self._inputs = Inputs(data.mesh.comm, [i for b, _ in self._forms for i in b.integrals()])
        self.has_inputs = any(
            user_inputs(i.integrand()) for _, b, _ in terms for i in b.integrals()
        )
        self.parts, self._cache = np.empty((len(self._forms) + len(known), size)), cache
        self.parts[len(self._forms) :] = np.reshape([part for _, part in known], (len(known), size))
        self._compiled: dict[int, Any] = {}
        self.assemblies = 0
        self._assemble_parts(0.0)

    def _part(self, index: int) -> Floats:
        form, account = self._forms[index]
        if index not in self._compiled:
            self._compiled[index] = compiled(self._data, form)
        return self._assemble(self._compiled[index], account)

    def _assemble_parts(self, t: float) -> None:
        for index, (form, account) in enumerate(self._forms):
            assemble = functools.partial(self._part, index)
            self._cache(index, digest(form, account), assemble, out=self.parts[index])
        self.assemblies += 1
        self.part_sizes = np.array([largest(self._data.mesh.comm, part) for part in self.parts])
        if not np.isfinite(self.part_sizes).all():
            self._refuse(t or 1.0)

    def refresh(self, t: float) -> bool:
        """Take in what the user has changed since the last step. Was there anything?"""
        changed = self._inputs.have_changed()
        if changed:
            self._assemble_parts(t)
        return changed

    @functools.cached_property
    def parameters(self) -> set[Parameter]:
        """Those that the parts or their factors read."""
        integrands = [i.integrand() for form, _ in self._forms for i in form.integrals()]
        return {p for e in (*integrands, *self.time_factors) for p in terminals(e, Parameter)}

    def renew(self) -> None:
        """Take in new values of the `parameters`. Only rules for jumps or pixels are made anew."""
        self._factors = Factors(self.time_factors)
        for index, (form, _) in enumerate(self._forms):
            is_load = isinstance(self._compiled.get(index), CompiledForm)
            integrands = (integral.integrand() for integral in form.integrals())
            if is_load and any(switches_in(e) or reads_grid(e) for e in integrands):
                del self._compiled[index]
        self._assemble_parts(0.0)

    def factors(self, times: Floats) -> Floats:
        """The a_q, with shape (times, parts)."""
        values = self._factors(times)
        if not np.isfinite(values).all():
            self._refuse(times[np.argmin(np.isfinite(values).all(axis=1))])
        return values

    def remainder(self, times: Floats) -> Floats:
        """With shape (times, size)."""
        values = np.zeros((len(times), self._size))
        for t, row in zip(times, values):
            self._data.set_time(float(t))
            for form, account in self._remainder:
                row += self._assemble(form, account)
            if anywhere(self._data.mesh.comm, not np.isfinite(row).all()):
                self._refuse(t)
        return values

    def at(self, times: Floats, out: Floats | None = None, factors: Floats | None = None) -> Floats:
        """Pass the `factors` at these times if they are at hand."""
        values = np.dot(self.factors(times) if factors is None else factors, self.parts, out=out)
        if self.has_remainder:
            values += self.remainder(times)
        return values

    def _refuse(self, t: float) -> None:
        self._data.refuse_undefined(self._data.blame(self._keys, float(t)), t)
