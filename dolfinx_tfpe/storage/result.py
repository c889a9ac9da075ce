"""The result of a run, whether it has just been made or was read from its folder."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import AccuracyWarning, InputError, finite_number, one_of
from ..fem.fields import Field, values_at
from ..notebook import html_summary
from ..parallel import wait_for_all
from ..stepping.settings import QUANTITIES
from .datasets import free_name, run_dataset

# A time that is asked for may differ from a saved one by this share, as a printed one does.
NEAR_TIME = 1e-9

Fields = dict[float, Field]


@dataclass(frozen=True, eq=False)
class Result:
    """What `solve` returns, and `load` for a run's folder. It can be pickled.

    If it was solved on several ranks, all must call its methods, or pickle it, together.

    Attributes:
        t, u: The time reached, and the solution then as a DOLFINx Function. A loaded result has
            None for u if its folder has no field at that time.
        observables: An array for each column of `observables.csv`, "t" included.
        fields: The solution at each of the `times` asked for. If loaded, at every saved time.
        steps, rejected_steps: How many steps were kept and refused.
        warnings: The text of each `AccuracyWarning`.
        seconds: The time spent on "setup", "stepping" and "output".
        mesh_error: The estimated relative L2 error from the mesh, if it had a tolerance.
        space: "subspace" if the run stayed in one to its end, and else "full".
        quantities: Like `fields`, for "w" and "flux". They include the end.
        coordinates: Those of the problem.
        status: "done", or for a loaded result also "stopped", "failed" or "unfinished".
        missing: What a loaded result lacks, in words.
        errors: With a mesh tolerance, the columns of `errors.csv`: the estimated absolute error of
            each of the `observables`, from time and mesh together.
        curve_errors: Each curve's largest error where the tolerance holds, as a share of its peak.
        resolved_from: The time from which the mesh resolves all curves, if there is one.
        curves: The columns of `curves.csv`, if the problem file has `[curves]`.
    """

    t: float
    u: Field = field(repr=False)
    observables: dict[str, Floats] = field(repr=False)
    fields: Fields = field(repr=False)
    steps: int
    rejected_steps: int
    warnings: list[str]
    seconds: dict[str, float]
    mesh_error: float | None = None
    space: str = "full"
    quantities: dict[str, Fields] = field(default_factory=dict, repr=False)
    coordinates: str = field(default="cartesian", repr=False)
    status: str = "done"
    missing: list[str] = field(default_factory=list)
    errors: dict[str, Floats] = field(default_factory=dict, repr=False)
    curve_errors: dict[str, float] = field(default_factory=dict, repr=False)
    resolved_from: float | None = field(default=None, repr=False)
    curves: dict[str, Floats] = field(default_factory=dict, repr=False)

    def at(self, points: ArrayLike, t: float | None = None, field: str = "u") -> Floats:
        """The values of a field at points, at the element's full degree. Outside, they are NaN.

        Args:
            points: An array whose last axis has the coordinates. In 1D, any array of x.
            t: A saved time. By default, the end.
            field: "u", "w" or "flux". The flux has a last axis for its components. The
                tolerances bound only u, and the other two have fewer right digits.
        """
        saved = self._saved(field, is_needed=True)
        if t is None and (t := max(saved)) != self.t:
            note = f"the run reached t = {self.t:g}, but this is its last saved field, at t = {t:g}"
            warnings.warn(note, AccuracyWarning, stacklevel=2)
        wanted = finite_number(t, "t")
        nearest = min(saved, key=lambda time: abs(time - wanted))
        if not math.isclose(nearest, wanted, rel_tol=NEAR_TIME):
            reason = f"{field} was not saved at {wanted:.10g}, but only at {_listed(list(saved))}"
            raise InputError(f"{reason}. Give solve the times that you need", "t")
        return values_at([saved[nearest]], points)[0]

    def to_xarray(self, shape: int | Sequence[int] | None = None) -> Any:
        """An `xarray.Dataset`: the curves along `t`, and the fields along `t_saved`, x, y and z.

        Estimated errors are `NAME_error`. The `curves` are `curves.NAME`, along `t_curves`.

        Args:
            shape: The numbers of points of a regular grid over the mesh's bounding box.
        """
        fields = {name: saved for name in QUANTITIES if (saved := self._saved(name))}
        facts = {"status": self.status, "steps": self.steps, "mesh_error": self.mesh_error}
        notes = {"warnings": "\n".join(self.warnings), "missing": "\n".join(self.missing)}
        errors = {
            free_name(f"{name}_error", self.observables, "errors"): values
            for name, values in self.errors.items()
            if name != "t"
        }
        curves = {k if k == "t" else f"curves.{k}": values for k, values in self.curves.items()}
        tables = {"t": self.observables | errors, "t_curves": curves}
        return run_dataset(tables, fields, shape, facts | notes)

    def plot(self, field: str = "u") -> Any:
        """A Matplotlib figure, with a field at some saved times above the observables."""
        from ..plots import plots
        from ..plots.figures import drawing

        saved = self._saved(field, is_needed=field != "u" or not self.observables)
        with drawing(None) as figure:
            if saved:
                mesh = saved[max(saved)].function_space.mesh
                wait_for_all(mesh.comm, "plot a result")
                # A start may be a point mass, which would set the scale for all times.
                times = plots.shown_times(list(saved), mesh.geometry.dim, skipped=int(0 in saved))
                plots.sample_fields({t: saved[t] for t in times}, self.coordinates)(figure)
            if self.observables:
                start = plots.log_start(self.observables, list(saved))
                plots.draw_observables(figure, self.observables, start, self.errors)
        return figure

    def _saved(self, name: str, is_needed: bool = False) -> Fields:
        """A field at all the times that we have, in order."""
        name = one_of(name, "field", QUANTITIES)
        saved = self.fields if name == "u" else self.quantities.get(name, {})
        if name == "u" and self.u is not None:
            saved = saved | {self.t: self.u}
        if is_needed and not saved:
            hint = f'Solve with "{name}" among the quantities, and with fields = "vtk"'
            raise InputError(f"{name} was not saved. {'; '.join(self.missing) or hint}", "field")
        return dict(sorted(saved.items()))

    def _repr_html_(self) -> str:
        """It does not communicate."""
        rows = {name: f"{values[-1]:.6g}" for name, values in self.observables.items()}
        for name, errors in self.errors.items():
            rows[name] += f" ± {errors[-1]:.1g}"
        rows.pop("t", None)
        if self.mesh_error is not None:
            rows["relative error from the mesh"] = f"{self.mesh_error:.2g}"
        for name in QUANTITIES:
            if saved := self._saved(name):
                rows[f"{name} is saved at"] = _listed(list(saved))
        title = f"Run {self.status} at t = {self.t:g}, after {self.steps} steps"
        return html_summary(title, list(rows.items()), [*self.missing, *self.warnings])


def _listed(times: list[float]) -> str:
    shown = [f"{t:.10g}" for t in times]
    return "t = " + ", ".join(shown if len(shown) <= 12 else [*shown[:8], "…", *shown[-3:]])
