"""The Bayesian engine: complete the data under posterior draws, and mix what the analyses of those data give."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.assumptions import Proportional
from jaxsurv.core import ONCE, Details, Estimator, Evaluated, FrameSubjects, Prepared, Report, Shift, Tally
from jaxsurv.data import is_later, plural
from jaxsurv.engines.bayes._anchor import REPEATS, as_they_were, balanced, from_the_start, smoothed
from jaxsurv.engines.bayes._completion import posterior_model, ready_batch
from jaxsurv.engines.bayes._fitted import Sampled
from jaxsurv.engines.bayes._idata import InferenceData, Target, inference_data
from jaxsurv.engines.bayes._prior import GammaPrior
from jaxsurv.engines.imputation import Batch, Draws, ImputationEngine, Question, Run
from jaxsurv.runtime import Chunk


class BayesianEngine(ImputationEngine):
    """Posterior draws stand where the imputation engine has its fits to bootstrap samples.

    Under the vague priors of the default model, the posterior is the mixture of the analyses' normal approximations.
    Those would be deaf to a prior or a model of the user's. So with either, the engine is `anchored`: each draw gives
    the model's own value of the estimand, plus what the assumption and γ change in the data completed under that draw.
    """

    def __init__(
        self, subjects: FrameSubjects, assumed: Sequence[Proportional], fitted: Sampled, m: int, chunk_size: int | None
    ) -> None:
        prepared = Prepared([posterior_model(each, fitted) for each in assumed])
        super().__init__(
            subjects, prepared, m=m, seed=fitted.seed, variance="posterior", within=(),
            chunk_size=chunk_size, progress=fitted.progress,
        )  # fmt: skip
        self.fitted, self.anchored = fitted, bool(fitted.own or fitted.model.settings.priors)
        self._kept = as_they_were(assumed[0], subjects)
        self._gammas: Floats | None = None
        self._turn: float | None = None
        self._anchors: dict[tuple[Estimator, int, bool], tuple[Floats, Details]] = {}

    def given(self, gammas: Floats) -> Self:
        """Return the engine whose only scenario, whatever it is asked, has this row of γ for each draw."""
        other = copy.copy(self)
        other._gammas = gammas
        return other

    def _sampled(self, chunk: Chunk, keep: bool = True) -> Batch:
        hazards = self.fitted.hazards(chunk.members, self.m)
        if self._turn is not None and hazards.offset is not None:
            offsets: AnyArray = np.reshape(hazards.offset, (chunk.members.size, self.subjects.cohort.causes, -1))
            offsets = balanced(offsets, self._kept.layout.terms, len(self.subjects))
            hazards = hazards._replace(offset=offsets.reshape(len(offsets), -1))
        random = chunk.members, np.int64(self.fitted.seed), np.float64(self._turn or 0)
        ready = ready_batch(hazards, *random, shape=(self.subjects.cohort.time.size, self._models[0].draws))
        return Batch([[ready] * len(self._models)], None)

    def _unshifted(self, question: Question, assumed: Proportional, turns: Sequence[float | None]) -> list[Run]:
        """Analyse the data that another assumption completes at γ = 0, from the same draws and uniforms."""
        other, model, nothing = (
            copy.copy(self),
            posterior_model(assumed, self.fitted),
            np.zeros_like(question.shift.offset),
        )
        other._models = [model]
        shift = Shift(nothing, nothing[None], swept=False, causes=question.shift.causes)
        runs = []
        for turn in turns:
            other._turn = turn
            runs.append(ImputationEngine._run(other, question._replace(shift=shift, scenarios=ONCE), self.m)[0])
        return runs

    def _anchor(self, question: Question) -> tuple[Floats, Details]:
        """Return, for each draw, the model's own value less that of the data completed with no departure from it."""
        estimator, model = question.estimator, self.fitted.model
        key = estimator, self.m, question.detailed
        if key not in self._anchors:
            betas = self.fitted.hazards(np.arange(self.m), self.m).beta.reshape(
                self.m, model.subjects.cohort.causes, -1
            )
            own, whole = estimator.in_model(model.layout.terms, np.asarray(betas)), []
            if own is None:
                everyone = from_the_start(self._kept, estimator.landmark)
                whole = self._unshifted(question, everyone, (np.arange(REPEATS) / REPEATS).tolist())
                own = np.mean([run.estimates[:, 0] for run in whole], axis=0)
            (plain,) = self._unshifted(question, self._kept, [None])
            self._anchors.clear()
            details = [(-1.0, plain.details), *((1 / REPEATS, run.details) for run in whole)]
            self._anchors[key] = own[:, None] - plain.estimates, details
        return self._anchors[key]

    def _drawn(self, question: Question, label: str | None) -> tuple[Run, list[Tally] | None]:
        """Analyse the data completed under each draw. An anchored estimate is a draw itself, and has no variance."""
        question = question if self._gammas is None else question._replace(scenarios=self._gammas[None])
        run, tallies = super()._run(question, self.m, label)
        if not self.anchored:
            return run, tallies
        moves, details = self._anchor(question)
        covariances = None if run.covariances is None else np.zeros_like(run.covariances)
        return Run(run.estimates + moves, 0 * run.variances, run.events, covariances, (run.details, details)), tallies

    def _run(self, question: Question, total: int, label: str | None = None) -> tuple[Run, list[Tally] | None]:
        run, tallies = self._drawn(question, label)
        if not self.anchored:
            return run, tallies
        means, covariance = smoothed(run.estimates)
        variances, covariances = run.variances + np.diagonal(covariance, axis1=1, axis2=2), run.covariances
        covariances = None if covariances is None else covariances + covariance[0]
        return run._replace(estimates=means, variances=variances, covariances=covariances), tallies

    def _details(self, run: Run) -> Details:
        return [(1.0, run.details[0]), *run.details[1]] if self.anchored else super()._details(run)

    def evaluate(self, estimator: Estimator, shift: Shift, scenarios: Floats) -> Evaluated:
        found = super().evaluate(estimator, shift, scenarios)
        if not self.anchored or (pooled := found.estimates.pooled) is None:
            return found
        # The model's own draws do not divide into what complete data would leave open and what dropout adds.
        pooled = pooled._replace(missing_information=np.full_like(pooled.estimate, np.nan))
        return found._replace(estimates=found.estimates._replace(pooled=pooled))

    def draws(self, shift: Shift, scenario: Floats) -> tuple[Draws, list[Tally]]:
        return super().draws(shift, scenario if self._gammas is None else self._gammas)

    def model_notes(self) -> list[str]:
        """Say who shares a baseline, and how the model reaches an estimate."""
        notes, model = list[str](), self.fitted.model
        if model.inputs.arms is not None or model.inputs.small is not None:
            arms = model.layout.baselines.arms if model.inputs.arms is not None else self.subjects.groups(())
            notes += model.layout.baselines._replace(arms=arms).describe()
        if self.anchored:
            notes.append("An estimate is the model's own under each draw, plus what is changed after censoring.")
        if self.fitted.posterior.hazard.offset is not None:
            notes.append(
                "Each dropout keeps their own offset after censoring, whatever the assumption. The levels of the "
                "model's factors are compared as if their offsets were alike on average."
            )
        return notes

    def describe(self) -> str:
        return f"completed under {self.m:,} posterior draws"

    def report(self, tallies: Sequence[Tally] | None) -> Report:
        fitted, cohort = self.fitted, self.subjects.cohort
        whose = "your own model" if fitted.own else "a model"
        each = " for each cause" * (cohort.causes > 1)
        notes = [f"The hazard is from the posterior of {whose} with a {fitted.model.describe()} baseline{each}."]
        notes += self.model_notes()
        last = min(cohort.time[cohort.status == 1 + cause].max() for cause in range(cohort.causes))
        followed = [model.subjects.cohort.imputed & is_later(np.asarray(model.reach), last) for model in self._models]
        if past := int(np.sum(followed)):
            event = "a cause's last event" if each else "the last event"
            notes.append(
                f"After {event} the model's hazard goes on. That touches {plural(past, 'imputed subject')} whose "
                "follow-up ends later."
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
            run = every._drawn(Question(estimator, shift, gammas[None]), self._label)[0]
            estimates, covariances = run.estimates[:, 0], np.nan_to_num(np.asarray(run.covariances))
            # Contrasts may have no variance, or depend on each other.
            covariances += (1e-12 * covariances + 1e-300) * np.eye(estimates.shape[1])
            noise = np.random.default_rng([seed % 2**64, 1]).normal(size=(*estimates.shape, 1))
            values = estimates + (np.linalg.cholesky(covariances) @ noise)[..., 0]
            return Target(name, estimator.quantity.terms, values, prior)

        return inference_data(self.fitted, target)
