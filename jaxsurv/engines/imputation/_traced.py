"""The imputation engine under `jit`, for one simulated data set. What would be an error on the host is NaN here."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxsurv.arrays import Tree
from jaxsurv.core import ArraySubjects, Drawn, Estimator, Fitted, Model, Variance, standing_for_units
from jaxsurv.engines.imputation._completion import Arranger, combined, merged
from jaxsurv.engines.imputation._resampler import sampled_within
from jaxsurv.errors import DataError
from jaxsurv.numerics import MAX_ATTEMPTS, Pooled, Pools, for_each, one_pool, pools_of, resample


@jax.custom_jvp
def _without_gradient(gamma: Array) -> Array:
    """Return γ. A drawn time is a step function of it, whose slope of 0 would pass for a result that γ cannot move."""
    return gamma


@_without_gradient.defjvp
def _refuse_gradient(primals: Tree, tangents: Tree) -> NoReturn:
    raise DataError(
        "Imputed times are step functions of γ, so an estimate from them has no gradient in γ. Take a finite "
        "difference with one key, or use js.analyse(..., engine='analytic').estimate(...).slope()."
    )


class Attempt(NamedTuple):
    """One bootstrap sample, with each model's fit to it."""

    counts: Array
    exponentials: Array
    fits: list[Fitted]
    failed: Array


class TracedImputer:
    """All the models share their samples, which stay within the columns that they name unless `within` says others."""

    def __init__(
        self,
        subjects: ArraySubjects,
        models: Sequence[Model],
        variance: Variance = "rubin",
        within: Sequence[str] | None = None,
    ) -> None:
        self._subjects, self._models, self._variance = subjects, models, variance
        self._repeats = 2 if variance == "sampling" else 1
        names = [name for model in models for name in model.pools] if within is None else within
        groups = sampled_within(subjects, names)
        self._pools: Pools = pools_of(groups.codes, groups.count) if groups.by else one_pool(groups.codes.size)
        if subjects.cohort.unit is not None:
            codes = jnp.where(standing_for_units(subjects.cohort), groups.codes, groups.count)
            self._pools = pools_of(codes, groups.count + 1)
        self._hopeless = jnp.array([model.begin(1) for model in models]).any()

    def sample(self, key: PRNGKeyArray, number: Array) -> Attempt:
        """Make one attempt at the sample of the imputation with this number."""
        counts, uniform = resample(key, self._pools, self._repeats * max(model.draws for model in self._models))
        counts = counts if self._subjects.cohort.unit is None else counts[self._subjects.cohort.unit]
        seed = jax.random.bits(jax.random.fold_in(key, 1), dtype=jnp.uint32).astype(jnp.int64)
        fits, failed = zip(
            *(model.fit_samples(counts[None], number[None], seed) for model in self._models), strict=True
        )
        return Attempt(counts, -jnp.log(uniform), list(fits), jnp.array(failed).any())

    def _usable(self, key: PRNGKeyArray, number: Array) -> Attempt:
        def attempt(state: tuple[Array, Attempt]) -> tuple[Array, Attempt]:
            return state[0] + 1, self.sample(jax.random.fold_in(key, state[0]), number)

        def wanted(state: tuple[Array, Attempt]) -> Array:
            return (state[0] == 0) | (state[1].failed & ~self._hopeless & (state[0] < MAX_ATTEMPTS))

        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(self.sample, key, number))
        return jax.lax.while_loop(wanted, attempt, (jnp.int32(0), blank))[1]

    def draw(self, sample: Attempt, gamma: Array, repeat: int = 0) -> Drawn:
        """Return a batch of one completed data set."""
        exponentials = jnp.split(sample.exponentials, self._repeats, axis=1)[repeat]
        gamma = _without_gradient(gamma).reshape(1, -1, sample.counts.size)
        draws = [
            model.complete(fits, exponentials[None, :, : model.draws], gamma)
            for model, fits in zip(self._models, sample.fits, strict=True)
        ]
        return merged(self._subjects, self._models, draws, 1)

    def map(
        self, analyse: Callable[[Drawn, Attempt], tuple[Array, Array]], gamma: Array, key: PRNGKeyArray, m: int
    ) -> tuple[Array, Array]:
        """Estimates and variances, with the data sets on the first axis."""

        def one(own: tuple[PRNGKeyArray, Array]) -> tuple[Array, Array]:
            sample = self._usable(*own)
            analysed = [analyse(self.draw(sample, gamma, repeat), sample) for repeat in range(self._repeats)]
            estimates, variances = (jnp.stack(part) for part in zip(*analysed, strict=True))
            return jnp.where(sample.failed, jnp.nan, estimates), variances

        estimates, variances = for_each(one, (jax.random.split(key, m), jnp.arange(m, dtype=jnp.int32)), 10)
        estimates = jnp.where(self._hopeless | ~self._subjects.valid, jnp.nan, estimates)
        return estimates.reshape(m * self._repeats, -1), variances.reshape(m * self._repeats, -1)

    def pooled(self, estimator: Estimator, gamma: Array, key: PRNGKeyArray, m: int) -> Pooled:
        """Impute m times at one γ, and pool an estimator's analyses."""
        arrange, terms = Arranger(self._models, estimator, 1), estimator.cox_terms
        start = self._models[0].start_for(terms) if len(self._models) == 1 else None

        def analyse(drawn: Drawn, sample: Attempt) -> tuple[Array, Array]:
            counts = sample.counts[None] if self._variance == "sampling" else None
            answer = estimator.analyse(
                arrange(drawn, counts, drawn.time.shape[1]), None if start is None else start[None]
            )
            return answer.estimate[0], jnp.diag(answer.covariance[0])

        return combined(*self.map(analyse, gamma, key, m), self._variance, estimator.quantity)
