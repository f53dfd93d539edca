"""Bias and coverage of adjusted risk differences in confounded cohorts, and of trials randomised by cluster."""

import functools
import os

import jax
import jax.numpy as jnp
from jaxtyping import Array

import jaxsurv as js
from jaxsurv.simulation import Design, generators, methods, run

REPLICATES = int(os.environ.get("ADJUSTED_REPLICATES", "2000"))
END, SIZE, CLUSTERS = 1.0, 500, 30


def _risk(arm: float, rate: Array, gamma: float) -> Array:
    """The chance of failing by END, for a dropout hazard of 0.35 and a hazard that then changes by exp(γ × arm)."""
    after = rate * jnp.exp(gamma * arm)
    left = (jnp.arange(200) + 0.5) / 200 * END
    dropping = 0.35 * jnp.exp(-(0.35 + rate[:, None]) * left - after[:, None] * (END - left))
    return 1 - jnp.exp(-(0.35 + rate) * END) - dropping.mean(axis=1) * END


def _rate(x: Array, arm: Array | float, wrong_hazard: float) -> Array:
    return 0.5 * jnp.exp(-0.4 * arm + 0.5 * x + wrong_hazard * (0.5 * x**2 - 0.5))


def cohort(key: Array, gamma: float, wrong_propensity: float, wrong_hazard: float) -> dict[str, Array]:
    """A model is made wrong by a term in x², which the analysis leaves out."""
    keys = jax.random.split(key, 4)
    x = jax.random.uniform(keys[0], (SIZE,), minval=-1.7, maxval=1.7)
    arm = 1.0 * jax.random.bernoulli(keys[1], jax.nn.sigmoid(0.8 * x - 0.4 + wrong_propensity * 0.7 * (x**2 - 1)))
    dropout = jax.random.exponential(keys[2], (SIZE,)) / 0.35
    failure = jax.random.exponential(keys[3], (SIZE,)) / _rate(x, arm, wrong_hazard)
    failure = jnp.where(failure > dropout, dropout + (failure - dropout) * jnp.exp(-gamma * arm), failure)
    return generators.observe(failure, dropout, END) | {"covariates": jnp.column_stack([arm, x])}


def _truth(gamma: float, wrong_propensity: float, wrong_hazard: float) -> dict[str, float]:
    with jax.enable_x64(True):
        x = (jnp.arange(2000) + 0.5) / 2000 * 3.4 - 1.7
        risks = [_risk(arm, _rate(x, arm, wrong_hazard), gamma).mean() for arm in (0.0, 1.0)]
    return {"risk difference": float(risks[1] - risks[0])}


def by_cluster(key: Array, treated: int) -> dict[str, Array]:
    """Clusters of 20 with a shared frailty, and no effect."""
    keys, site = jax.random.split(key, 3), jnp.arange(20 * CLUSTERS) // 20
    frailty = 0.4 * jax.random.normal(keys[0], (CLUSTERS,))[site]
    failure = generators.proportional_times(keys[1], frailty - 0.3)
    dropout = generators.proportional_times(keys[2], jnp.full(site.size, jnp.log(0.35)))
    return generators.observe(failure, dropout, END) | {"covariates": 1.0 * (site < treated), "site": site}


def _show(label: str, design: Design, chosen: dict[str, methods.Analysis]) -> None:
    for row in run(design, chosen, replicates=REPLICATES, progress=False).summary().reset_index().itertuples():
        scenario = "".join(f", {name} wrong" for name in ("propensity", "hazard") if getattr(row, f"wrong_{name}", 0))
        bias = f"bias {row.bias / row.empirical_se:+.3f} standard errors"
        print(
            f"  {label}{scenario}, {row.method}: {bias}, coverage {row.coverage:.1%}, {row.failed} failed", flush=True
        )


def confounded() -> None:
    for gamma, wrong in ((1.0, [(0, 0), (1, 0)]), (0.0, [(1, 0), (0, 1)])):
        scenarios = [{"gamma": gamma, "wrong_propensity": 1.0 * a, "wrong_hazard": 1.0 * b} for a, b in wrong]
        risk = functools.partial(js.estimands.CumulativeIncidence, END, "x0", adjust=True)
        chosen = {
            name: methods.Analysis(risk(method=name), gamma="gamma", applies_to="x0")
            for name in ("standardised", "doubly_robust")
        }

        def generate(key: Array, **parameters: float) -> dict[str, Array]:
            return cohort(key, **parameters) | {"gamma": jnp.asarray(parameters["gamma"])}

        _show(f"γ = {gamma:g}", Design(generate, _truth, scenarios, name="Confounded"), chosen)


def clustered() -> None:
    method = functools.partial(methods.Analysis, js.estimands.HazardRatio("x0"), cluster="site")
    chosen = {
        "imputation": method(m=50),
        "imputation, Rubin's variance": method(variance="rubin"),
        "analytic": method(engine="analytic"),
        "analytic, Rubin's variance": method(engine="analytic", variance="rubin"),
        "clusters ignored": method(cluster=None),
    }
    for treated in (15, 3):
        design = Design(functools.partial(by_cluster, treated=treated), {"arm": 0.0}, name="Clusters")
        _show(f"{treated} of {CLUSTERS} clusters treated", design, chosen)


def main() -> None:
    confounded()
    clustered()
