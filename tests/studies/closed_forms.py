"""Forward models in closed form. With them inference is tested apart from the solver, and fast."""

from dolfinx_tfpe.studies.inference.coordinates import Coordinates
from dolfinx_tfpe.studies.inference.experiment import Setting
from dolfinx_tfpe.studies.inference.forward import Prediction
from dolfinx_tfpe.studies.inference.study import Study
from mpi4py import MPI

import numpy as np


class ClosedForm:
    """Stands in for `ForwardModel`. Each column is a function of t, or t and x, and parameters."""

    coordinates, dimension, may_refine = "cartesian", 1, False

    def __init__(self, **columns):
        self._functions, self.columns, self.calls = columns, list(columns), 0
        self.exits = [name.removeprefix("rate_") for name in columns if name.startswith("rate_")]

    def __call__(self, request, values, resolution):
        self.calls += 1
        t = request.times
        columns = {name: self._functions[name](t, **values) + 0 * t for name in request.columns}
        if request.points is not None:
            columns["density"] = self._functions["density"](t, request.points[:, 0], **values)
        return Prediction(columns, "closed form", [])


def study_of(model, data, parameters, uses=None, **options):
    setting = Setting(model, list(uses or parameters))
    data = data if isinstance(data, list) else [data]
    return Study(data, Coordinates(parameters), lambda *_: setting, MPI.COMM_SELF, **options)


def competing_exits():
    """Particles leave to the left at the rate a, and to the right at the rate b. There are two."""

    def mass(t, a, b):
        return 2 * np.exp(-(a + b) * t)

    return ClosedForm(
        mass=mass,
        rate_left=lambda t, a, b: a * mass(t, a, b),
        rate_right=lambda t, a, b: b * mass(t, a, b),
    )


def drifting_cloud():
    def density(t, x, v, D):
        return 3 * np.exp(-((x - v * t) ** 2) / (4 * D * t)) / np.sqrt(4 * np.pi * D * t)

    return ClosedForm(mass=lambda t, v, D: 3, density=density)
