"""The numbers that are recorded after every step."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Floats
from ..errors import InputError
from ..meshes.geometry import bounds
from ..parallel import total, user_code
from ..symbolic.compiling import compile_form
from ..symbolic.symbols import Parameter
from .discretisation import Discretisation
from .nodes import assemble_owned
from .points import Points


class Observables:
    """
    Attributes:
        names: The columns of a row, starting with t.
        u: The solution that was last measured, with its ghost values.
        extremes: Its smallest and largest nodal values.
    """

    def __init__(self, discrete: Discretisation, probes: Sequence[Any]) -> None:
        self._discrete = discrete
        data = discrete.data
        self.u = fem.Function(discrete.space, name="u")
        # Moments about the middle of the mesh lose no digits if it lies far from the origin.
        self._centre = np.mean(bounds(data.mesh), axis=0)
        self._moments = self._moment_vectors()
        self._probes = Points.inside(discrete.space, probes, "probes")
        axes = "xyz"[: len(self._centre)]
        self.names = [
            "t",
            "mass",
            *(f"{kind}_{x}" for x in axes for kind in ("mean", "var")),
            "min",
        ]
        self.names += [f"probe_{i}" for i in range(len(probes))]
        self.names += [f"{kind}_{part.name}" for kind in ("outflow", "rate") for part in data.parts]
        self._forms = []
        if data.exact is not None:
            # Near a node the error vanishes, so its square needs a richer rule than the forms do.
            dx = data.dx(degree=max(data.dx.metadata()["quadrature_degree"], 2 * data.degree + 4))
            self._forms.append(compile_form(data.mesh, (self.u - data.exact) ** 2 * dx))
            self.names.append("error_l2")
        for name, functional in discrete.problem.functionals.items():
            self._forms.append(self._compile(name, functional))
            self.names.append(name)
        self.extremes = (0.0, 0.0)
        self.needs_w = False

    def _moment_vectors(self) -> Floats:
        """∫ p v for p = 1, then y and y² on each axis, where y = x − centre. One form has all."""
        space, data = self._discrete.space, self._discrete.data
        y = data.x - Parameter(data.mesh, self._centre)
        monomials = [1, *(y[i] ** power for i in range(len(y)) for power in (1, 2))]
        choice = Parameter(data.mesh, np.zeros(len(monomials)))
        p = ufl.dot(choice, ufl.as_vector(monomials))
        dx = (
            data.dx(degree=data.degree + 2)
            if space.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
            else data.dx
        )
        form = compile_form(data.mesh, p * ufl.TestFunction(space) * dx)
        vectors = np.empty((len(monomials), self._discrete.size))
        for vector, unit in zip(vectors, np.eye(len(monomials))):
            choice.value = unit
            vector[:] = assemble_owned(space, form, self.u.x)
        return vectors

    def _compile(self, name: str, functional: Any) -> fem.Form:
        data, key = self._discrete.data, f"functionals.{name}"
        if name in self.names or not isinstance(name, str):
            raise InputError("needs a name that no other observable has", key)
        with user_code(data.mesh.comm, key):
            form = functional(self.u, data.x, data.t)
            form = form if isinstance(form, ufl.Form) else form * data.dx
        if form.arguments() or not form.integrals():
            raise InputError("must be a scalar that is not identically zero", key)
        for integral in form.integrals():
            data.register(key, integral.integrand())
        return compile_form(data.mesh, form)

    def mass(self, u: Floats) -> float:
        return float(total(self._discrete.comm, self._moments[0] @ u))

    def load(self, u: Floats) -> None:
        self.u.x.array[: len(u)] = u
        self.u.x.scatter_forward()

    def measure(self, t: float, u: Floats, outflow: Floats, rates: Floats, w: Floats | None = None) -> list[float]:
        comm, data = self._discrete.comm, self._discrete.data
        self.load(u)
        if self._forms:
            data.set_time(t)
        integrals = [fem.assemble_scalar(form) for form in self._forms]
        probes: Any = self._probes.local_values(self.u.x.array) if len(self._probes.found) else []
        sums = total(comm, np.concatenate([self._moments @ u, probes, integrals])).tolist()
        lowest, highest = total(comm, [u.min(initial=np.inf), -u.max(initial=-np.inf)], MPI.MIN)
        self.extremes = float(lowest), -float(highest)

        mass = sums.pop(0)
        row = [t, mass]
        for centre in self._centre.tolist():
            first, second = sums.pop(0) / (mass or np.nan), sums.pop(0) / (mass or np.nan)
            row += [centre + first, second - first * first]
        probes, integrals = sums[: len(probes)], sums[len(probes) :]
        if data.exact is not None:
            # Some exact solutions, such as that of a point release, are singular at t = 0.
            if t > 0 and not np.isfinite(integrals[0]):
                data.fail("exact", "is not finite on the mesh", t)
            integrals[0] = abs(integrals[0]) ** 0.5
        return [*row, self.extremes[0], *probes, *outflow.tolist(), *rates.tolist(), *integrals]
