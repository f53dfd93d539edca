"""Under each assumption's own truth, 95% intervals cover in 93 to 97% of 2,000 simulated trials of 400 subjects."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import assumptions, estimands
from jaxsurv.simulation import Design, generators, methods, run
from tests.support import close, quietly, refused

END, REPLICATES = 1.5, 2000
RMST = estimands.RMST(1.2, "arm")


def generate(key, kind, n=400, gamma=1.0):
    """Cumulative hazards are risk × t^shape before leaving, and grow as later × t^1.5 after it."""
    keys, arm = jax.random.split(key, 5), jnp.arange(n) % 2
    x, reserve = jax.random.normal(keys[0], (n,)), jax.random.exponential(keys[1], (n,))
    leaves = generators.proportional_times(keys[2], -1.0 + 0.3 * arm + 0.4 * x)
    control = jnp.exp(0.5 * x)
    risk, shape = control * 0.55**arm, jnp.where(arm & (kind == "increments"), 0.9, 1.5)
    retrieved, jumps = jax.random.bernoulli(keys[3], 0.5, (2, n))
    later = {
        "shifted": risk * jnp.exp(gamma * arm),
        "jump": control,
        "increments": risk * shape * leaves ** (shape - 1) / (1.5 * leaves**0.5),
        "retrieved": risk * (1.3 + 1.2 * arm),
        "mixed": jnp.where(jumps, control, risk),
    }.get(kind, risk)
    left = reserve - risk * leaves**shape
    failure = jnp.where(left < 0, (reserve / risk) ** (1 / shape), (leaves**1.5 + left.clip(0) / later) ** (1 / 1.5))
    if kind == "copula":  # a shared gamma frailty gives Clayton's copula, here with θ = 2 and so τ = 0.5
        hazards = jnp.log1p(jax.random.exponential(keys[1], (2, n)) / jax.random.gamma(keys[4], 0.5, (n,))) / 2
        failure, leaves = hazards[0] / 0.55**arm, hazards[1] / 0.4
    data = generators.observe(failure, jnp.where(retrieved & (kind == "retrieved"), jnp.inf, leaves), END)
    extra = {"stopped": jnp.where(leaves < failure, leaves, jnp.nan), "jumps": jumps, "stays": ~jumps}
    return data | extra | {"arm": arm, "x": x, "gamma": gamma * arm}


def true_difference(kind):
    with jax.enable_x64(True):
        data = jax.jit(generate, static_argnums=(1, 2))(jax.random.key(1), kind, 2_000_000)
        return np.diff(np.minimum(data["full_time"], 1.2).reshape(-1, 2).mean(axis=0)).item()


JUMP = assumptions.JumpToReference("arm", 0)
SAMPLING = {"variance": "sampling", "m": 30}
CASES = {
    "independent": ("shifted", {"gamma": "gamma"}),
    "parametric": ("shifted", {"assume": assumptions.Parametric(), "gamma": "gamma"}),
    "risk score": ("plain", {"assume": assumptions.RiskScore(by="arm")}),
    "jump": ("jump", {"assume": JUMP} | SAMPLING),
    "increments": ("increments", {"assume": assumptions.CopyIncrements("arm", 0)} | SAMPLING),
    "retrieved": ("retrieved", {"assume": assumptions.RetrievedDropout("stopped", "arm")}),
    "copula": ("copula", {"assume": assumptions.Copula("clayton", 0.5, by="arm")}),
    "by subject": ("mixed", {"assume": {"jumps": JUMP, "stays": assumptions.Independent()}} | SAMPLING),
}


def study(kind, method, replicates=REPLICATES):
    design = Design(generate, {"rmst": true_difference(kind)}, [{"kind": kind}])
    return run(design, {"ours": method}, replicates).summary().iloc[0]


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
@pytest.mark.optimised
def test_coverage(name):
    kind, options = CASES[name]
    row = study(kind, methods.Analysis(RMST, terms="arm + x", **options))
    print(name, row[["bias", "empirical_se", "model_se", "coverage"]].to_dict())
    assert 0.93 <= row["coverage"] <= 0.97 and abs(row["bias"]) < 0.15 * row["empirical_se"]


@pytest.mark.long
@pytest.mark.optimised
def test_coverage_with_a_supplied_posterior():
    """The user's model is Weibull with its shape and slope known, and each arm's rate has a gamma posterior."""
    grid = np.linspace(0.01, END, 150)

    def analyse(frame, seed):
        exposure = (np.exp(0.5 * frame["x"]) * frame["time"] ** 1.5).groupby(frame["arm"]).sum()
        rates = np.random.default_rng(seed).gamma(frame.groupby("arm")["event"].sum(), 1 / exposure, (10, 2))
        supplied = assumptions.Supplied(
            grid, [grid**1.5] * 10, np.log(rates[:, frame["arm"]]) + 0.5 * frame["x"].to_numpy()
        )
        return js.analyse("Surv(time, event) ~ arm", frame, assume=supplied, end=END, m=10, seed=seed).estimate(RMST)

    row = study("plain", methods.on_frame(analyse), 1000)
    print("supplied", row[["bias", "empirical_se", "model_se", "coverage"]].to_dict())
    assert 0.93 <= row["coverage"] <= 0.97 and abs(row["bias"]) < 0.15 * row["empirical_se"]


@pytest.mark.parametrize(
    "estimand",
    [estimands.HazardRatio("arm", "arm + x + strata(jumps)"), estimands.TimeRatio("arm"), estimands.LogRank("arm")],
    ids=lambda estimand: type(estimand).__name__,
)
def test_at_the_extremes_a_simulation_and_a_frame_give_one_answer(estimand, x64):
    data = jax.device_get(jax.jit(generate, static_argnums=(1, 2))(jax.random.key(0), "plain", 60))
    data["gamma"] = np.where(data["arm"], np.inf, -np.inf)
    method = methods.Analysis(estimand, gamma="gamma", terms="arm + x", m=2, reference={"arm": 1})
    with quietly():
        analysis = js.analyse("Surv(time, event) ~ arm + x", pd.DataFrame(data), end="end", m=2, reference={"arm": 1})
        expected = analysis.estimate(estimand, "gamma").summary()[["estimate", "std_error"]]
    close(np.ravel(jax.jit(method)(jax.random.key(0), data)[:2]), expected.iloc[0], 1e-6)


def test_a_simulation_names_a_missing_entry_and_fails_a_value_that_is_no_level():
    design = Design(generate, {"rmst": 0}, [{"kind": "plain", "n": 60}])
    with refused("no entry 'group'"):
        run(design, [methods.Analysis(estimands.RMST(1, "group"), terms="x")], 2)
    with quietly():
        assert run(design, [methods.Analysis(estimands.RMST(1, "x"), terms="x", m=2)], 2).to_frame()["failed"].all()
