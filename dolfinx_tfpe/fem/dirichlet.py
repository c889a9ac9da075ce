"""The dofs whose values are given, on absorbing and `Value` boundaries."""

import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..model.boundaries import Value
from ..model.data import Data
from ..parallel import anywhere
from ..symbolic.symbols import is_steady
from .nodes import NodalValues, facet_dofs, owned_size


class Dirichlet:
    """
    Attributes:
        dofs: The fixed dofs that this rank owns.
        free: 1 at the other owned dofs, 0 at these.
        shares: With shape (boundaries, dofs). A dof where boundaries meet is split evenly.
    """

    def __init__(self, space: fem.FunctionSpace, data: Data) -> None:
        self._data = data
        fixing = [i for i, part in enumerate(data.parts) if isinstance(part.condition, Value)]
        dofs = {i: facet_dofs(space, data.parts[i].facets) for i in fixing}
        self.dofs = np.unique(np.concatenate([np.zeros(0, np.int32), *dofs.values()]))
        self.free = np.ones(owned_size(space))
        self.free[self.dofs] = 0
        self._places = {i: np.searchsorted(self.dofs, dofs[i]) for i in fixing}
        self._values = {i: NodalValues(space, data.part_data[i], dofs[i]) for i in fixing}
        self.shares = np.zeros((len(data.parts), len(self.dofs)))
        for i, places in self._places.items():
            self.shares[i, places] = 1
        self.shares /= self.shares.sum(axis=0)
        self.is_steady = all(is_steady(data.part_data[i]) for i in fixing)
        self._steady_values = self._evaluate(0.0) if self.is_steady else None

    def at(self, times: Floats) -> Floats:
        """The values, in a shape that broadcasts to (times, dofs)."""
        if self._steady_values is not None:
            return self._steady_values[None]
        return np.array([self._evaluate(float(t)) for t in times])

    def _evaluate(self, t: float) -> Floats:
        data = self._data
        if not self.is_steady:
            data.set_time(t)
        values = np.zeros(len(self.dofs))
        for i, places in self._places.items():
            own = self._values[i]()
            if anywhere(data.mesh.comm, not np.isfinite(own).all()):
                key = f"boundary.{data.parts[i].name}"
                data.fail(key, "is not finite on the boundary", t)
            values[places] += self.shares[i, places] * own
        return values
