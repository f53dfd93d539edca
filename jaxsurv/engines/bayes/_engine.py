"""The Bayesian engine: complete the data under posterior draws, and mix what the analyses of those data give."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Floats, Tree
from jaxsurv.assumptions import Proportional, Reach
from jaxsurv.core import (
    ONCE,
    Cohort,
    Continuous,
    Details,
    Estimator,
    Evaluated,
    Fitted,
    FrameSubjects,
    Hazard,
    Model,
    Prepared,
    Report,
    Shift,
    Subjects,
    Tally,
    Terms,
    Truncated,
)
from jaxsurv.data import is_later, plural
from jaxsurv.engines.bayes._idata import EstimandDraws, InferenceData, inference_data
from jaxsurv.engines.bayes._prior import GammaPrior
from jaxsurv.engines.bayes._rows import exposure, recorded
from jaxsurv.engines.bayes._sampling import Sampled
from jaxsurv.engines.imputation import Batch, Draws, Imputation, ImputationEngine, Question, Run
from jaxsurv.errors import DataError, spelt
from jaxsurv.numerics import Exposure, HazardParameters, cumulative_hazards, log_hazards, replicate_key, time_to_accrue
from jaxsurv.runtime import Chunk, compiled


class _Dropouts(NamedTuple):
    """The subjects, once for each cause, on the model's clock."""

    unit: AnyArray
    after: Exposure
    """Each subject as they are from their censoring on."""
    before: Exposure | None
    """As they were, if their hazard is to carry on from there."""
    visits: AnyArray | None


@dataclass(frozen=True)
class _AtVisits(Continuous):
    """A hazard whose events are recorded at the next visit, if the data have heavy ties."""

    visits: Array | None = None

    def recorded(self, time: Array) -> Array:
        return recorded(self.visits, time)


def _hazard(drawn: HazardParameters, cohort: Cohort) -> Continuous:
    """Return the hazard under one draw, scaled to meet each subject's own as they leave if it is to carry on."""
    unit, after, before, visits = cohort.design
    gap = jnp.zeros_like(after.time) if before is None else log_hazards(drawn, before) - log_hazards(drawn, after)
    multiples = jnp.exp(gap).reshape(cohort.causes, -1)

    def cumulative(rows: Array, time: Array) -> Array:
        times = jnp.tile(jnp.zeros_like(cohort.time).at[rows].set(time / unit), cohort.causes)
        return (multiples * cumulative_hazards(drawn, after.at(times)).reshape(multiples.shape))[:, rows]

    def inverse(amount: Array) -> Array:
        return unit * time_to_accrue(drawn, after, (amount / multiples).ravel()).reshape(multiples.shape)

    return _AtVisits(cumulative, inverse, False, visits)


@compiled("shape")
def ready_batch(
    draws: HazardParameters, numbers: Array, seed: Array, turn: Array, shape: tuple[int, int]
) -> Imputation:
    """Give each posterior draw its (rows, draws) random numbers.

    The uniforms are moved round the unit circle by `turn`, so that repeats of one draw are evenly spaced.
    """

    def one(draw: HazardParameters, number: Array) -> Imputation:
        uniform = jax.random.uniform(replicate_key(seed, number, 0 * number), shape, np.float64, 2.0**-60)
        return Imputation(
            Fitted(draw), -jnp.log(jnp.maximum((uniform + turn * (1 + 6 * np.arange(shape[1]))) % 1, 2.0**-60))
        )

    return jax.vmap(one)(draws, numbers)


def _within_interval(drawn: HazardParameters, cohort: Cohort) -> Truncated:
    return Truncated(_hazard(drawn, cohort))


def posterior_models(assumed: Sequence[Proportional], sampled: Sampled) -> list[Model]:
    """Return the models of the assumptions' dropouts, and then of any events that lie in intervals."""
    models = [entry.rule or _posterior_model(entry, sampled, _hazard) for entry in assumed]
    if (subjects := assumed[0].subjects).cohort.seen_free is not None:
        placing = as_they_were(assumed[0], subjects.in_intervals())._replace(tail="constant")
        models.append(_posterior_model(placing, sampled, _within_interval))
    return models


def _posterior_model(assumed: Proportional, sampled: Sampled, hazard: Callable[[Tree, Cohort], Hazard]) -> Model:
    """The engine gives the model its parameters, so it is never fitted."""
    subjects, layout, clock = assumed.subjects, assumed.layout, sampled.model.clock
    cohort, (strata, later) = dataclasses.replace(subjects.cohort, entry=None, seen_free=None), layout.baselines.cells()
    reach = cohort.end
    # A Weibull or a constant hazard is a parametric model, which the user has chosen to extrapolate.
    if assumed.tail == "followed" and clock.starts.size > 1:
        reach = Reach.of(subjects, layout.cohort, strata, later).of_subjects(cohort, later)
    before, after = (exposure(cohort, layout.by_cell(moved), clock, cohort.time.size) for moved in (False, True))

    def effects(cause: int | None) -> pd.DataFrame | None:
        means = sampled.posterior.hazard.beta.mean(axis=(0, 1)).reshape(cohort.causes, -1)
        return None if cause is None and cohort.causes > 1 else layout.effects(subjects.cohort, means[(cause or 1) - 1])

    design = _Dropouts(np.float64(clock.unit), after, before if assumed.continuous else None, clock.visits)
    width = cohort.causes * len(layout.terms.names)
    return Model(subjects=subjects, fit=None, hazard=hazard, design=design, reach=reach, width=width, effects=effects)


REPEATS = 16
"""How many cohorts are simulated from each draw. Their uniforms are evenly spaced, so little noise is left."""


def as_they_were(assumed: Proportional, subjects: Subjects) -> Proportional:
    """Return the assumption that all these dropouts keep the hazard that they had."""
    layout = assumed.layout
    baselines = layout.baselines._replace(after=layout.baselines.groups.codes[: subjects.cohort.time.size])
    kept = layout._replace(baselines=baselines, after=None, move=None)
    return Proportional(subjects, kept, assumed.baseline, tail=assumed.tail)


def from_the_start(kept: Proportional, landmark: float | None) -> Proportional:
    """Return the assumption under which everyone's whole outcome is drawn, up to the last time that was observed."""
    subjects = copy.copy(kept.subjects)
    cohort = subjects.cohort
    if cohort.subject is not None or kept.layout.extra is not None:
        raise DataError(
            "With covariates that change in time, the model does not say what a whole follow-up would be. So its "
            "priors, and a model of your own, can reach only a hazard ratio that has the model's own terms. Ask for "
            f"that, or leave out {spelt('model')} and the priors."
        )
    real, last = cohort.weight > 0, max(cohort.time.max(), landmark or 0.0)
    time = 0 * cohort.time if cohort.entry is None else cohort.entry
    unknown: Tree = {"status": 0 * cohort.status, "seen_free": None, "ends_in_event": None}
    subjects.cohort = dataclasses.replace(cohort, time=time, end=last * real, imputed=real, **unknown)
    return kept._replace(subjects=subjects, tail="constant")


def balanced(offsets: Floats, terms: Terms, rows: int) -> Floats:
    """Remove from (draws, causes, subjects) offsets the part that lines up with the model's own factors.

    Curves would otherwise compare the sites that each arm happened to get, and know nothing of the doubt that adds.
    """
    matrix = np.asarray(terms.matrix)[:rows]
    factors = matrix[:, ((matrix == matrix.min(axis=0)) | (matrix == matrix.max(axis=0))).all(axis=0)]
    factors, offsets = factors - factors.mean(axis=0), offsets.copy()
    offsets[..., :rows] -= offsets[..., :rows] @ np.linalg.pinv(factors).T @ factors.T
    return offsets


def smoothed(values: Floats) -> tuple[Floats, Floats]:
    """Turn (draws, scenarios, terms) values into a mixture of normals that has their mean and their covariance.

    It returns the normals' means, and the covariance that they share in each scenario.
    """
    share, centred = len(values) ** -0.4, values - values.mean(axis=0)  # Scott's rule for the width of a kernel
    covariance = np.einsum("dsa,dsb->sab", centred, centred) / len(values)
    return values - (1 - np.sqrt(1 - share)) * centred, share * covariance


class BayesianEngine(ImputationEngine):
    """Posterior draws stand where the imputation engine has its fits to bootstrap samples.

    Under the vague priors of the default model, the posterior is the mixture of the analyses' normal approximations.
    Those would be deaf to a prior or a model of the user's. So with either, the engine is `anchored`: each draw gives
    the model's own value of the estimand, plus what the assumption and γ change in the data completed under that draw.
    """

    def __init__(
        self, subjects: FrameSubjects, assumed: Sequence[Proportional], fitted: Sampled, m: int, chunk_size: int | None
    ) -> None:
        prepared = Prepared(posterior_models(assumed, fitted))
        super().__init__(
            subjects, prepared, m=m, seed=fitted.seed, variance="posterior", within=(),
            chunk_size=chunk_size, progress=fitted.progress,
        )  # fmt: skip
        self.fitted, self.anchored = fitted, bool(fitted.own or fitted.model.settings.priors)
        unbounded, cohort = copy.copy(subjects), subjects.cohort
        if subjects.planned_end is not None:
            end = np.where(cohort.imputed, subjects.planned_end, cohort.time)
            unbounded.cohort = dataclasses.replace(cohort, end=end, ends_in_event=None)
        self._kept = as_they_were(assumed[0], unbounded)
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
        other, nothing = copy.copy(self), np.zeros_like(question.shift.offset)
        other._models = posterior_models([assumed], self.fitted)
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
            value, whole = estimator.in_model(model.layout.terms, np.asarray(betas)), []
            if value is None:
                everyone = from_the_start(self._kept, estimator.landmark)
                whole = self._unshifted(question, everyone, (np.arange(REPEATS) / REPEATS).tolist())
                value = np.mean([run.estimates[:, 0] for run in whole], axis=0)
            (plain,) = self._unshifted(question, self._kept, [None])
            self._anchors.clear()
            details = [(-1.0, plain.details), *((1 / REPEATS, run.details) for run in whole)]
            self._anchors[key] = value[:, None] - plain.estimates, details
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
        evaluated = super().evaluate(estimator, shift, scenarios)
        if not self.anchored or (pooled := evaluated.estimates.pooled) is None:
            return evaluated
        # The model's own draws do not divide into what complete data would leave open and what dropout adds.
        pooled = pooled._replace(missing_information=np.full_like(pooled.estimate, np.nan))
        return evaluated._replace(estimates=evaluated.estimates._replace(pooled=pooled))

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
        per_cause = " for each cause" if cohort.causes > 1 else ""
        notes = [f"The hazard is from the posterior of {whose} with a {fitted.model.describe()} baseline{per_cause}."]
        notes += self.model_notes()
        last = min(cohort.time[cohort.status == 1 + cause].max() for cause in range(cohort.causes))
        sampled = [model for model in self._models if model.reach is not None]
        followed = [model.subjects.cohort.imputed & is_later(np.asarray(model.reach), last) for model in sampled]
        if past := int(np.sum(followed)):
            event = "a cause's last event" if per_cause else "the last event"
            notes.append(
                f"After {event} the model's hazard goes on. That touches {plural(past, 'imputed subject')} whose "
                "follow-up ends later."
            )
        entries, sampler_notes = fitted.report()
        return Report(entries, (*notes, *sampler_notes))

    def inference_data(
        self, estimator: Estimator, shift: Shift, prior: GammaPrior | None, name: str = "estimate"
    ) -> InferenceData:
        """Complete the data under every draw, and take one draw from each analysis's own normal approximation."""

        def target() -> EstimandDraws:
            every, seed = copy.copy(self), self.fitted.seed
            every.m = self.fitted.total
            gammas = ONCE[0] if prior is None else prior.draw(every.m, seed)
            run = every._drawn(Question(estimator, shift, gammas[None]), self._label)[0]
            estimates, covariances = run.estimates[:, 0], np.nan_to_num(np.asarray(run.covariances))
            # Contrasts may have no variance, or depend on each other.
            covariances += (1e-12 * covariances + 1e-300) * np.eye(estimates.shape[1])
            noise = np.random.default_rng([seed % 2**64, 1]).normal(size=(*estimates.shape, 1))
            values = estimates + (np.linalg.cholesky(covariances) @ noise)[..., 0]
            return EstimandDraws(name, estimator.quantity.terms, values, prior)

        return inference_data(self.fitted, target)
