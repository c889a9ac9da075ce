"""The files of a fit: writing them, and reading those of any release."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from ...plots.fit_series import Distribution
from ...storage.folder import Folder, Unreadable
from .data import Curve
from .profiles import Profile
from .result import FitResult

FILES = ("fit.json", "fit.csv", "fit.png", "fitted.toml", "profiles.png", "distributions.json")
# The attributes of a result that fit.json holds as they are.
_PLAIN = (
    *("chi_square", "reduced_chi_square", "log_likelihood", "aic", "estimated", "points"),
    *("skipped", "evaluations", "method", "converged", "has_pattern", "warnings"),
)
_OF_A_CURVE = "name", "labels", "noise", "scale"


def write_result(folder: Folder, result: FitResult) -> None:
    folder.write_json("fit.json", _facts(result))
    rows: list[list[str | float]] = [["curve", "t", "value", "sigma", "model", "residual"]]
    for number, (curve, model) in enumerate(zip(result.curves, result.models), start=1):
        columns = curve.times, curve.values, curve.sigma, model, curve.residuals(model)
        rows += [[number, *row] for row in zip(*columns)]
    folder.write_table("fit.csv", rows)
    folder.write("fit.png", result.plot)
    for earlier in "distributions.json", "profiles.png":
        folder.write(earlier, lambda path: path.unlink(missing_ok=True))
    if result.distributions:
        panels = [
            {key: np.asarray(entry).tolist() for key, entry in one._asdict().items()}
            for one in result.distributions
        ]
        folder.write_json("distributions.json", {"distributions": panels})
    if result.profiles:
        from ...plots.fit_plots import plot_profiles

        folder.write("profiles.png", lambda path: plot_profiles(path, result))


def _facts(result: FitResult) -> dict[str, Any]:
    parameters: dict[str, dict[str, Any]] = {
        name: {"value": value, "stderr": result.stderr[name]}
        for name, value in result.values.items()
    }
    for name, interval in result.intervals.items():
        parameters[name]["interval"] = interval
    return {
        "parameters": parameters,
        "correlations": result.correlations,
        "bic": result.bic,
        **{key: getattr(result, key) for key in _PLAIN},
        "curves": [
            {key: getattr(curve, key) for key in _OF_A_CURVE} | noise
            for curve, noise in zip(result.curves, result.noise)
        ],
        "profiles": {name: asdict(profile) for name, profile in result.profiles.items()},
    }


def read_result(folder: Folder) -> FitResult:
    """As much as the folder still has. A curve's formula is not stored, so its `model` is empty."""
    found: dict[str, Any] = {"values": {}, "stderr": {}, "correlations": {}, "warnings": []}
    found |= {"chi_square": math.nan, "evaluations": 0, "converged": False, "has_pattern": False}
    found |= {"curves": [], "models": [], "noise": [], "missing": []}
    readers = {"fit.json": _read_facts, "fit.csv": _read_curves}
    if folder.has("distributions.json"):
        readers["distributions.json"] = _read_distributions
    for name, read in readers.items():
        try:
            found |= read(folder, found["noise"])
        except Unreadable as error:
            found["missing"].append(str(error))
        except (KeyError, TypeError, ValueError, AttributeError):
            found["missing"].append(f"{folder.path / name} is damaged")
    if not (found["values"] or found["curves"]):
        raise Unreadable("; ".join(found["missing"]) or f"{folder.path} holds no fit")
    return FitResult(**found)


def _number(stored: Any) -> Any:
    return math.nan if stored is None else stored


def _read_facts(folder: Folder, described: list[dict[str, Any]]) -> dict[str, Any]:
    facts = folder.read_json("fit.json")
    return {
        "values": {name: entry["value"] for name, entry in facts["parameters"].items()},
        "stderr": {name: _number(entry["stderr"]) for name, entry in facts["parameters"].items()},
        "correlations": {
            a: {b: _number(entry) for b, entry in row.items()}
            for a, row in facts["correlations"].items()
        },
        "noise": facts.get("curves", []),
        "profiles": {name: Profile(**entry) for name, entry in facts.get("profiles", {}).items()},
        **{key: _number(facts[key]) for key in _PLAIN if key in facts},
    }


def _read_curves(folder: Folder, described: list[dict[str, Any]]) -> dict[str, Any]:
    """`described` is what fit.json says of each curve."""
    table, curves, models = folder.read_columns("fit.csv"), [], []
    for place, number in enumerate(np.unique(table["curve"])):
        t, values, sigma, model = (
            table[name][table["curve"] == number] for name in ("t", "value", "sigma", "model")
        )
        options = {key: described[place].pop(key) for key in _OF_A_CURVE} if described else {}
        curves.append(Curve(t, values, "", sigma=sigma, **options))
        models.append(model)
    return {"curves": curves, "models": models}


def _read_distributions(folder: Folder, described: list[dict[str, Any]]) -> dict[str, Any]:
    panels = folder.read_json("distributions.json")["distributions"]
    entries = (
        (v if isinstance(v, str) else np.array(v, float) for v in p.values()) for p in panels
    )
    return {"distributions": list(map(Distribution._make, entries))}
