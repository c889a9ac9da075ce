"""Markov chain Monte Carlo, by emcee.

Two moves take turns at random. One proposes independently from a Student distribution that is
fitted to the chain so far, and decorrelates in a step or two where the posterior is nearly
Gaussian. Differential evolution copes with the rest.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...errors import Error, SolverError
from .likelihood import MarginalLikelihood
from .priors import Priors
from .quadratic import QuadraticModel

WALKERS_PER_PARAMETER = 4
FEWEST_WALKERS = 16
# The first part of a chain remembers its start, and is left out.
BURN_IN = 0.25
# The proposal is fitted anew after so many steps, and then whenever their number has doubled.
FIRST_ADAPTATION = 16
DEGREES_OF_FREEDOM = 5
# No walker starts farther from the best fit than about a factor of e^this.
WIDEST_START = 0.3
MOST_START_TRIALS = 20


@dataclass(frozen=True, eq=False)
class Chain:
    """A Markov chain: `z` by step, walker and parameter, and its `log_density` up to a constant."""

    z: Floats
    log_density: Floats

    def __len__(self) -> int:
        return len(self.z)

    def kept(self, of: Floats) -> Floats:
        return of[int(BURN_IN * len(self)) :]

    def effective_samples(self, values: Floats) -> Floats:
        """For quantities laid out as z is, from their integrated autocorrelation times."""
        from emcee.autocorr import integrated_time

        kept = self.kept(values)
        with np.errstate(all="ignore"):
            times = np.maximum(integrated_time(kept, tol=0), 1)
            # Walkers that sit in different places each look well mixed, but their means differ.
            between = len(kept) * kept.mean(axis=0).var(axis=0, ddof=1) / kept.var(axis=(0, 1))
        times = np.fmax(np.nan_to_num(times, nan=len(kept)), between / 2)
        return kept.shape[0] * kept.shape[1] / times


class PosteriorSampler:
    """Starts and extends chains.

    Each step draws from a generator of its own, so a chain that resumes goes on as it would have.
    """

    def __init__(self, best: QuadraticModel, priors: Priors, seed: int) -> None:
        self._best, self._objective, self._priors, self._seed = best, best.objective, priors, seed
        self._likelihood = MarginalLikelihood(best.objective.likelihood, best.point.score)
        self.dimension = len(best.point.z)
        self.walkers = max(FEWEST_WALKERS, WALKERS_PER_PARAMETER * self.dimension)
        self.failures = 0

    def log_density(self, points: Floats) -> Floats:
        """Of z, which brings in the slope of each parameter."""
        objective, coordinates = self._objective, self._objective.coordinates
        inside = np.flatnonzero((coordinates.clip(points) == points).all(axis=1))
        found = np.full(len(points), -math.inf)
        for row, models in zip(inside, objective.models(list(points[inside]))):
            if isinstance(models, Error):
                self.failures += 1
                continue
            z = points[row]
            found[row] = self._likelihood(objective.likelihood.compared(models))
            found[row] += self._priors.log_density(coordinates.values(z))
            found[row] += np.log(coordinates.slopes(z)).sum()
        return found

    def _random(self, step: int) -> np.random.RandomState:
        return np.random.RandomState(np.random.MT19937([self._seed, step]))

    def _spread_of_fit(self) -> Floats:
        """The fit's covariance, but no wider than `WIDEST_START` in any direction."""
        J = self._best.J
        return np.linalg.inv(J.T @ J + np.eye(J.shape[1]) / WIDEST_START**2)

    def start(self) -> Chain:
        random, centre = self._random(0), self._best.point.z
        z, density = np.zeros((self.walkers, len(centre))), np.full(self.walkers, -math.inf)
        root = np.linalg.cholesky(self._spread_of_fit())
        for _ in range(MOST_START_TRIALS):
            wanted = np.isinf(density)
            drawn = centre + random.standard_normal((wanted.sum(), len(centre))) @ root.T
            # The best fit may lie on a bound.
            z[wanted] = 2 * self._objective.coordinates.clip(drawn) - drawn
            density[wanted] = self.log_density(z[wanted])
            if np.isfinite(density).all():
                return Chain(z[None], density[None])
        raise SolverError("the sampler cannot start: the model fails all around the best fit")

    def extended(self, chain: Chain) -> Iterator[Chain]:
        """The chain after each further step, without end."""
        import emcee

        while True:
            moves = [emcee.moves.MHMove(self._proposal(chain)), emcee.moves.DEMove()]
            shape = chain.z.shape[1:]
            sampler = emcee.EnsembleSampler(*shape, self.log_density, moves=moves)
            # All walkers at once, and past emcee's wrapper, which prints a traceback at Ctrl-C.
            sampler.compute_log_prob = lambda z: (self.log_density(z), None)
            random = self._random(len(chain)).get_state()
            state = emcee.State(chain.z[-1], chain.log_density[-1], None, random, copy=True)
            state = sampler.run_mcmc(state, 1, skip_initial_state_check=True, store=False)
            pairs = (chain.z, state.coords), (chain.log_density, state.log_prob)
            chain = Chain(*(np.concatenate([old, new[None]]) for old, new in pairs))
            yield chain

    def _proposal(self, chain: Chain) -> Callable[..., tuple[Floats, Floats]]:
        centre, covariance = self._best.point.z, self._spread_of_fit()
        if len(chain) >= FIRST_ADAPTATION:
            end = 2 ** int(math.log2(len(chain)))
            seen = chain.z[end // 2 : end].reshape(-1, len(centre))
            centre, covariance = seen.mean(axis=0), np.cov(seen.T) + 1e-3 * covariance
        root, freedom = np.linalg.cholesky(covariance), DEGREES_OF_FREEDOM

        def log_density(z: Floats) -> Floats:
            squares = np.sum(np.linalg.solve(root, (z - centre).T) ** 2, axis=0)
            return -(freedom + len(centre)) / 2 * np.log1p(squares / freedom)

        def propose(old: Floats, random: np.random.RandomState) -> tuple[Floats, Floats]:
            stretch = np.sqrt(freedom / random.chisquare(freedom, (len(old), 1)))
            new = centre + stretch * random.standard_normal(old.shape) @ root.T
            return new, log_density(old) - log_density(new)

        return propose
