"""What a fit found."""

import itertools
import math
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Floats
from ...notebook import html_summary
from ...plots.fit_series import ConfidenceBand, Distribution
from ...storage.datasets import dataset
from .data import Curve, DataSet
from .profiles import Profile

STRONG_CORRELATION = 0.8
# A record shows little of a noise whose correlation time exceeds this share of it.
LONG_CORRELATION = 0.3


@dataclass(frozen=True, eq=False)
class FitResult:
    """The likeliest parameters, their errors, and how well they fit. Print it for the table.

    Attributes:
        values, stderr: By parameter. The size of the noise is estimated from the residuals. An
            error that the data do not determine is NaN.
        correlations: `correlations[a][b]`.
        chi_square: Σ ((value − model) / σ)² over the curves, each on its scale.
        evaluations: How many runs of the solver it took.
        converged: Whether the step that remains is well below a standard error.
        warnings: The text of each `AccuracyWarning`.
        curves, models: The curves, sorted by time, and the model at their times.
        has_pattern: Whether the residuals are smoother than their noise. Then the errors are too
            small.
        log_likelihood: With every constant.
        aic: Akaike's criterion, less the constant that makes it N ln(χ²/N) + 2p for plain least
            squares. Of two models for the same data and σ, lower is better.
        estimated: How many numbers were estimated, with those of the noise.
        points, skipped: How many rows of data were used, and how many left out.
        noise: For each curve, its `size` in units of σ, `correlation_time` and `independent_share`.
        profiles: By parameter, if they were asked for. `intervals` has their ends.
        method: How the model was solved: "laplace", "steps", or both.
        missing: What `load` could not read.
    """

    values: dict[str, float]
    stderr: dict[str, float]
    correlations: dict[str, dict[str, float]] = field(repr=False)
    chi_square: float
    evaluations: int
    converged: bool
    warnings: list[str]
    curves: list[Curve] = field(repr=False)
    models: list[Floats] = field(repr=False)
    has_pattern: bool
    _: KW_ONLY
    log_likelihood: float = math.nan
    aic: float = math.nan
    reduced_chi_square: float = math.nan
    estimated: int = 0
    points: int = 0
    skipped: int = 0
    method: str = "steps"
    noise: list[dict[str, float]] = field(default_factory=list, repr=False)
    profiles: dict[str, Profile] = field(default_factory=dict, repr=False)
    data: list[DataSet] = field(default_factory=list, repr=False)
    bands: list[ConfidenceBand] = field(default_factory=list, repr=False)
    distributions: list[Distribution] = field(default_factory=list, repr=False)
    missing: list[str] = field(default_factory=list, repr=False)

    @property
    def intervals(self) -> dict[str, tuple[float | None, float | None]]:
        """At 95%, by profile likelihood. An open end is None."""
        return {name: profile.interval for name, profile in self.profiles.items()}

    @property
    def bic(self) -> float:
        """Schwarz's criterion, k ln N − 2 ln L."""
        return self.estimated * math.log(self.points or 1) - 2 * self.log_likelihood

    def plot(self, path: Path | None = None) -> Any:
        """A Matplotlib figure of the data, the model and the residuals."""
        from ...plots.fit_plots import plot_fit

        return plot_fit(path, {"model": self}, self.bands, "95% confidence")

    def to_xarray(self) -> Any:
        """The values along `parameter`, and all curves one after the other along `point`."""
        variables: dict[str, Any] = {
            "value": ("parameter", list(self.values.values())),
            "stderr": ("parameter", list(self.stderr.values())),
        }
        parts = [
            (np.full(len(model), number), curve.times, curve.values, curve.sigma, model)
            for number, (curve, model) in enumerate(zip(self.curves, self.models), start=1)
        ]
        for name, columns in zip(("curve", "t", "data", "sigma", "model"), zip(*parts)):
            variables[name] = "point", np.concatenate(columns)
        facts = {key: getattr(self, key) for key in ("chi_square", "log_likelihood", "aic")}
        facts["converged"] = int(self.converged)
        return dataset(variables, {"parameter": list(self.values)}, facts)

    def _repr_html_(self) -> str:
        rows = [[k, f"{value:.6g} ± {self.stderr[k]:.2g}"] for k, value in self.values.items()]
        notes = str(self).splitlines()[len(rows) + 1 :]
        return html_summary("Fit", rows, [*notes, *self.warnings])

    @property
    def table(self) -> str:
        """The parameters, their strong correlations, and the correlated noise."""
        width = max(map(len, ["parameter", *self.values]))
        lines = [f"{'parameter':<{width}} {'value':>13} {'standard error':>15}"]
        lines[0] += f"{'':10}95% interval" * bool(self.profiles)
        for name, value in self.values.items():
            error = self.stderr[name]
            share = f"  ({100 * error / abs(value):.2g}%)" if 0 < error < abs(value) else ""
            shown = "unknown" if math.isnan(error) else f"{error:.2g}"
            ends = ["open" if end is None else f"{end:.5g}" for end in self.intervals.get(name, ())]
            row = f"{name:<{width}} {value:>13.6g} {shown:>15}{share:<10}{' to '.join(ends)}"
            lines.append(row.rstrip())
        pairs = [(self.correlations[a][b], a, b) for a, b in itertools.combinations(self.values, 2)]
        strong = [pair for pair in pairs if abs(pair[0]) >= STRONG_CORRELATION]
        for correlation, a, b in sorted(strong, key=lambda pair: -abs(pair[0])):
            lines.append(f"correlation of {a} and {b}: {correlation:+.4f}")
        for number, (curve, noise) in enumerate(zip(self.curves, self.noise), start=1):
            if curve.noise == "correlated":
                lines.append(
                    f"noise of {curve.name or f'curve {number}'}: correlation time "
                    f"{noise['correlation_time']:.3g}, independent share "
                    f"{100 * noise['independent_share']:.0f}%"
                )
                if noise["correlation_time"] > LONG_CORRELATION * np.ptp(curve.times):
                    lines.append(
                        "That is a good part of the record, so the noise may stand in for "
                        "something that the model lacks."
                    )
        return "\n".join(lines)

    def __str__(self) -> str:
        lines = [self.table]
        skipped = f" ({self.skipped} with an empty cell skipped)" if self.skipped else ""
        counted = f"from {self.points} points{skipped}"
        has_particles = self.distributions or math.isnan(self.chi_square)
        if self.estimated <= len(self.values) + 1 and not has_particles:
            lines.append(
                f"χ² = {self.chi_square:.5g} {counted}, "
                f"reduced χ² = {self.reduced_chi_square:.4g}, AIC = {self.aic:.5g}"
            )
        else:
            lines.append(f"ln L = {self.log_likelihood:.3f} {counted}, BIC = {self.bic:.5g}")
        if self.has_pattern:
            cure = 'Set noise = "correlated", or try'
            if all(curve.noise == "correlated" for curve in self.curves):
                cure = "They are smoother than even the correlated noise: try"
            lines.append(
                "The residuals follow a pattern, so the errors are likely too small. "
                f"{cure} another model."
            )
        return "\n".join(lines)
