"""The unknowns whose values are given, on absorbing, `Value` and `Mobile` boundaries."""

import functools

import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..expressions.separation import ONE, split
from ..expressions.symbols import Expr, is_steady
from ..model.boundaries import Mobile, Value
from ..model.conditions import ABSORBING
from ..model.data import Data
from ..parallel import anywhere
from .nodes import NodalValues, facet_dofs, owned_size
from .unknowns import Unknowns


class Dirichlet:
    """The fixed unknowns, and their values at any time.

    Attributes:
        dofs: The fixed unknowns that this rank owns.
        free: 1 at the other owned unknowns, 0 at these.
        mobile: At which of `dofs` the value is that of w. Where both are given, u's holds.
        has_mobile: Whether any rank has such a dof.
        shares: With shape (boundaries, dofs). A dof where boundaries meet is split evenly.
    """

    def __init__(
        self, space: fem.FunctionSpace, data: Data, unknowns: Unknowns, is_aged: bool = False
    ) -> None:
        self._data, self._unknowns, self._count = data, unknowns, owned_size(space)
        self._space = space
        conditions = [part.condition for part in data.parts]
        fixing = [i for i, kind in enumerate(conditions) if isinstance(kind, Value | Mobile)]
        self._own = own = {i: facet_dofs(space, data.parts[i].facets) for i in fixing}
        self._values = {i: NodalValues(space, data.part_data[i], own[i]) for i in fixing}
        self.free = np.ones(unknowns.size)
        for i in fixing:
            self.free[self._on_unknowns(i, 1.0) > 0] = 0
        self.dofs = np.flatnonzero(self.free == 0).astype(np.int32)
        images = np.zeros((len(conditions), len(self.dofs)))
        for i in fixing:
            images[i] = self._on_unknowns(i, 1.0)[self.dofs]
        self.shares = (images > 0) / (images > 0).sum(axis=0)
        # An absorbing wall takes what moves. Traps that start full stay so beside it for a while.
        gives_w = np.array(
            [isinstance(c, Mobile) or (is_aged and c == ABSORBING) for c in conditions], dtype=bool
        )
        self.mobile = ~images[~gives_w].any(axis=0)
        self.has_mobile = anywhere(space.mesh.comm, self.mobile.any())
        counted = (images > 0) & (gives_w[:, None] == self.mobile)
        self._weights = counted / counted.sum(axis=0) / np.maximum(images, 1)
        self.is_steady = all(is_steady(data.part_data[i]) for i in fixing)
        self._steady_values = self._evaluate(0.0) if self.is_steady else None

    def _on_unknowns(self, part: int, values: Floats | float) -> Floats:
        vector = np.zeros(self._count)
        vector[self._own[part]] = values
        return self._unknowns.add_up(vector)

    def at(self, times: Floats) -> Floats:
        """The values, in a shape that broadcasts to (times, dofs)."""
        if self._steady_values is not None:
            return self._steady_values[None]
        return np.array([self._evaluate(float(t)) for t in times])

    def _evaluate(self, t: float) -> Floats:
        if not self.is_steady:
            self._data.set_time(t)
        shares = (self._share(i, evaluate, t) for i, evaluate in self._values.items())
        return sum(shares, np.zeros(len(self.dofs)))

    def _share(self, part: int, evaluate: NodalValues, t: float) -> Floats:
        data, own = self._data, evaluate()
        if anywhere(data.mesh.comm, not np.isfinite(own).all()):
            data.refuse_undefined(f"boundary.{data.parts[part].name}", t)
        return self._weights[part] * self._on_unknowns(part, own)[self.dofs]

    def terms(self) -> list[tuple[Expr, Floats]] | None:
        """The values as Σ a(t) b, by pairs of a and b. None if they do not split so."""
        if self._steady_values is not None:
            return [(ONE, self._steady_values)]
        if self._split is None:
            return None
        return [(a, self._share(i, b, 0.0)) for i, a, b in self._split]

    @functools.cached_property
    def _split(self) -> list[tuple[int, Expr, NodalValues]] | None:
        terms = [(i, *term) for i in self._own for term in split(self._data.part_data[i]).items()]
        if any(a is None for _, a, _ in terms):
            return None
        return [(i, a, NodalValues(self._space, b, self._own[i])) for i, a, b in terms]
