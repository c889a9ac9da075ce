"""A solver for the time-fractional Fokker–Planck equation, on DOLFINx."""

from typing import NoReturn

from .errors import AccuracyWarning, InputError, InstallationError, SolverError, Stopped

__version__ = "0.3.0"
__all__ = [
    "AccuracyWarning",
    "Curve",
    "Curves",
    "Dirac",
    "Events",
    "FitResult",
    "Grid",
    "History",
    "Inflow",
    "InputError",
    "Integral",
    "Mean",
    "Mobile",
    "Nodal",
    "Output",
    "PointValue",
    "Positions",
    "Problem",
    "Random",
    "Result",
    "Robin",
    "SolverError",
    "Step",
    "StepController",
    "Stopped",
    "Table",
    "Value",
    "WeakForm",
    "box",
    "compare",
    "curves",
    "erfc",
    "erfcx",
    "evolve",
    "expm1",
    "fit",
    "floor",
    "heaviside",
    "interval",
    "load",
    "log1p",
    "mittag_leffler",
    "mod",
    "objective",
    "omega",
    "read_mesh",
    "sample",
    "solve",
    "sweep",
]

try:
    from . import compat  # noqa: F401
except InstallationError as error:
    # Put off until first use, so that `tfpe --help` works without DOLFINx.
    _reason = str(error)

    def __getattr__(name: str) -> NoReturn:
        raise InstallationError(_reason) if name in __all__ else AttributeError(name)

else:
    from .expressions.grids import Grid
    from .expressions.special import erfc, erfcx, expm1, floor, heaviside, log1p, mod
    from .expressions.symbols import mittag_leffler, omega
    from .expressions.tables import Table
    from .fractional.control import StepController
    from .fractional.history import History
    from .meshes.boxes import box, interval
    from .meshes.formats.reading import read_mesh
    from .model.conditions import Inflow, Mobile, Robin, Value
    from .model.forms import WeakForm
    from .model.problem import Problem
    from .model.quantities import Integral, Mean, PointValue
    from .model.starts import Dirac, Nodal, Random
    from .running.curves import Curves
    from .running.output import Output
    from .solving import curves, evolve, solve
    from .stepping.result import Step
    from .storage.result import Result
    from .studies.fit import Curve, Events, FitResult, Positions, compare, fit, objective, sample
    from .studies.loading import load
    from .studies.sweep import sweep
