"""The NumPyro model of the hazard before censoring."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.bayes._prior import Prior
from jaxsurv.data import Sample, distinct_times, read_sample, real_number, row_counts, whole_number
from jaxsurv.errors import DataError, in_python, one_of, spelt
from jaxsurv.models import CoxDesign
from jaxsurv.numerics import Exposure, Hazard, log_likelihoods
from jaxsurv.runtime import pad

Baseline = Literal["piecewise", "weibull"]
MOST_PARAMETERS = 2000


class Inputs(NamedTuple):
    """All that the model reads. Time is in units of the mean time to an event, so no default depends on its unit."""

    data: Exposure
    scale: AnyArray
    """The standard deviation of each column."""
    strata: AnyArray
    """A zero for each."""
    priors: dict[str, Any]


def proportional_hazards(inputs: Inputs) -> Hazard:
    """The model function. A Weibull baseline is marked by a prior on `log_shape`."""
    data, priors, strata = inputs.data, inputs.priors, inputs.strata.size
    standard: dist.Distribution = dist.Normal(0.0, 2.5).expand(inputs.scale.shape).to_event(1)
    if "coefficients" in priors:
        own = priors["coefficients"]
        domain = dist.constraints.real if own.event_shape else own.support
        own = own if own.event_shape else own.expand(inputs.scale.shape)
        standard = dist.TransformedDistribution(own, dist.transforms.AffineTransform(0.0, inputs.scale, domain))
        standard = standard.to_event()
    beta: AnyArray = numpyro.sample("beta_standardised", standard) if inputs.scale.size else jnp.zeros(0)
    numpyro.deterministic("beta", beta / inputs.scale)
    log_rate: AnyArray = numpyro.sample("log_rate", priors["log_rate"].expand([strata]).to_event(1))
    log_rate, shape = log_rate[:, None], None
    if "log_shape" in priors:
        shape = jnp.exp(numpyro.sample("log_shape", priors["log_shape"].expand([strata]).to_event(1)))
    elif data.starts.size > 1:
        smoothing = priors["smoothing"]
        smoothing = numpyro.sample("smoothing", smoothing) if isinstance(smoothing, dist.Distribution) else smoothing
        steps = numpyro.sample("steps", dist.Normal().expand([strata, data.starts.size - 1]).to_event(2))
        walk = jnp.cumsum(jnp.pad(smoothing * steps, ((0, 0), (1, 0))), axis=1)
        log_rate = log_rate + walk - walk.mean(axis=1, keepdims=True)
    hazard = Hazard(beta, log_rate, shape)
    numpyro.factor("outcome", log_likelihoods(hazard, data).sum())
    return hazard


def _read_priors(priors: object, baseline: Baseline, terms: int) -> dict[str, Any]:
    own = {"log_shape": dist.Normal(0.0, 1.0)} if baseline == "weibull" else {"smoothing": 0.5}
    found: dict[str, Any] = {"log_rate": dist.Normal(0.0, 3.0), **own}
    if priors is not None and not isinstance(priors, Mapping):
        raise DataError("`priors` must be a dict, such as {'coefficients': dist.Normal(0, 1)}. γ's own is `prior`.")
    for name, prior in (priors or {}).items():
        one_of("a key of priors", name, ("coefficients", *own, "log_rate"))
        shapes = [(), (terms,)] if name == "coefficients" else [()]
        if name == "smoothing" and not isinstance(prior, dist.Distribution):
            prior = real_number("smoothing", prior, 0)
        elif not isinstance(prior, dist.Distribution) or prior.shape() not in shapes or prior.is_discrete:
            raise DataError(f"priors[{name!r}] must be a continuous NumPyro distribution of shape {shapes[-1]}.")
        found[name] = prior
    return found


def _interval_starts(sample: Sample, intervals: int | None) -> Floats:
    """About equally many events in each. A boundary lies midway between two event times, so no time is on one."""
    events = int(sample.event.sum())
    count = 20 if events >= 1000 else min(10, max(events // 5, 1))
    count = count if intervals is None else whole_number("intervals", intervals, 1, 200)
    times, place = distinct_times(sample.time[sample.event])
    after = np.unique(np.sort(place)[np.arange(1, count) * events // count])
    return np.append(0.0, ((times[after - 1] + times[after]) / 2)[after > 0])


@dataclass(frozen=True)
class SurvivalModel:
    """A NumPyro model of no arguments. It returns its parameters, and its site "beta" holds the log hazard ratios."""

    sample: Sample
    design: CoxDesign
    baseline: Baseline
    unit: float
    """Of the model's clock, in the user's."""
    inputs: Inputs

    @classmethod
    def of(cls, sample: Sample, baseline: Baseline, intervals: int | None, priors: object) -> "SurvivalModel":
        one_of("baseline", baseline, ("piecewise", "weibull"))
        if baseline == "weibull" and intervals is not None:
            raise DataError("`intervals` goes with baseline='piecewise'. A Weibull baseline has none.")
        sample.require_one_row_each("The Bayesian model")
        sample.require_events()
        if baseline == "weibull" or not sample.time.any():
            sample.require_logs()
        design, unit = CoxDesign.of(sample.right, sample.table, "efron"), float(sample.time.sum() / sample.event.sum())
        starts = np.zeros(1) if baseline == "weibull" else _interval_starts(sample, intervals)
        if (size := len(design.strata) * max(starts.size, 2) + len(design.terms)) > MOST_PARAMETERS:
            weibull = in_python("use baseline='weibull', ")
            raise DataError(
                f"The model has {size:,} parameters, and the limit is {MOST_PARAMETERS:,}. Lower "
                f"{spelt('intervals')}, {weibull}or merge strata."
            )
        counts = row_counts(len(sample))
        interval = (np.searchsorted(starts, sample.time, side="right") - 1).astype(np.int32)
        time, event, *places = (
            pad(values, counts.size) for values in (sample.time / unit, sample.event, design.strata.codes, interval)
        )
        rows: tuple[AnyArray, ...] = np.asarray(design.matrix), time, event, counts, *places, starts / unit
        found = _read_priors(priors, baseline, len(design.terms))
        return cls(
            sample, design, baseline, unit, Inputs(Exposure(*rows), design.scale, np.zeros(len(design.strata)), found)
        )

    @property
    def terms(self) -> tuple[str, ...]:
        """The labels of "beta"."""
        return self.design.terms

    def __call__(self) -> Hazard:
        return proportional_hazards(self.inputs)


def survival_model(
    formula: str,
    data: pd.DataFrame,
    *,
    baseline: Baseline = "piecewise",
    intervals: int | None = None,
    priors: Mapping[str, Prior] | None = None,
) -> SurvivalModel:
    """The proportional-hazards model of `bayesian_sensitivity`, for NumPyro programs of your own.

    Pass it to `numpyro.infer.NUTS`, or call it inside another model. It runs in whatever precision you have set.

    Args:
        formula, data, baseline, intervals, priors: As in `bayesian_sensitivity`.

    Returns:
        A NumPyro model of no arguments. Its site "beta" holds the log hazard ratios, which `.terms` names.

    Example:
        >>> import jaxsurv as js
        >>> js.survival_model("Surv(time, event) ~ arm + severity", js.datasets.trial()).terms
        ('arm', 'severity')
    """
    return SurvivalModel.of(read_sample(formula, data), baseline, intervals, priors)
