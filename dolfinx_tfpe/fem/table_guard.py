"""An observable may be NaN, as log(u) is where u < 0, but not because it reads past a table."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..expressions.operations import Special
from ..expressions.program import Program
from ..expressions.symbols import Expr, nodes, user_inputs
from ..expressions.tables import Lookup
from ..expressions.undefined import first_fault
from ..meshes.groups import CellGroup, FacetGroup
from ..model.data import Data
from ..model.places import Place

# The shares of the run at which tables are tried before it starts.
_TRIED = np.array([1, 1e-13, 0.25, 0.5, 0.75])


class TableGuard:
    """Checks that an observable reads its tables within their ranges.

    `where` is the observable's point or group, or None for the whole mesh.
    """

    def __init__(
        self, data: Data, key: str, e: Expr, where: Floats | CellGroup | FacetGroup | None
    ) -> None:
        self._data, self._key, self._program, self._where = data, key, Program([e]), where
        self._of_fields = [
            node.operation.table
            for node in nodes(e, Special)
            if isinstance(node.operation, Lookup)
            and any(isinstance(f, fem.Function) for f in user_inputs(node))
        ]

    def check_run(self, end: float) -> None:
        """Check before the run starts, unless the solution decides where a table is read."""
        if end and not self._of_fields:
            self._check(end * _TRIED, 0.0)

    def explain(self, t: float) -> None:
        """The observable is NaN at this time. Fail if a table is to blame."""
        for table in self._of_fields:
            span = f"{table.xs[0]:.12g} to {table.xs[-1]:.12g}"
            reason = f"is undefined. The table '{table.name}' covers only {span}"
            self._data.fail(self._key, f"{reason}: add rows for all that the solution reaches", t)
        self._check([t], t)

    def _check(self, times: Iterable[float], now: float) -> None:
        program, where = self._program, self._where
        if isinstance(where, np.ndarray):
            inputs: dict[Any, Any] = dict(enumerate(where))
            inputs |= dict.fromkeys(program.unknowns, 1.0)
            faults = (first_fault(program, {"t": np.array([t]), **inputs}) for t in times)
        else:
            facets, cells = getattr(where, "facets", None), getattr(where, "cells", None)
            place = Place(self._data.mesh, facets, cells)
            faults = (place.fault(program, [t], 1) for t in times)
        for fault in faults:
            if fault and fault.is_table:
                self._data.fail(self._key, fault.what, now)
