"""What a fit found: as an object, as a table, and as files."""

import itertools
import json
import math
from dataclasses import dataclass, field
from pathlib import Path

from ...arrays import Floats
from ...files.cells import write_table
from ...files.folder import replacing
from .curves import Curve

STRONG_CORRELATION = 0.8
FILES = ("fit.json", "fit.csv", "fit.png", "fitted.toml")


@dataclass(frozen=True, eq=False)
class FitResult:
    """Print it for the table.

    Attributes:
        values, stderr: By parameter. The errors are scaled by the reduced χ². One that the data
            do not determine is NaN.
        correlations: `correlations[a][b]`.
        chi_square: Σ ((value − model) / σ)².
        evaluations: How many runs of the solver it took.
        converged: Whether the step that remains is well below a standard error.
        warnings: The text of each `AccuracyWarning`.
        curves, models: The data, sorted by time, and the model at their times.
        has_pattern: Whether the residuals are smoother than noise. Then the errors are too small.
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

    @property
    def points(self) -> int:
        return sum(len(curve.times) for curve in self.curves)

    @property
    def skipped(self) -> int:
        return sum(curve.skipped for curve in self.curves)

    @property
    def reduced_chi_square(self) -> float:
        return self.chi_square / (self.points - len(self.values))

    @property
    def aic(self) -> float:
        """Akaike's criterion, N ln(χ²/N) + 2p. Of two models for the same data, lower is better."""
        mean = self.chi_square / self.points
        return self.points * math.log(mean) + 2 * len(self.values) if mean else -math.inf

    def __str__(self) -> str:
        width = max(map(len, ["parameter", *self.values]))
        lines = [f"{'parameter':<{width}} {'value':>13} {'standard error':>15}"]
        for name, value in self.values.items():
            error = self.stderr[name]
            share = f"  ({100 * error / abs(value):.2g}%)" if 0 < error < abs(value) else ""
            shown = "unknown" if math.isnan(error) else f"{error:.2g}"
            lines.append(f"{name:<{width}} {value:>13.6g} {shown:>15}{share}")
        pairs = [(self.correlations[a][b], a, b) for a, b in itertools.combinations(self.values, 2)]
        strong = [pair for pair in pairs if abs(pair[0]) >= STRONG_CORRELATION]
        for correlation, a, b in sorted(strong, key=lambda pair: -abs(pair[0])):
            lines.append(f"correlation of {a} and {b}: {correlation:+.4f}")
        skipped = f" ({self.skipped} with an empty cell skipped)" if self.skipped else ""
        lines.append(
            f"χ² = {self.chi_square:.5g} from {self.points} points{skipped}, "
            f"reduced χ² = {self.reduced_chi_square:.4g}, AIC = {self.aic:.5g}"
        )
        if self.has_pattern:
            lines.append("The residuals follow a pattern, so the errors are likely too small.")
        return "\n".join(lines)


def write_result(folder: Path, result: FitResult) -> None:
    from ...plots.study_plots import plot_fit

    def finite(number: float) -> float | None:
        return number if math.isfinite(number) else None

    facts = {
        "parameters": {
            name: {"value": value, "stderr": finite(result.stderr[name])}
            for name, value in result.values.items()
        },
        "correlations": {
            a: {b: finite(number) for b, number in row.items()}
            for a, row in result.correlations.items()
        },
        "chi_square": result.chi_square,
        "reduced_chi_square": result.reduced_chi_square,
        "aic": finite(result.aic),
        **{
            key: getattr(result, key)
            for key in ("points", "skipped", "evaluations", "converged", "has_pattern", "warnings")
        },
    }
    with replacing(folder / "fit.json") as file:
        file.write(json.dumps(facts, indent=2, ensure_ascii=False).encode() + b"\n")
    rows: list[list[str | float]] = [["curve", "t", "value", "sigma", "model", "residual"]]
    for number, (curve, model) in enumerate(zip(result.curves, result.models), start=1):
        columns = (
            curve.times,
            curve.values,
            curve.sigma,
            model,
            (curve.values - model) / curve.sigma,
        )
        rows += [[number, *row] for row in zip(*columns)]
    write_table(folder / "fit.csv", rows)
    plot_fit(folder / "fit.png", result.curves, {"model": result.models})
