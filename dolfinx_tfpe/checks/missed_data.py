"""Checks that the mesh sees the potential, the initial density and the source as they are written.

What it cannot see would be lost without a trace: a refined mesh may well lose it too.
"""

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Floats
from ..meshes.geometry import owned_cells
from ..model.data import Data
from ..parallel import total
from ..symbolic.compiling import compile_expression, compile_form
from ..symbolic.symbols import Expr, Parameter, depends_on_space, is_steady, terminals

MASS_ERROR = 0.03
# In units of κμ, the thermal energy.
JUMP, MISSED_DROP, BEND = 1e-3, 0.1, 2.0
_BATCH = 10_000


def check_potential(data: Data, times: Floats) -> str | None:
    """Refuse a jump, whose force ∇V lacks. Return a warning if V is too steep for the mesh."""
    V, mesh = data.potential, data.mesh
    if not depends_on_space(V):
        return None
    # Along the lines from each cell's first vertex to the others, with the forms' Gauss rule.
    ends = basix.geometry(mesh.basix_cell())[1:]
    gauss, weights = np.polynomial.legendre.leggauss(data.degree + 2)
    s = np.concatenate([[0], (gauss + 1) / 2, [1]])
    points = (ends[:, None] * s[:, None]).reshape(-1, ends.shape[1])
    kappa = data.diffusivity
    energy = data.friction * (ufl.tr(kappa) / len(data.x) if kappa.ufl_shape else kappa)
    entries = [V, energy, *ufl.dot(-data.force, ufl.Jacobian(mesh))]
    expression = compile_expression(mesh, ufl.as_vector(entries), points)

    cells, found = owned_cells(mesh), [[0.0, 0.0, 0.0]]
    for t in times[: 1 if is_steady(V) else None]:
        data.set_time(t)
        for batch in np.array_split(cells, len(cells) // _BATCH + 1) if len(cells) else ():
            values = expression.eval(mesh, batch).reshape(len(batch), len(ends), len(s), -1)
            v, unit = values[..., 0], values[..., 1:-1, 1].mean(axis=2)
            with np.errstate(all="ignore"):
                slope = np.einsum("clsi,li->cls", values[..., 2:], ends)
                gap = abs(np.diff(v) - (slope[..., 1:] + slope[..., :-1]) / 2 * np.diff(s))
                # A kink or a curve can explain no more than the range of the slope.
                explained = np.ptp(slope, axis=2, keepdims=True) * np.diff(s)
                jump = (gap - 2 * explained - 1e-12 * abs(v[..., 1:])).max(axis=2)
                missed = abs(v[..., -1] - v[..., 0] - slope[..., 1:-1] @ weights / 2)
                bend = np.ptp(slope[..., 1:-1], axis=2) / data.degree
                sizes = (size / unit for size in (jump, missed, bend))
                found.append([size[np.isfinite(size)].max(initial=0) for size in sizes])
    jump, missed, bend = total(mesh.comm, np.max(found, axis=0), MPI.MAX)
    advice = "Spread the step over a few cells, as in (1 + tanh(x/w))/2, or refine the mesh there."
    if jump > JUMP:
        data.fail("potential", f"jumps, and the force −∇V would miss that. {advice}", 0.0)
    if missed > MISSED_DROP or bend > BEND:
        return f"the potential changes too sharply within a cell for the mesh to follow. {advice}"
    return None


def check_initial(data: Data, mass: float) -> str | None:
    """`mass` is that of the first vector."""
    u0 = data.named.get("initial")
    if u0 is None or not _is_formula(u0):
        return None
    data.set_time(0.0)
    message = _mismatch("the initial density has mass", mass, _Integral(data, u0))
    return message and f'{message} projection = "l2" or a point release may also help.'


def check_source(data: Data, times: Floats) -> str | None:
    if not _is_formula(data.source):
        return None
    integral = _Integral(data, data.source)
    for t in times[: 1 if is_steady(data.source) else None]:
        data.set_time(t)
        subject = f"at t = {t:.3g}, the source adds mass at the rate"
        if message := _mismatch(subject, integral(as_forms=1), integral):
            return message
    return None


def _is_formula(e: Expr) -> bool:
    return bool(terminals(e, ufl.SpatialCoordinate))


class _Integral:
    """Of e by the forms' rule, and of e and |e| by a finer one, in one compiled form."""

    def __init__(self, data: Data, e: Expr) -> None:
        self._comm, self._choice = data.mesh.comm, Parameter(data.mesh, np.zeros(3))
        extra = {1: 40, 2: 8, 3: 2}[len(data.x)]
        finer = data.dx(degree=data.dx.metadata()["quadrature_degree"] + extra)
        a, b, c = self._choice
        self._form = compile_form(data.mesh, a * e * data.dx + (b * e + c * abs(e)) * finer)

    def __call__(self, as_forms: float = 0, finer: float = 0, size: float = 0) -> float:
        self._choice.value = as_forms, finer, size
        return float(total(self._comm, fem.assemble_scalar(self._form)))


def _mismatch(subject: str, seen: float, integral: _Integral) -> str | None:
    better = integral(finer=1)
    # ∫|e| is at least |∫e|, so it is seldom needed.
    gap = abs(seen - better)
    if not (gap > MASS_ERROR * abs(better) and gap > MASS_ERROR * integral(size=1)):
        return None
    return (
        f"{subject} {seen:.3g} on this mesh, but about {better:.3g} by a finer quadrature. Refine "
        "the mesh until a few cells span its narrowest feature."
    )
