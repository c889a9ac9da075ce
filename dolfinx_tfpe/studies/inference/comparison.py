"""Ranks models of the same data by Akaike's criterion."""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import AccuracyWarning, InputError
from ...storage.folder import Folder
from .data import Curve, DataSet, Events
from .fitting import give_warnings, remove_journal, run_fit
from .objective import Progress
from .result import FitResult
from .study import Study

FILES = ("comparison.csv", "comparison.png")


@dataclass(frozen=True, eq=False)
class ModelComparison:
    """Models of the same data, ranked. Print it for the table.

    Attributes:
        fits: By the models' names, best first.
        rows: In that order, each with `model`, `parameters`, `log_likelihood`, `aic`, `bic` and
            `weight`. `parameters` counts those of the noise too, and `aic` keeps every constant.
            Akaike's weights add up to 1.
    """

    fits: dict[str, FitResult]
    rows: list[dict[str, Any]]

    @classmethod
    def of(cls, fits: Mapping[str, FitResult]) -> "ModelComparison":
        for name, fit in fits.items():
            known = sum(len(data.times) for data in fit.data or fit.curves)
            if math.isnan(fit.log_likelihood) or known != fit.points:
                raise InputError(
                    f"{name} was stored without its likelihood or its data: fit it again"
                )
        check_same_data({name: fit.data or fit.curves for name, fit in fits.items()})
        aic = {name: 2 * (fit.estimated - fit.log_likelihood) for name, fit in fits.items()}
        names = sorted(fits, key=aic.__getitem__)
        odds = [math.exp((aic[names[0]] - aic[name]) / 2) for name in names]
        rows = [
            {
                "model": name,
                "parameters": fits[name].estimated,
                "log_likelihood": fits[name].log_likelihood,
                "aic": aic[name],
                "bic": fits[name].bic,
                "weight": own / sum(odds),
                "converged": str(fits[name].converged).lower(),
            }
            for name, own in zip(names, odds)
        ]
        return cls({name: fits[name] for name in names}, rows)

    def __str__(self) -> str:
        width = max(map(len, ["model", *self.fits]))
        lines = [f"{'model':<{width}} parameters {'ln L':>11} {'AIC':>10} {'BIC':>10}   weight"]
        for row, fit in zip(self.rows, self.fits.values()):
            remark = "  (the residuals follow a pattern)" * fit.has_pattern
            lines.append(
                f"{row['model']:<{width}} {row['parameters']:>10} {row['log_likelihood']:>11.2f} "
                f"{row['aic']:>10.1f} {row['bic']:>10.1f} {row['weight']:>8.2g}"
                + (remark if fit.converged else "  (not converged)")
            )
        return "\n".join(lines)

    def write(self, folder: Folder) -> None:
        from ...plots.fit_plots import plot_fit

        folder.write_table("comparison.csv", [self.rows[0], *(row.values() for row in self.rows)])
        best = self.rows[0]["aic"]
        labels = [f"{row['model']}, ΔAIC = {row['aic'] - best:.1f}" for row in self.rows]
        labelled = dict(zip(labels, self.fits.values()))
        folder.write("comparison.png", lambda path: plot_fit(path, labelled))


def run_comparison(
    studies: Mapping[str, Study],
    path: Path | None,
    places: Mapping[str, str] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> ModelComparison:
    """Fits each model into a folder within `path`: that of its name, or the one in `places`."""
    check_same_data({name: study.data for name, study in studies.items()})
    comm = next(iter(studies.values())).comm
    folder = Folder(path, comm) if path else None
    paths = {name: path and path / (places or {}).get(name, name) for name in studies}
    if folder:
        for study in studies.values():
            study.spare_sources(folder, FILES)
        # Refuse now, and not after some of the fits.
        results = [f"{(places or {}).get(name, name)}/fit.json" for name in studies]
        with folder.claim([*FILES, *results], resume, overwrite):
            pass
    fits = {}
    for name, study in studies.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            fits[name] = run_fit(
                study,
                paths[name],
                resume=resume,
                overwrite=overwrite,
                progress=progress and functools.partial(_named, progress, name),
                keeps_journal=True,
            )
        give_warnings((f"{name}: {warning}" for warning in fits[name].warnings), comm)
    comparison = ModelComparison.of(fits)
    if folder:
        comparison.write(folder)
        for own in filter(None, paths.values()):
            remove_journal(Folder(own, comm))
    return comparison


def _named(progress: Progress, name: str, activity: str, *facts: Any) -> None:
    progress(f"{name}: {activity}", *facts)


def model_names(paths: Sequence[Path]) -> list[str]:
    """Each file's name, with its folder's or a number where two would be the same."""
    choices = [path.stem for path in paths], [f"{p.resolve().parent.name}_{p.stem}" for p in paths]
    distinct = (names for names in choices if len({name.lower() for name in names}) == len(paths))
    return next(distinct, [f"{path.stem}_{number}" for number, path in enumerate(paths, start=1)])


def check_same_data(data: Mapping[str, Sequence[DataSet]]) -> None:
    """Likelihoods compare only on the same rows. Their order, σ and noise may differ."""
    if len(data) < 2:
        raise InputError("a comparison needs two models or more")
    (first, rows), *others = ((name, _rows(sets)) for name, sets in data.items())
    for name, own in others:
        if own != rows:
            how = (
                "in their values"
                if len(own) == len(rows)
                else f"in {len(rows)} and {len(own)} rows"
            )
            raise InputError(
                f"{first} and {name} fit different data ({how}), so their likelihoods cannot be "
                "compared. Give both the same files and columns."
            )


def _rows(sets: Sequence[DataSet]) -> list[tuple[Any, ...]]:
    rows: list[tuple[Any, ...]] = []
    for data in sets:
        if isinstance(data, Curve):
            seen = data.values
        elif isinstance(data, Events):
            seen = np.full(len(data.times), "") if data.exits is None else np.char.lower(data.exits)
        else:
            seen = data.points
        rows += [(type(data).__name__, *row) for row in zip(data.times.tolist(), seen.tolist())]
    return sorted(rows)
