"""Checks that the force −∇V, as the mesh samples it, adds up to the potential V."""

import functools
from typing import Any

import basix
import numpy as np
import ufl

from ..arrays import Floats, Indices
from ..errors import position
from ..expressions.interval_bounds import IntervalBounds
from ..expressions.program import Program
from ..expressions.symbols import Labels, depends_on_space, is_steady
from ..meshes.cell_map import CellMap
from ..model.data import Data
from ..model.jumps import jump_sizes
from ..model.places import Place
from ..parallel import anywhere
from .sampling import Sampler, batches

# In units of the thermal energy κμ: a larger jump is refused.
JUMP = 1e-3
# The forms' rule may miss this much of the drop across a cell,
MISSED_DROP = 0.1
# and the drop may bend by this much for each degree.
BEND = 2.0
_ADVICE = "Spread the step over a few cells, as in (1 + tanh(x/w))/2"


def check_potential(data: Data, place: Place, times: Floats) -> str | None:
    """Refuse a jump, whose force ∇V lacks. Return a warning if V is too steep for the mesh."""
    if not depends_on_space(data.potential):
        return None
    kappa = data.diffusivity
    energy = data.friction * (ufl.tr(kappa) / len(data.x) if kappa.ufl_shape else kappa)
    entries = [data.potential, energy, data.named["potential"]]
    program, lines = Program(entries), None
    worst, where = np.zeros(3), [""] * 3
    for t in times[: 1 if is_steady(data.potential) else None]:
        data.set_time(t)
        cells = place.suspects(program, t, functools.partial(_may_be_sharp, program, data.degree))
        if anywhere(data.mesh.comm, len(cells) > 0):
            lines, jumps = lines or _Lines(data, entries), jump_sizes(place, data.potential, t)
            for batch in batches(cells, 5000):
                for i, sizes in enumerate(lines.flaws(batch, jumps[batch])):
                    if sizes.max() > worst[i]:
                        worst[i], where[i] = (
                            sizes.max(),
                            position(place.middle(batch[sizes.argmax()])),
                        )
    if lines is None:
        return None
    jump, missed, bend = (max(data.mesh.comm.allgather(pair)) for pair in zip(worst, where))
    if jump[0] > JUMP:
        reason = f"jumps near {jump[1]}, and the force −∇V would miss that. {_ADVICE}."
        data.fail("potential", reason, 0.0)
    if missed[0] > MISSED_DROP or bend[0] > BEND:
        return (
            f"the potential changes too sharply within a cell for the mesh to follow, near "
            f"{(missed if missed[0] > MISSED_DROP else bend)[1]}. {_ADVICE}, or set mesh.tolerance."
        )
    return None


def _may_be_sharp(program: Program, degree: int, found: IntervalBounds, widths: Floats) -> Any:
    """Where V is rough, or may bend too much. Without a formula, that is anywhere."""
    if not all(isinstance(u.expression, Labels) for u in program.unknowns):
        return True
    V, energy, *force = program.results
    is_rough = functools.reduce(np.bitwise_or, (found.flags[slot] for slot in (V, *force))) > 0
    bend = sum((found.ranges[F][1] - found.ranges[F][0]) * h for F, h in zip(force, widths))
    return is_rough | (bend > BEND * degree * found.ranges[energy][0])


class _Lines:
    """Integrates the force from each cell's first vertex to the others, by the forms' rule."""

    def __init__(self, data: Data, entries: list[Any]) -> None:
        self._ends, self._degree = basix.geometry(data.mesh.basix_cell())[1:], data.degree
        gauss, self._weights = np.polynomial.legendre.leggauss(data.degree + 2)
        self._s = np.concatenate([[0], (gauss + 1) / 2, [1]])
        self._points = (self._ends[:, None] * self._s[:, None]).reshape(-1, self._ends.shape[1])
        self._mesh, self._sampler = data.mesh, Sampler(data, entries, self._points)

    def flaws(self, cells: Indices, jumps: Floats) -> list[Floats]:
        """Each cell's jump, the drop that the rule misses, and its bend, in thermal energies."""
        shape = len(cells), len(self._ends), len(self._s)
        v, unit, *force = (
            np.broadcast_to(values, (len(cells), shape[1] * shape[2])).reshape(shape)
            for values in self._sampler(cells)
        )
        jacobians = CellMap.of(self._mesh, cells).jacobians(self._points)
        along = (jacobians * self._ends.T.repeat(len(self._s), axis=1)[:, None]).sum(axis=1)
        with np.errstate(all="ignore"):
            slope = -np.einsum("icls,icls->cls", force, along.reshape(-1, *shape))
            missed = abs(v[..., -1] - v[..., 0] - slope[..., 1:-1] @ self._weights / 2)
            bend = np.ptp(slope[..., 1:-1], axis=2) / self._degree
            sizes = [size / unit[..., 1:-1].mean(axis=2) for size in (jumps[:, None], missed, bend)]
        return [np.where(np.isfinite(size), size, 0).max(axis=1) for size in sizes]
