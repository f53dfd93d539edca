"""`methods.Analysis` on every pair of an assumption and an estimand, and over a sweep."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import assumptions, estimands
from jaxsurv.simulation import Design, generators, methods, run
from tests.support import close, quietly, refused

FITS = []


class Rate(assumptions.Assumption):
    def fit(self, cohort):
        jax.debug.callback(lambda weight: FITS.append(1), cohort.weight)
        return cohort.weight @ cohort.event / (cohort.weight @ cohort.time)

    def cumulative_hazard(self, rate, cohort, time):
        return rate * time


class Share(estimands.Estimand):
    def estimate(self, cohort):
        return cohort.weight @ cohort.event / cohort.weight.sum(), 0.25 / cohort.weight.sum()


def trial(key):
    failure, leaves = jax.random.exponential(key, (2, 120))
    arm, stopped = jnp.arange(120) % 2, jnp.where(jnp.arange(120) % 3 == 0, 0.3 * jnp.minimum(failure, leaves), jnp.nan)
    data = generators.observe(failure, 2 * leaves, 1.5)
    return data | {"covariates": jnp.column_stack([arm, jnp.sin(jnp.arange(120))]), "stopped": stopped, "treated": arm}


ASSUMPTIONS = [
    assumptions.Independent(),
    assumptions.Parametric(),
    assumptions.RiskScore(by="x0"),
    assumptions.JumpToReference("x0", 0),
    assumptions.CopyIncrements("x0", 0),
    assumptions.RetrievedDropout("stopped", "x0"),
    assumptions.Copula("clayton", 0.3),
    assumptions.Supplied([1, 2], [[1, 2], [1.1, 2.2]]),
    {"treated": assumptions.RiskScore()},
    Rate(),
]
ESTIMANDS = [
    estimands.HazardRatio("x0"),
    estimands.TimeRatio("x0"),
    estimands.LogRank("x0"),
    estimands.RMST(1, "x0"),
    estimands.SurvivalAt(1, "x0"),
    estimands.Quantile(0.5, "x0"),
    estimands.CumulativeIncidence(1, "x0"),
    estimands.SubdistributionHazardRatio("x0"),
    estimands.FromCurves(lambda times, survival: (survival[1] - survival[0])[:-1] @ jnp.diff(times.clip(0, 1)), "x0"),
    Share(),
]
# The analytic engine refuses these, and must take every other pair. The dict has a RiskScore in it.
ONLY_IMPUTED = {"RiskScore", "Supplied", "dict"}


def name(thing):
    return type(thing).__name__


@pytest.mark.long
@pytest.mark.parametrize("assume", ASSUMPTIONS, ids=name)
def test_every_pair_traces_or_names_the_engine_that_can(assume, x64):
    data = jax.eval_shape(trial, key := jax.random.key(0))
    for estimand, engine in itertools.product(ESTIMANDS, ["imputation", "analytic"]):
        method = methods.Analysis(estimand, assume, [0, 1], engine, m=2)
        if engine == "analytic" and {name(assume), name(estimand)} & ONLY_IMPUTED:
            with refused("Use engine='imputation'"):
                jax.eval_shape(method.__call__, key, data)
        else:
            assert jax.eval_shape(method.__call__, key, data)[0].shape == (2, 1)


@pytest.mark.long
@pytest.mark.parametrize(("assume", "estimand"), list(zip(ASSUMPTIONS, ESTIMANDS, strict=True)), ids=name)
def test_a_sweep_to_the_extremes_ends_where_a_frame_does(assume, estimand, x64):
    data = jax.device_get(jax.jit(trial)(key := jax.random.key(0)))
    method = methods.Analysis(estimand, assume, [-np.inf, 0.5, np.inf], m=2)
    found = jax.jit(method)(key, data)[0]
    frame = pd.DataFrame(data.pop("covariates"), columns=["x0", "x1"]).assign(**data)
    with quietly():
        analysis = js.analyse("Surv(time, event) ~ x0 + x1", frame, assume=assume, end="end", m=2)
        expected = [analysis.estimate(estimand, gamma).estimates.item() for gamma in (-np.inf, np.inf)]
    assert np.isfinite(found).all()
    close(found[::2, 0], expected, 1e-5)


def test_a_sweep_is_each_gamma_alone_from_one_set_of_fits():
    design, found, counts = Design(trial, {"share": 0.8}), [], []
    for own in ({"gamma": np.array([-1, 1, 2]), "applies_to": "treated"}, {"gamma": "treated"}):
        FITS.clear()
        found.append(run(design, {"MI": methods.Analysis(Share(), Rate(), m=3, **own)}, 2, chunk_size=2).to_frame())
        jax.effects_barrier()
        counts.append(len(FITS))
    swept = found[0].set_index("method")[["estimate", "std_error"]]
    assert swept.index.unique().tolist() == ["MI, γ = -1", "MI, γ = 1", "MI, γ = 2"] and counts[0] == counts[1] > 0
    close(swept.loc["MI, γ = 1"], found[1][["estimate", "std_error"]])
    assert (np.diff(swept["estimate"].to_numpy().reshape(2, 3)) > 0).all()
    with refused("none may be repeated"):
        methods.Analysis(Share(), gamma=[1, 1.0])


@pytest.mark.long
@pytest.mark.parametrize("assume", [assumptions.Independent(), assumptions.JumpToReference("x0", 0)], ids=name)
def test_an_analytic_sweep_is_a_frames(assume, x64):
    data, ratio, gammas = jax.device_get(jax.jit(trial)(key := jax.random.key(0))), ESTIMANDS[0], [-1, 1, np.inf]
    found = jax.jit(methods.Analysis(ratio, assume, gammas, "analytic", applies_to="x0"))(key, data)
    frame = pd.DataFrame(data.pop("covariates"), columns=["x0", "x1"]).assign(**data)
    with quietly():
        analysis = js.analyse("Surv(time, event) ~ x0 + x1", frame, assume=assume, end="end", engine="analytic")
        expected = pd.concat(analysis.estimate(ratio, np.where(frame["x0"], each, 0)).summary() for each in gammas)
    close(np.hstack(found[:2]), expected[["estimate", "std_error"]], 1e-5)
