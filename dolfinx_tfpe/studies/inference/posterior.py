"""A posterior: as an object, as a table, and as files."""

from dataclasses import dataclass, field

import numpy as np

from ...arrays import Floats
from ...errors import Error
from ...plots.fit_series import ConfidenceBand, Fitted
from ...storage.folder import Folder
from .distributions import distributions
from .mcmc import Chain
from .objective import Objective

# The predictive band comes from so many samples of the posterior.
BAND_SAMPLES = 60
# Each of those gets so many draws of the noise, which need no solve.
NOISE_DRAWS = 10
# The ends of a central 95% interval.
QUANTILES = 0.025, 0.975


@dataclass(frozen=True, eq=False)
class Posterior:
    """Samples from the posterior of the parameters. Print it for the table.

    Attributes:
        samples: By parameter, without the burn-in. Neighbours are correlated.
        effective_samples: How many independent ones they are worth.
        converged: Whether each parameter has as many as were asked for.
        evaluations: How many runs of the solver this call took.
    """

    samples: dict[str, Floats] = field(repr=False)
    effective_samples: dict[str, float]
    converged: bool
    evaluations: int
    seed: int
    warnings: list[str]

    @property
    def mean(self) -> dict[str, float]:
        return {name: float(values.mean()) for name, values in self.samples.items()}

    @property
    def sd(self) -> dict[str, float]:
        return {name: float(values.std(ddof=1)) for name, values in self.samples.items()}

    @property
    def intervals(self) -> dict[str, list[float]]:
        """The central 95%."""
        return {
            name: np.quantile(values, QUANTILES).tolist() for name, values in self.samples.items()
        }

    def __str__(self) -> str:
        width = max(map(len, ["parameter", *self.samples]))
        lines = [
            f"{'parameter':<{width}} {'mean':>12} {'sd':>9} {'95% interval':>25}  effective samples"
        ]
        for name, (low, high) in self.intervals.items():
            lines.append(
                f"{name:<{width}} {self.mean[name]:>12.5g} {self.sd[name]:>9.2g} "
                f"{f'{low:.5g} to {high:.5g}':>25} {self.effective_samples[name]:>18.0f}"
            )
        return "\n".join(lines)


def predictive(
    objective: Objective, chain: Chain, seed: int
) -> tuple[Fitted, list[ConfidenceBand]]:
    """The median model, and where 95% of new measurements, or of the distributions, would lie."""
    random, likelihood = np.random.default_rng(seed), objective.likelihood
    z = random.choice(chain.kept(chain.z).reshape(-1, len(objective.names)), BAND_SAMPLES)
    found = [(one, m) for one, m in zip(z, objective.models(list(z))) if not isinstance(m, Error)]
    scores = [likelihood.score(likelihood.compared(models)) for _, models in found]
    medians, bands = [], []
    for k, curve in likelihood.curves.items():
        draws = (NOISE_DRAWS, len(curve.times))
        measured = [s.compared[k] + s.sizes[k] * random.standard_normal(draws) for s in scores]
        medians.append(np.median([models[k] for _, models in found], axis=0))
        bands.append(
            ConfidenceBand(*curve.off_scale(np.quantile(np.vstack(measured), QUANTILES, axis=0)))
        )
    summaries = []
    for alike in zip(*(distributions(objective, one) for one, _ in found)):
        low, median, high = np.quantile(
            [one.model for one in alike], [QUANTILES[0], 0.5, QUANTILES[1]], axis=0
        )
        summaries.append(alike[0]._replace(model=median))
        bands.append(ConfidenceBand(low, high))
    return Fitted(list(likelihood.curves.values()), medians, summaries), bands


def write_posterior(
    folder: Folder, posterior: Posterior, predicted: tuple[Fitted, list[ConfidenceBand]]
) -> None:
    from ...plots.fit_plots import plot_posterior

    parameters = {
        name: {
            "mean": posterior.mean[name],
            "sd": posterior.sd[name],
            "interval": interval,
            "effective_samples": posterior.effective_samples[name],
        }
        for name, interval in posterior.intervals.items()
    }
    facts = {
        key: getattr(posterior, key) for key in ("converged", "evaluations", "seed", "warnings")
    }
    folder.write_columns("samples.csv", posterior.samples)
    folder.write_json("posterior.json", {"parameters": parameters, **facts})
    folder.write("posterior.png", lambda path: plot_posterior(path, posterior.samples, *predicted))
