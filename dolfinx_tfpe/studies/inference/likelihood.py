"""The likelihood of all data sets, given what the model predicts for each.

A curve's noise is Gaussian, of a size that is estimated with the rest. A particle contributes
its probability density. Every constant is kept, so that any two fits of the same data compare.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from .data import Curve, DataSet, Events, Positions
from .noise import Noise, Noises, Replicates, likeliest_noise

# Residuals below this share of the data are the solver's rounding, and no scatter of the data.
ROUNDING = 1e-8
# A row is impossible if all the particles together had less than this chance to give its like.
IMPOSSIBLE = 1e-6
# On the log scale, a model is not resolved below this share of the least value.
LEAST_MODEL = 1e-3
# The spacings of ln τ and ln η in the sum over a correlated noise.
NOISE_SPACINGS = 0.3, 1.0
# A noise is left out of that sum if its deviance exceeds the best by this.
NEGLIGIBLE_DEVIANCE = 25.0
# With fewer points no pattern would ever be significant, so the level stays at theirs.
FEW_POINTS = 25


@dataclass(frozen=True, eq=False)
class Score:
    """The likelihood of one prediction. The dictionaries go by the places of the curves.

    Attributes:
        compared: For each data set, the model in the terms in which it is compared: in units of σ
            for a curve, and as the logarithm of the density for particles.
        noises: The correlations of the noise.
        whitened: The residuals in units of σ, with those correlations taken out.
        sizes: The standard deviation of the noise, in units of σ.
    """

    log_likelihood: float
    compared: list[Floats]
    noises: dict[int, Noise]
    whitened: dict[int, Floats]
    sizes: dict[int, float]

    @property
    def residuals(self) -> Floats:
        """r, such that a change c in `compared` changes −2 ln L by about |r − weigh(c)|² − |r|².

        For curves that is the Gauss–Newton model. For particles r = 1, which takes the outer
        product of their scores for the curvature (Berndt, Hall, Hall and Hausman).
        """
        return np.concatenate(
            [
                self.whitened[k] / self.sizes[k] if k in self.sizes else np.ones(len(compared))
                for k, compared in enumerate(self.compared)
            ]
        )

    def weigh(self, changes: Sequence[Floats]) -> Floats:
        return np.concatenate(
            [
                self.noises[k].whiten(change) / self.sizes[k] if k in self.sizes else change
                for k, change in enumerate(changes)
            ]
        )


class Likelihood:
    """The probability of the data as a function of the model's predictions.

    Attributes:
        curves: By their places among the data sets.
        rows: How many measurements there are. `curve_rows` are those of the curves.
        noise_parameters: How many numbers are estimated beside the model's parameters.
    """

    def __init__(self, data: Sequence[DataSet]) -> None:
        self.data, self.rows = list(data), sum(len(d.times) for d in data)
        self.curves = {k: d for k, d in enumerate(data) if isinstance(d, Curve)}
        self.correlated = [k for k, curve in self.curves.items() if curve.noise == "correlated"]
        self._measured = {k: curve.on_scale(curve.values) for k, curve in self.curves.items()}
        self._white = {k: Noise(Replicates(curve.times)) for k, curve in self.curves.items()}
        # Independent curves on one scale share the size of their noise, as their σ's ratios say.
        groups: dict[int | str, list[int]] = {}
        for k, curve in self.curves.items():
            groups.setdefault(k if k in self.correlated else curve.scale, []).append(k)
        self._groups = list(groups.values())
        self.noise_parameters = len(groups) + 2 * len(self.correlated)
        self._jacobians = -sum(
            float(np.log(c.sigma * (c.values if c.scale == "log" else 1)).sum())
            for c in self.curves.values()
        )

    @property
    def is_least_squares(self) -> bool:
        """Whether the likeliest parameters are those with the least χ²."""
        return len(self.curves) == len(self.data) and self.noise_parameters == 1

    @property
    def curve_rows(self) -> int:
        return sum(len(curve.times) for curve in self.curves.values())

    @property
    def aic_constant(self) -> float:
        """What 2k − 2 ln L has beyond N ln(χ²/N) + 2p, for plain least squares."""
        of_sigma = sum(2 * float(np.log(curve.sigma).sum()) for curve in self.curves.values())
        return self.curve_rows * (1 + math.log(2 * math.pi)) + of_sigma + 2 * bool(self.curves)

    def chi_square(self, score: Score) -> float:
        """Of the curves, without regard to correlations. NaN if there are none."""
        squares = [np.sum((m - score.compared[k]) ** 2) for k, m in self._measured.items()]
        return float(sum(squares)) if squares else math.nan

    def magnitudes(self) -> list[Floats]:
        """What a change in `compared` is small against. For a logarithm, that is 1."""
        sizes = [np.ones(len(d.times)) for d in self.data]
        for k, curve in self.curves.items():
            sizes[k] = (1 if curve.scale == "log" else curve.values) / curve.sigma
        return sizes

    def compared(self, models: Sequence[Floats], is_floored: bool = True) -> list[Floats]:
        """With the floor, a hopeless row does not hide what the others say about a poor start."""
        if is_floored:
            models = [
                np.fmax(model, least_resolved(d, model)) for d, model in zip(self.data, models)
            ]
        with np.errstate(divide="ignore"):
            return [
                d.on_scale(model) if isinstance(d, Curve) else np.log(np.fmax(model, 0))
                for d, model in zip(self.data, models)
            ]

    def score(self, compared: list[Floats], as_independent: bool = False) -> Score:
        residuals = {k: measured - compared[k] for k, measured in self._measured.items()}
        noises = dict(self._white)
        for k in () if as_independent else self.correlated:
            noises[k] = likeliest_noise(noises[k].replicates, residuals[k])
        whitened = {k: noises[k].whiten(r) for k, r in residuals.items()}
        total = self._jacobians + self.of_particles(compared)
        total -= sum(noise.log_determinant for noise in noises.values()) / 2
        sizes: dict[int, float] = {}
        for group in self._groups:
            count = sum(len(residuals[k]) for k in group)
            squares = sum(float(whitened[k] @ whitened[k]) for k in group)
            rounding = ROUNDING**2 * sum(float(np.sum(self._measured[k] ** 2)) for k in group)
            variance = max((squares + rounding) / count, np.finfo(float).tiny)
            total -= count / 2 * (math.log(2 * math.pi * variance) + 1)
            sizes |= dict.fromkeys(group, math.sqrt(variance))
        return Score(total, compared, noises, whitened, sizes)

    def of_particles(self, compared: Sequence[Floats]) -> float:
        return sum(float(c.sum()) for k, c in enumerate(compared) if k not in self.curves)

    def unexplained(self, score: Score) -> float:
        """The curves' squared residuals, as a share of those from the best constant for each."""
        flat = 0.0
        for k, measured in self._measured.items():
            constant = self.curves[k].sigma.min() / self.curves[k].sigma
            mean = constant * (constant @ measured) / (constant @ constant)
            flat += float(np.sum((measured - mean) ** 2))
        return self.chi_square(score) / flat if flat else math.inf


class MarginalLikelihood:
    """The likelihood with the noise integrated out, up to a constant, for sampling.

    The noise's size, τ and η have log-uniform priors. The first integral has the same form as
    the maximum, and the others are sums over a grid.
    """

    def __init__(self, likelihood: Likelihood, best: Score) -> None:
        self._likelihood = likelihood
        self._noises: dict[int, Noises] = {}
        for k in likelihood.correlated:
            replicates, r = best.noises[k].replicates, self._residuals(k, best.compared)
            noises = replicates.grid(NOISE_SPACINGS)
            deviances = np.array([noise.deviance(r) for noise in noises])
            kept = np.flatnonzero(deviances < deviances.min() + NEGLIGIBLE_DEVIANCE)
            self._noises[k] = Noises([noises[node] for node in kept])

    def _residuals(self, k: int, compared: Sequence[Floats]) -> Floats:
        curve = self._likelihood.curves[k]
        return curve.on_scale(curve.values) - compared[k]

    def __call__(self, compared: list[Floats]) -> float:
        score = self._likelihood.score(compared, as_independent=True)
        total = score.log_likelihood
        for k, noises in self._noises.items():
            r = self._residuals(k, compared)
            gains = score.noises[k].deviance(r) - noises.deviances(r)
            total += float(np.logaddexp.reduce(gains / 2))
        return total


def least_resolved(data: DataSet, model: Floats) -> Floats | float:
    """The value below which a prediction is zero, for all that the solver can tell."""
    chance = IMPOSSIBLE / len(data.times)
    if isinstance(data, Events):
        return np.where(data.is_censored, chance, chance / data.times.max())
    if isinstance(data, Positions):
        return max(chance * float(np.nan_to_num(model).max()), np.finfo(float).tiny)
    return LEAST_MODEL * data.values.min() if data.scale == "log" else -math.inf


def has_pattern(score: Score, deviations: float = 2) -> bool:
    """Whether neighbouring residuals, with replicates averaged, are more alike than their noise."""
    series = [
        e[: len(score.noises[k].replicates.counts)] / score.sizes[k]
        for k, e in score.whitened.items()
    ]
    squares = sum(float(e @ e) for e in series)
    products = sum(float(e[1:] @ e[:-1]) for e in series)
    return products > deviations / math.sqrt(max(sum(map(len, series)), FEW_POINTS)) * squares
