"""The Bayesian γ model: a new prior against a new fit, and sampling against the same model written plainly."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxsurv as js
from benchmarks import timing


def simulated_cohort(rows: int = 5000) -> pd.DataFrame:
    """Simulated, with three covariates and about half censored."""
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, 3))
    failure, censoring = random.weibull(1.3, rows) * np.exp(x @ [0.4, -0.3, 0.2]), random.exponential(1.2, rows)
    return pd.DataFrame(x, columns=list("abc")).assign(time=np.minimum(failure, censoring), event=failure <= censoring)


def poisson_rows(model: Any) -> Any:
    """The same posterior, with a Poisson row for each subject and interval."""
    data = jax.tree.map(np.asarray, model.inputs.data)
    exposure = np.clip(data.time[:, None] - data.starts, 0, np.diff(data.starts, append=np.inf))
    subject, interval = np.nonzero(exposure)
    x, offset = data.covariates[subject], np.log(exposure[subject, interval])
    events = 1.0 * (data.event[subject] & (interval == data.interval[subject]))

    def plain() -> None:
        beta = numpyro.sample("beta", dist.Normal(0, 2.5).expand([3]))
        steps = numpyro.sample("steps", dist.Normal().expand([data.starts.size - 1]))
        walk = jnp.cumsum(jnp.append(0.0, 0.5 * steps))
        log_rate = numpyro.sample("log_rate", dist.Normal(0, 3)) + walk - walk.mean()
        numpyro.sample("events", dist.Poisson(jnp.exp(log_rate[interval] + x @ beta + offset)), obs=events)

    return plain


def main() -> None:
    pbc, formula = js.datasets.pbc(), "Surv(time, status == 2) ~ age + log(bili) + albumin"
    options: dict[str, Any] = {"prior": dist.Normal(0.4, 0.4), "applies_to": 1, "end": "max(time)", "progress": False}
    print("\nThe Bayesian γ model on PBC")
    first, whole = timing.warm(lambda: js.bayesian_sensitivity(formula, pbc, **options), 7)
    fit = js.bayesian_sensitivity(formula, pbc, **options)
    again = timing.warm(lambda: fit.with_prior(dist.Normal(1.0, 1.0)))[1]
    timing.row("a new fit, warm", whole, timing.compiling(first, whole))
    timing.row("with_prior, warm", again)
    timing.ratio("  with_prior, against a new fit", whole, again)

    cohort, options = simulated_cohort(), options | {"m": 2}
    print(
        f"\nSampling {len(cohort):,} rows: seconds for each effective draw of the slowest parameter, warm-up included"
    )
    first, warm = timing.warm(lambda: js.bayesian_sensitivity("Surv(time, event) ~ a + b + c", cohort, **options), 1)
    fit = js.bayesian_sensitivity("Surv(time, event) ~ a + b + c", cohort, **options)
    ours = warm / 4000 * max(4000 / fit.diagnostics["effective_draws"], 1)
    timing.row("jaxsurv, on all cores", ours, f"{1 / ours:,.0f} a second; {timing.compiling(first, warm)}")
    with jax.enable_x64(True):
        sampler = MCMC(NUTS(poisson_rows(fit.model)), num_warmup=100, num_samples=200, progress_bar=False)
        sampler.warmup(jax.random.key(0))
        jax.block_until_ready(sampler.post_warmup_state)
        for _ in range(2):
            begin = time.perf_counter()
            sampler.run(jax.random.key(1))
            draws = jax.device_get(sampler.get_samples(group_by_chain=True))
            seconds = time.perf_counter() - begin
    theirs = seconds / min(effective_sample_size(values).min() for values in draws.values())
    timing.row("plain NumPyro, one chain, after its warm-up", theirs, f"{1 / theirs:,.1f} a second")
    timing.ratio("  against plain NumPyro", theirs, ours)
