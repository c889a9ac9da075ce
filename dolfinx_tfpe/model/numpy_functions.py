"""An initial density given as a NumPy function of the points."""

import dolfinx
import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..errors import InputError
from ..parallel import user_code
from .expressions import arguments_of


def interpolated(
    given: object, mesh: dolfinx.mesh.Mesh, degree: int, failure: InputError
) -> fem.Function:
    """The interpolant of a function of x, with shape (axes, points), that failed with symbols."""

    def values(x: Floats) -> Floats:
        assert callable(given)
        found = np.asarray(given(*arguments_of(given, x[: mesh.geometry.dim], 0.0)))
        if found.dtype.kind not in "biuf" or found.shape not in ((), x[0].shape, x[:1].shape):
            raise InputError(f"gave no number for each point in x[0], but shape {found.shape}")
        return np.full(x[0].shape, found.ravel(), dtype=float)

    u = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
    try:
        with user_code(mesh.comm, str(failure.key)):
            u.interpolate(values)
    except InputError as error:
        if error.reason == failure.reason:
            raise failure from failure.__cause__
        reason = f"{failure.reason}. With an array in place of the symbol x, it {error.reason}"
        raise InputError(reason, failure.key) from error
    u.x.scatter_forward()
    return u
