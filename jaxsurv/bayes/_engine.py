"""The Bayesian engine: complete the data under posterior draws, and mix the analyses' normal approximations."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from jaxsurv.arrays import Floats
from jaxsurv.assumptions import Proportional
from jaxsurv.bayes._completion import Lifetimes, PosteriorModel
from jaxsurv.bayes._fitted import Fitted
from jaxsurv.bayes._idata import InferenceData, Target, inference_data
from jaxsurv.bayes._prior import GammaPrior
from jaxsurv.core import ONCE, Estimator, FrameSubjects, Prepared, Report, Shift, Tally
from jaxsurv.data import is_later, plural
from jaxsurv.imputation import Batch, ImputationEngine, Question
from jaxsurv.runtime import Chunk


class BayesianEngine(ImputationEngine):
    """Posterior draws stand where the imputation engine has its fits to bootstrap samples."""

    def __init__(
        self, subjects: FrameSubjects, assumed: Sequence[Proportional], fitted: Fitted, m: int, chunk_size: int | None
    ) -> None:
        prepared = Prepared([PosteriorModel(each, fitted) for each in assumed], lambda tallies, m: Report({}))
        super().__init__(
            subjects, prepared, m=m, seed=fitted.seed, variance="posterior", within=(), shared=False,
            chunk_size=chunk_size, progress=fitted.progress,
        )  # fmt: skip
        self.fitted = fitted
        self._scatter: Floats | None = None

    def scattered(self, scatter: Floats) -> Self:
        """With the same posterior, and a γ for each subject that varies about theirs by this standard deviation."""
        other = copy.copy(self)
        other._scatter = scatter if scatter.any() else None
        return other

    def _sampled(self, chunk: Chunk, keep: bool = True) -> Batch:
        hazards = self.fitted.hazards(chunk.members, self.m)
        drawn = Lifetimes(hazards, chunk.members, np.int64(self.fitted.seed), self._scatter)
        return Batch([[drawn] * len(self._models)], None)

    def describe(self) -> str:
        return f"completed under {self.m:,} posterior draws"

    def report(self, tallies: Sequence[Tally] | None) -> Report:
        fitted, cohort = self.fitted, self.subjects.cohort
        whose = "your own model" if fitted.own else "a proportional-hazards model"
        each = " for each cause" * (cohort.causes > 1)
        notes = [f"The hazard is from the posterior of {whose} with a {fitted.model.describe()} baseline{each}."]
        if fitted.posterior.hazard.offset is not None:
            notes.append("Each dropout keeps their own offset after censoring, whatever the assumption.")
        last = min(cohort.time[cohort.status == 1 + cause].max() for cause in range(cohort.causes))
        if past := int(np.sum(cohort.imputed & is_later(cohort.end, last))):
            event = "a cause's last event" if each else "the last event"
            notes.append(
                f"After {event} the hazard goes on, which no data test. That touches "
                f"{plural(past, 'imputed subject')} whose follow-up ends later."
            )
        entries, own = fitted.report()
        return Report(entries, (*notes, *own))

    def inference_data(
        self, estimator: Estimator, shift: Shift, prior: GammaPrior | None, name: str = "estimate"
    ) -> InferenceData:
        """Complete the data under every draw, and take one draw from each analysis's own normal approximation."""

        def target() -> Target:
            every, seed = copy.copy(self), self.fitted.seed
            every.m = self.fitted.total
            gammas = ONCE[0] if prior is None else prior.draw(every.m, seed)
            run = every._run(Question(estimator, shift, gammas[None]), every.m, self._label)[0]
            estimates, covariances = run.estimates[:, 0], np.nan_to_num(np.asarray(run.covariances))
            # Contrasts may have no variance, or depend on each other.
            covariances += (1e-12 * covariances + 1e-300) * np.eye(estimates.shape[1])
            noise = np.random.default_rng([seed % 2**64, 1]).normal(size=(*estimates.shape, 1))
            values = estimates + (np.linalg.cholesky(covariances) @ noise)[..., 0]
            return Target(name, estimator.quantity.terms, values, prior)

        return inference_data(self.fitted, target)
