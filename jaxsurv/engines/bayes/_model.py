"""The NumPyro model of the hazard before censoring."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike

from jaxsurv.arrays import AnyArray, Codes
from jaxsurv.assumptions import CoxLayout, lay_out
from jaxsurv.core import FollowUp, FrameSubjects, name_cause, read_shapes
from jaxsurv.data import Frame, Table, read_sample, read_switch, real_number
from jaxsurv.engines.bayes._prior import Prior
from jaxsurv.engines.bayes._rows import Clock, exposure
from jaxsurv.errors import DataError, in_python, one_of, spelt
from jaxsurv.numerics import Exposure, HazardParameters, log_likelihoods

Baseline = Literal["piecewise", "weibull"]
MOST_PARAMETERS = 2000
_LARGEST_UNSEEN_STEP = 0.25
"""Of an arm's departure, with events in intervals. An arm that is seen less often then borrows its shape."""
SITES = (
    "beta_standardised",
    "log_rate",
    "log_shape",
    "smoothing",
    "steps",
    "departures",
    "strata_spread",
    "strata_effects",
)
"""Those that are sampled."""


class Settings(NamedTuple):
    """What the user may choose of the model."""

    baseline: Baseline = "piecewise"
    intervals: int | None = None
    priors: Mapping[str, Prior] | None = None


class Members(NamedTuple):
    """Some groups, and which of them each cell belongs to."""

    size: AnyArray
    """For each cause and group, the scale of its effect, which may be 0."""
    of_cell: AnyArray


class Inputs(NamedTuple):
    """All that the model reads. Time is in units of the mean time to an event, so no default depends on its unit."""

    data: Exposure
    scale: AnyArray
    """The standard deviation of each column."""
    strata: AnyArray
    """A zero for each baseline."""
    priors: dict[str, Any]
    baseline: AnyArray
    """That of each cell, which is one group in one stratum, for one cause."""
    arms: "Members | None"
    """The compared groups, if the shapes of their baselines may differ."""
    small: "Members | None"
    """The strata that share a baseline, if there are any."""


def _sample_hazard(inputs: Inputs) -> HazardParameters:
    """A Weibull baseline is marked by a prior on `log_shape`."""
    data, priors, strata = inputs.data, inputs.priors, inputs.strata.size
    standard: dist.Distribution = dist.Normal(0.0, 2.5).expand(inputs.scale.shape).to_event(1)
    if "coefficients" in priors:
        prior = priors["coefficients"]
        domain = dist.constraints.real if prior.event_shape else prior.support
        prior = prior if prior.event_shape else prior.expand(inputs.scale.shape)
        standard = dist.TransformedDistribution(prior, dist.transforms.AffineTransform(0.0, inputs.scale, domain))
        standard = standard.to_event()
    beta: Array = numpyro.sample("beta_standardised", standard) if inputs.scale.size else jnp.zeros(0)
    numpyro.deterministic("beta", beta / inputs.scale)
    log_rate: Array = numpyro.sample("log_rate", priors["log_rate"].expand([strata]).to_event(1))
    log_rate, shape = jnp.asarray(log_rate)[:, None], None
    if "log_shape" in priors:
        shape = jnp.exp(numpyro.sample("log_shape", priors["log_shape"].expand([strata]).to_event(1)))
    elif data.starts.size > 1:
        smoothing = priors["smoothing"]
        smoothing = numpyro.sample("smoothing", smoothing) if isinstance(smoothing, dist.Distribution) else smoothing
        steps = numpyro.sample("steps", dist.Normal().expand([strata, data.starts.size - 1]).to_event(2))
        walk = jnp.cumsum(jnp.pad(smoothing * steps, ((0, 0), (1, 0))), axis=1)
        log_rate = log_rate + walk - walk.mean(axis=1, keepdims=True)
    log_rate, shape = jax.tree.map(lambda values: values[inputs.baseline], (log_rate, shape))
    if inputs.arms is not None:
        log_rate += _sample_departures(inputs.arms, smoothing, data.starts.size)
    if inputs.small is not None:
        spread = numpyro.sample("strata_spread", dist.HalfNormal(1.0).expand([len(inputs.small.size), 1]).to_event(2))
        standard_effects = numpyro.sample("strata_effects", dist.Normal().expand(inputs.small.size.shape).to_event(2))
        log_rate += (spread * inputs.small.size * standard_effects).ravel()[inputs.small.of_cell, None]
    return HazardParameters(beta, log_rate, shape)


def _sample_departures(arms: Members, smoothing: ArrayLike, intervals: int) -> Array:
    """Sample each cell's departure from proportional hazards, which averages 0 over the intervals and over the arms.

    So an arm's coefficient is its mean log hazard ratio, and a prior on that coefficient keeps its meaning.
    """
    steps = numpyro.sample("departures", dist.Normal().expand([*arms.size.shape, intervals - 1]).to_event(3))
    walk = jnp.cumsum(jnp.pad(jnp.minimum(smoothing, arms.size)[..., None] * steps, ((0, 0), (0, 0), (1, 0))), axis=2)
    walk -= walk.mean(axis=2, keepdims=True)
    return (walk - walk.mean(axis=1, keepdims=True)).reshape(-1, intervals)[arms.of_cell]


def _largest_step(priors: Mapping[str, Any], layout: CoxLayout) -> ArrayLike:
    """Return the prior's standard deviation for the arms' coefficients, which bounds the steps of their contrast."""
    arms, matrix = layout.baselines.arms, np.asarray(layout.terms.matrix)[layout.cohort.weight > 0]
    first = matrix[np.unique(arms.codes[layout.cohort.weight > 0], return_index=True)[1]]
    of_arms = np.tile((matrix == first[arms.codes[layout.cohort.weight > 0]]).all(axis=0), layout.cohort.causes)
    try:
        variances = jnp.broadcast_to(priors["coefficients"].variance, of_arms.shape)[of_arms]
    except (KeyError, NotImplementedError):
        return np.inf
    return jnp.sqrt(jnp.nan_to_num(variances.max(), nan=jnp.inf)) if of_arms.any() else np.inf


def _cells(layout: CoxLayout, priors: Mapping[str, Any], departs: bool) -> tuple[Codes, Members | None, Members | None]:
    """Return the last three fields of `Inputs`."""
    baselines, causes = layout.baselines, layout.cohort.causes
    strata, levels, arms = baselines.strata.count, baselines.levels().count, baselines.arms.count
    cause, stratum, level, arm = np.indices((causes, strata, levels, arms), np.int32).reshape(4, -1)
    baseline = (cause * baselines.separate().count + baselines.kinds()[stratum]) * levels + level
    sizes, small = np.ones((causes, arms)), baselines.small
    largest = _largest_step(priors, layout)
    largest = largest if layout.cohort.seen_free is None else jnp.minimum(largest, _LARGEST_UNSEEN_STEP)
    return (
        baseline,
        Members(sizes * largest, cause * arms + arm) if departs and arms > 1 else None,
        None if small is None else Members(np.tile(1.0 * small, (causes, 1)), cause * strata + stratum),
    )


def proportional_hazards(inputs: Inputs) -> HazardParameters:
    """The model as a function of its data, so that data sets of one padded size share a program."""
    hazard = _sample_hazard(inputs)
    numpyro.factor("outcome", log_likelihoods(hazard, inputs.data).sum())
    return hazard


def _read_priors(priors: object, baseline: Baseline, terms: int) -> dict[str, Any]:
    shaped = {"log_shape": dist.Normal(0.0, 1.0)} if baseline == "weibull" else {"smoothing": 0.5}
    defaults: dict[str, Any] = {"log_rate": dist.Normal(0.0, 3.0), **shaped}
    if priors is not None and not isinstance(priors, Mapping):
        raise DataError("`priors` must be a dict, such as {'coefficients': dist.Normal(0, 1)}. γ's own is `prior`.")
    for name, prior in (priors or {}).items():
        one_of("a key of priors", name, ("coefficients", *shaped, "log_rate"))
        shapes = [(), (terms,)] if name == "coefficients" else [()]
        if name == "smoothing" and not isinstance(prior, dist.Distribution):
            prior = prior if isinstance(prior, jax.Array) else real_number("smoothing", prior, 0)
        elif not isinstance(prior, dist.Distribution) or prior.shape() not in shapes or prior.is_discrete:
            raise DataError(f"priors[{name!r}] must be a continuous NumPyro distribution of shape {shapes[-1]}.")
        defaults[name] = prior
    return defaults


Call = tuple["SurvivalModel", HazardParameters]
_calls: ContextVar[list[Call] | None] = ContextVar("calls", default=None)


@contextmanager
def recording() -> Iterator[list[Call]]:
    """Each call of a `SurvivalModel`, so that a user's model need not return anything."""
    token = _calls.set(calls := list[Call]())
    try:
        yield calls
    finally:
        _calls.reset(token)


@dataclass(frozen=True, repr=False, eq=False)
class SurvivalModel:
    """What `survival_model` returns. With competing risks, each cause has its own columns and its own strata."""

    subjects: FrameSubjects
    layout: CoxLayout
    settings: Settings
    clock: Clock
    inputs: Inputs

    @classmethod
    def of(cls, subjects: FrameSubjects, layout: CoxLayout, settings: Settings) -> "SurvivalModel":
        (baseline, intervals, priors), sample, causes = settings, subjects.sample, subjects.cohort.causes
        one_of("baseline", baseline, ("piecewise", "weibull"))
        if baseline == "weibull" and intervals is not None:
            raise DataError("`intervals` goes with baseline='piecewise'. A Weibull baseline has none.")
        sample.require_events()
        if baseline == "weibull" or not sample.time.any():
            sample.require_logs()
        clock, scale = Clock.of(sample, 1 if baseline == "weibull" else intervals), np.tile(layout.terms.scale, causes)
        strata = np.zeros(causes * layout.baselines.separate().count * layout.baselines.levels().count)
        priors = _read_priors(priors, baseline, scale.size)
        cells = _cells(layout, priors, clock.starts.size > 1)
        arms, small = (0 if members is None else members.size.size for members in cells[1:])
        if (size := (strata.size + arms) * max(clock.starts.size, 2) + small + scale.size) > MOST_PARAMETERS:
            weibull = in_python("use baseline='weibull', ")
            raise DataError(
                f"The model has {size:,} parameters, and the limit is {MOST_PARAMETERS:,}. Lower "
                f"{spelt('intervals')}, {weibull}or merge strata."
            )
        data = exposure(layout.cohort, layout.by_cell(), clock, subjects.cohort.time.size)
        return cls(subjects, layout, settings, clock, Inputs(data, scale, strata, priors, *cells))

    @property
    def unit(self) -> float:
        """Of the model's clock, in the user's."""
        return self.clock.unit

    def for_each_cause(self, names: tuple[str, ...]) -> tuple[str, ...]:
        sample, causes = self.subjects.sample, self.subjects.cohort.causes
        if causes == 1:
            return names
        return tuple(f"{name}, for {name_cause(sample, 1 + k)}" for k in range(causes) for name in names)

    @property
    def terms(self) -> tuple[str, ...]:
        """The labels of "beta"."""
        return self.for_each_cause(self.layout.terms.names)

    def describe(self) -> str:
        """The baseline."""
        count = self.clock.starts.size
        pieces = "constant" if count == 1 else f"piecewise-constant ({count} intervals)"
        return "Weibull" if self.settings.baseline == "weibull" else pieces

    def __repr__(self) -> str:
        return f"<A NumPyro model of the hazard, with a {self.describe()} baseline and the terms {list(self.terms)}>"

    def pointwise(self, hazard: HazardParameters) -> Array:
        """Return each subject's log likelihood, in the order of their last rows."""
        cohort, final = self.subjects.cohort, self.subjects.final
        terms = log_likelihoods(hazard, self.inputs.data).reshape(-1, cohort.time.size).sum(axis=0)[: final.size]
        if cohort.subject is None:
            return terms
        return jax.ops.segment_sum(terms, cohort.subject[: final.size], final.size)[np.flatnonzero(final)]

    def _read_offset(self, offset: ArrayLike) -> Array:
        cohort, kept = self.subjects.cohort, self.subjects.sample.table.positions
        given = len(Table.of(self.subjects.given))
        values = jnp.asarray(offset if isinstance(offset, jax.Array) else np.asarray(offset, float), float)
        if values.shape[:-1] not in ((), (cohort.causes,)) or values.shape[-1:] not in ((), (kept.size,), (given,)):
            by_cause = f", or ({cohort.causes}, {given}) for each cause's own" if cohort.causes > 1 else ""
            raise DataError(
                f"`offset` has shape {values.shape}, and needs a value for each row of the data: ({given},){by_cause}. "
                "For an effect by group, index it with each row's group, as in effect[codes]."
            )
        if values.shape[-1:] == (given,):
            values = values[..., kept]
        values = jnp.broadcast_to(values, (cohort.causes, kept.size))
        return jnp.pad(values, ((0, 0), (0, cohort.time.size - kept.size))).ravel()

    def __call__(self, offset: ArrayLike | None = None) -> HazardParameters:
        hazard = _sample_hazard(self.inputs)._replace(offset=None if offset is None else self._read_offset(offset))
        likelihoods = self.pointwise(hazard)
        with numpyro.plate("subject", likelihoods.size):
            numpyro.factor("outcome", likelihoods)
        if (calls := _calls.get()) is not None:
            calls.append((self, hazard))
        return hazard


OwnModel = Callable[[], object]
"""A `SurvivalModel`, or a NumPyro model that calls one."""


def survival_model(
    formula: str,
    data: Frame,
    *,
    baseline: Baseline = "piecewise",
    intervals: int | None = None,
    priors: Mapping[str, Prior] | None = None,
    id: str | None = None,
    proportional: bool = False,
) -> SurvivalModel:
    """The Bayesian engine's model of the hazard, for NumPyro programs of your own.

    Pass it to `numpyro.infer.NUTS`, or call it inside another model, where it may be built too. Its one argument,
    `offset`, adds to the log hazard of each row of `data`; with competing risks it may have a row for each cause. It
    runs in whatever precision you have set. Its clock counts in `.unit`, the mean time at risk for each event.

    | Site | Holds |
    |---|---|
    | `beta` | The log hazard ratios, which `.terms` names. What is sampled is `beta_standardised` |
    | `log_rate` | Each baseline's mean log hazard, at the mean covariates and on the model's clock |
    | `steps`, `smoothing` | The standardised steps of its random walk, and their size if that has a prior |
    | `departures` | The same for each level of the first factor, whose coefficient is then its mean log hazard ratio |
    | `strata_spread`, `strata_effects` | The spread and the standardised effects of the small strata |
    | `log_shape` | In place of the steps, for a Weibull baseline |
    | `outcome` | Each subject's log likelihood on the model's clock, in the plate `subject` |

    Args:
        formula, data, id: As in `analyse`.
        baseline, intervals, priors: As in `bayesian_sensitivity`.
        proportional: Whether the levels of the formula's first factor share the shape of their baseline.

    Returns:
        A NumPyro model.

    Example:
        >>> import jaxsurv as js
        >>> js.survival_model("Surv(time, event) ~ arm + severity", js.datasets.trial()).terms
        ('arm', 'severity')
    """
    with jax.ensure_compile_time_eval():
        sample = read_sample(
            formula, data, by=[id] if id else [], honours=["offset"], competing=True, keep_empty=True, intervals=True
        )
        sample, rowwise = read_shapes(sample, None, id, Table.of(data))
        nobody = np.zeros(len(sample), bool)
        subjects = FrameSubjects(sample, FollowUp(nobody, sample.time), rowwise, "efron", data, nobody)
        layout = lay_out(subjects, (), None if read_switch("proportional", proportional) else subjects.presumed_arm())
        return SurvivalModel.of(subjects, layout, Settings(baseline, intervals, priors))
