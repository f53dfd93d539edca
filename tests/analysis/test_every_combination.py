"""Every assumption with every shape of data that it can take, and with the estimands in turn, in all the engines."""

import itertools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import assumptions, estimands
from tests.support import quietly, refused

pytestmark = pytest.mark.long


def registry(rows=250):
    """Constant hazards of two causes, with dropout, late entry, weights and some causes hidden."""
    random = np.random.default_rng(0)
    arm, x = np.arange(rows) % 2, random.normal(size=rows)
    failures = random.exponential([[12.0], [20.0]] * np.exp(0.3 * arm - 0.3 * x))
    end = random.integers(10, 15, rows).astype(float)
    entry = random.random(rows) * (np.arange(rows) % 3 == 0)
    time = np.minimum(entry + np.minimum(failures.min(axis=0), random.exponential(16, rows)), end)
    cause = np.where(time == entry + failures.min(axis=0), 1 + failures.argmin(axis=0), 0)
    columns = {"time": time, "entry": entry, "end": end, "arm": arm, "x": x, "cause": cause, "event": cause > 0}
    return pd.DataFrame(columns).assign(
        hidden=np.where((cause > 0) & (random.random(rows) < 0.2), 9, cause),
        weight=random.uniform(0.5, 2, rows),
        stopped=np.where(random.random(rows) < 0.4, random.exponential(3, rows), np.nan),
        site=random.integers(2, size=rows),
    )


@dataclass(frozen=True)
class ConstantRates(assumptions.Assumption):
    by = "arm"

    def fit(self, cohort):
        members = cohort.weight * (cohort.group == jnp.arange(cohort.groups)[:, None])
        return cohort.events @ members.T / (members @ cohort.time)

    def cumulative_hazard(self, rates, cohort, time):
        return rates[:, cohort.group] * time


@dataclass(frozen=True)
class FirstCauseRate(estimands.Estimand):
    by = "arm"

    def estimate(self, cohort):
        members = cohort.weight * (cohort.group == jnp.arange(cohort.groups)[:, None])
        events, months = members @ (cohort.status == 1), members @ cohort.time
        return jnp.diff(events / months), jnp.sum(events / months**2)


def second_half(times, survival):
    return (survival[1] - survival[0])[:-1] @ jnp.diff(times.clip(4, 8))


DATA = registry()
SHAPES = {
    "plain": ("Surv(time, event)", {}),
    "weights": ("Surv(time, event)", {"weights": "weight"}),
    "causes": ("Competing(time, cause, censored=0)", {}),
    "entry and weights": ("Surv(entry, time, event)", {"weights": "weight"}),
    "entry and causes": ("Competing(entry, time, cause, censored=0)", {}),
    "everything": ("Competing(entry, time, hidden, censored=0, unknown=9)", {"weights": "weight"}),
}
ALL = ("plain", "entry and causes", "everything")
JUMP = assumptions.JumpToReference("arm", 0)
ASSUMPTIONS = {
    "independent": (assumptions.Independent(), ALL),
    "jump": (JUMP, ALL),
    "retrieved": (assumptions.RetrievedDropout("stopped", "arm"), ALL),
    "increments": (assumptions.CopyIncrements("arm", 0), ALL),
    "parametric": (assumptions.Parametric(by="arm"), ALL),
    "own": (ConstantRates(), ALL),
    "copula": (assumptions.Copula("clayton", 0.3), ("plain", "weights")),
    "by subject": ({"site == 0": JUMP, "site == 1": assumptions.Independent()}, ("entry and causes", "weights")),
    "risk score": (assumptions.RiskScore(neighbors=30), ("plain", "causes")),
    "supplied": (
        assumptions.Supplied([20], [[20 / 8.7]], [0.3 * DATA["x"] - 0.3 * DATA["arm"] + 0.15]),
        ("entry and weights",),
    ),
}
# These have no expectation of their own, and are held to the model that the data were made from.
DRAWN_ONLY = ("risk score", "supplied")
BAYESIAN = ("independent", "jump", "retrieved", "increments", "parametric", "by subject")


def estimand(turn, competing):
    cause = {"cause": 1} if competing else {}
    return [
        estimands.HazardRatio("arm", **cause),
        estimands.RMST(8, "arm"),
        estimands.TimeRatio("arm"),
        estimands.CumulativeIncidence(8, "arm", **cause),
        estimands.LogRank("arm", **cause),
        FirstCauseRate(),
        estimands.SubdistributionHazardRatio("arm", **cause),
        estimands.SurvivalAt(8, "arm"),
        estimands.FromCurves(second_half, "arm"),
        estimands.Quantile(0.4, "arm"),
    ][turn % 10]


CASES = [(name, shape) for name, (_, shapes) in ASSUMPTIONS.items() for shape in shapes]


@pytest.mark.parametrize(("turn", "name", "shape"), [(turn, *case) for turn, case in enumerate(CASES)])
def test_the_engines_agree(turn, name, shape):
    (outcome, options), competing = SHAPES[shape], "Competing" in SHAPES[shape][0]

    def answer(engine, assume=ASSUMPTIONS[name][0], **more):
        with quietly():
            analysis = js.analyse(
                f"{outcome} ~ arm + x", DATA, assume=assume, end="end", engine=engine, **options, **more
            )
            return analysis.estimate(estimand(turn, competing), {1: "arm"} if competing else "arm").summary().iloc[0]

    imputed = answer("imputation", m=200)
    expected = answer("analytic", assumptions.Independent()) if name in DRAWN_ONLY else answer("analytic")
    # The mean of bootstrap fits is a little off the one fit, and another model's answer is further off.
    # A quantile jumps between event times, so its mean over data sets is not that of their mean curve.
    gap = (0.4 if name in DRAWN_ONLY or turn % 10 == 9 else 0.1) * expected["std_error"]
    assert abs(imputed["estimate"] - expected["estimate"]) < 3 * imputed["mc_error"] + gap
    assert imputed["std_error"] == pytest.approx(expected["std_error"], rel=0.25 if turn % 10 == 9 else 0.1)
    if name in BAYESIAN and not options and shape != "everything":
        posterior = answer("bayesian", chains=1, warmup=200, draws=200)
        assert (
            abs(posterior["estimate"] - expected["estimate"]) < 3 * posterior["mc_error"] + 0.25 * expected["std_error"]
        )
        assert posterior["std_error"] == pytest.approx(expected["std_error"], rel=0.25 if turn % 10 == 9 else 0.15)


def test_the_cases_cover_every_estimand_and_assumption():
    asked = {type(estimand(turn, False)).__name__ for turn in range(len(CASES))}
    assert asked >= set(estimands.__all__) - {"Estimand"}
    assumed = {type(assume).__name__ for assume, _ in ASSUMPTIONS.values()}
    assert assumed >= set(assumptions.__all__) - {"Assumption", "Continuous", "Event", "NoEvent"}  # see test_visits.py


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        *itertools.product(["copula"], ["causes", "entry and weights"]),
        *itertools.product(["risk score"], ["weights", "entry and causes"]),
        ("supplied", "causes"),
    ],
)
def test_what_is_not_defined_is_refused_with_its_reason(name, shape):
    (outcome, options), assume = SHAPES[shape], ASSUMPTIONS[name][0]
    with pytest.raises(js.DataError, match=rf"{type(assume).__name__} cannot take [^.]+\. It"):
        js.analyse(f"{outcome} ~ arm + x", DATA, assume=assume, end="end", **options)


@pytest.mark.parametrize(("shape", "fact"), [("weights", "no likelihood"), ("everything", "cannot take")])
def test_a_posterior_refuses_what_has_no_one_likelihood(shape, fact):
    outcome, options = SHAPES[shape]
    with refused("Bayesian engine", fact):
        js.analyse(f"{outcome} ~ arm + x", DATA, end="end", engine="bayesian", **options)
