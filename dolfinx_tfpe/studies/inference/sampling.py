"""Sampling from start to end: the best fit, and then the chain with its checkpoints."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...errors import Error, InputError, Stopped, whole_number
from ...files.folder import replacing
from ...signals import stopped_by
from ...storage.folder import Folder
from .diagnosis import impossible_rows, solver_doubts
from .fitting import give_warnings
from .mcmc import FIRST_ADAPTATION, Chain, PosteriorSampler
from .objective import Objective
from .posterior import QUANTILES, Posterior, predictive, write_posterior
from .priors import Priors
from .study import Study

FILES = ("posterior.json", "samples.csv", "posterior.png", "chain.npz")
EFFECTIVE_SAMPLES = 400
# An autocorrelation time is believed once the chain is so many times as long.
RELIABLE_LENGTH = 25
# The default limit on proposals, for each free parameter.
PROPOSALS_PER_PARAMETER = 20_000
STEPS_BETWEEN_CHECKS = 8
CHECKPOINT_SECONDS = 5.0
# Two solves of one point agree if their log-likelihoods are this close.
SAME_LIKELIHOOD = 0.2
SamplingProgress = Callable[[str, int, float], object]


def run_sampling(
    study: Study,
    path: Path | None = None,
    *,
    seed: int | None = None,
    effective_samples: int = EFFECTIVE_SAMPLES,
    max_proposals: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: SamplingProgress | None = None,
) -> Posterior:
    folder, priors = (
        Folder(path, study.comm) if path else None,
        Priors(study.priors, study.coordinates),
    )
    if max_proposals is None:
        max_proposals = PROPOSALS_PER_PARAMETER * len(study.coordinates.names)
    most = whole_number(max_proposals, "max_proposals", 1, 10**9)
    wanted = whole_number(effective_samples, "effective_samples", 1, 10**7)
    show = progress or (lambda *facts: None)
    with study.running(folder, FILES, resume, overwrite) as objective:
        saved = _read_chain(folder, seed) if folder and resume and folder.has("chain.npz") else None
        seed = saved[0] if saved else whole_number(seed or 0, "seed", 0, 2**32 - 1)
        give_warnings(priors.warnings, study.comm)
        objective.progress = lambda activity, count, *_: show("finding the best fit", count, 0)
        minimum, _ = study.minimise(objective)
        for reason in impossible_rows(objective, minimum.model.point):
            raise InputError(f"even at the best fit, {reason}.")
        objective.progress, sampler = None, PosteriorSampler(minimum.model, priors, seed)
        chain = _checked(sampler, saved[1]) if saved else sampler.start()
        run = _Run(objective, sampler, folder, seed, max(wanted, RELIABLE_LENGTH * sampler.walkers))
        chain = run.extend(chain, most, show)
        posterior = run.posterior(chain, [*priors.warnings, *solver_doubts(minimum)])
        if folder:
            write_posterior(folder, posterior, predictive(objective, chain, seed))
    give_warnings(posterior.warnings[len(priors.warnings) :], study.comm)
    return posterior


@dataclass(frozen=True)
class _Run:
    """One chain's run, until each parameter has the `wanted` effective samples."""

    objective: Objective
    sampler: PosteriorSampler
    folder: Folder | None
    seed: int
    wanted: int

    def extend(self, chain: Chain, most: int, show: SamplingProgress) -> Chain:
        """Until it is long enough, or has made `most` proposals."""
        due, steps = (
            time.monotonic() + CHECKPOINT_SECONDS,
            itertools.chain([chain], self.sampler.extended(chain)),
        )
        fewest = 0.0
        try:
            for chain in steps:
                if len(chain) % STEPS_BETWEEN_CHECKS == 0:
                    fewest = float(self._effective(chain).min())
                    if fewest >= self.wanted and len(chain) >= 4 * FIRST_ADAPTATION:
                        break
                show("sampling", self.objective.evaluations.count, fewest)
                if chain.log_density.size >= most and len(chain) >= STEPS_BETWEEN_CHECKS:
                    break
                if self.folder and self.folder.comm.bcast(time.monotonic() > due):
                    due = time.monotonic() + CHECKPOINT_SECONDS
                    self._save(chain)
        except Stopped as stopped:
            self._save(chain)
            when = f"after {len(chain)} steps of the chain"
            raise stopped_by(stopped.signal, when, can_resume=bool(self.folder)) from None
        self._save(chain)
        return chain

    def _save(self, chain: Chain) -> None:
        def write(path: Path) -> None:
            with replacing(path) as file:
                np.savez(file, seed=self.seed, z=chain.z, log_density=chain.log_density)

        if self.folder:
            self.folder.write("chain.npz", write)

    def _effective(self, chain: Chain) -> Floats:
        return chain.effective_samples(self.objective.coordinates.array(chain.z))

    def posterior(self, chain: Chain, notes: list[str]) -> Posterior:
        names, effective = self.objective.names, self._effective(chain)
        z = chain.kept(chain.z).reshape(-1, len(names))
        if not (converged := bool(effective.min() >= self.wanted)):
            notes.append(
                f"{names[effective.argmin()]} has only {effective.min():.0f} of {self.wanted} "
                f"effective samples after {chain.log_density.size} proposals, so the posterior is "
                "rough. Pass --resume with a larger --max-proposals, or narrow the priors."
            )
        if self.sampler.failures > QUANTILES[0] * chain.log_density.size:
            notes.append(
                f"the solver failed at {self.sampler.failures} proposals, which count as "
                "impossible. The posterior may be cut short there."
            )
        notes += self._far_errors(z)
        samples = dict(zip(names, self.objective.coordinates.array(z).T))
        count = self.objective.evaluations.count
        return Posterior(
            samples, dict(zip(names, effective.tolist())), converged, count, self.seed, notes
        )

    def _far_errors(self, z: Floats) -> list[str]:
        """The mesh and the steps are those of the best fit. Try them at the intervals' ends."""
        objective, ranks = self.objective, [int(share * len(z)) for share in QUANTILES]
        for far in z[np.argsort(z, axis=0)[ranks].ravel()]:
            try:
                own = objective.at(far, objective.following(far, with_mesh=True))
                error = abs(own.deviance - objective.at(far).deviance) / 2
            except Error:
                error = math.inf
            if error > SAME_LIKELIHOOD:
                shown = ", ".join(
                    f"{k} = {v:.4g}" for k, v in objective.coordinates.values(far).items()
                )
                return [
                    f"the mesh and the steps of the best fit leave an error of {error:.2g} in ln L "
                    f"at {shown}. Tighten mesh.tolerance and time.tolerance, or narrow the priors."
                ]
        return []


def _read_chain(folder: Folder, seed: int | None) -> tuple[int, Chain]:
    def read(path: Path) -> tuple[int, Chain]:
        with np.load(path) as stored:
            return int(stored["seed"]), Chain(stored["z"], stored["log_density"])

    saved = folder.read("chain.npz", read)
    if seed not in (None, saved[0]):
        raise InputError(f"is {seed}, but the chain in {folder.path} began with {saved[0]}", "seed")
    return saved


def _checked(sampler: PosteriorSampler, chain: Chain) -> Chain:
    is_like = chain.z.shape[1:] == (sampler.walkers, sampler.dimension)
    if not is_like or not np.allclose(
        sampler.log_density(chain.z[-1]), chain.log_density[-1], 0, 1e-2
    ):
        raise InputError(
            "the problem, the data or the priors have changed since this chain was saved, so it "
            "cannot resume. Pass --overwrite to start again."
        )
    return chain
