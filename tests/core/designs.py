"""Simulated trials with independent dropout, in most of which the arms' hazards are not proportional."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.simulation import generators

END, CHANGE, VISITS = 24.0, 6.0, 3.0
RATES = {
    "proportional": ((0.06, 0.06), (0.04, 0.04)),
    "delayed": ((0.06, 0.06), (0.07, 0.015)),
    "crossing": ((0.06, 0.06), (0.02, 0.09)),
    "cured": ((0.12, 0.0), (0.08, 0.0)),
}
"""Each arm's hazard before month 6, and after it."""


def generate(key, design, tied, n=400, dropout=0.035):
    """With ties, events and dropouts are recorded at three-monthly visits."""
    keys, arm = jax.random.split(key, 3), jnp.arange(n) % 2
    x = jax.random.normal(keys[0], (n,))
    (early, late), reserve = jnp.array(RATES[design])[arm].T, jax.random.exponential(keys[1], (n,)) / jnp.exp(0.4 * x)
    failure = jnp.where(reserve < CHANGE * early, reserve / early, CHANGE + (reserve - CHANGE * early) / late)
    leaves = jax.random.exponential(keys[2], (n,)) / dropout
    if tied:
        failure, leaves = jnp.ceil(failure / VISITS) * VISITS, jnp.floor(leaves / VISITS) * VISITS
    return generators.observe(failure, leaves, END) | {"arm": arm, "x": x}


def trial(design, tied=False, seed=0, n=400, dropout=0.035):
    """Return one as a frame, with each event given one of two causes at random."""
    with jax.enable_x64(True):
        found = jax.jit(generate, static_argnums=(1, 2, 3))(jax.random.key(seed), design, tied, n, dropout)
    data = pd.DataFrame({name: np.asarray(found[name]) for name in ("time", "event", "arm", "x")})
    return data.assign(cause=data["event"] * np.random.default_rng(seed).integers(1, 3, n))


def truths(design, tied):
    """Return the log hazard ratio and the difference in RMST, from a very large trial with no dropout."""
    data = trial(design, tied, seed=1, n=2_000_000, dropout=1e-12)
    ratio = js.cox("Surv(time, event) ~ arm + x", data).estimates["arm"]
    return {"hazard ratio": ratio, "RMST": data.groupby("arm")["time"].mean().diff().iloc[1]}


QUESTIONS = {"hazard ratio": js.estimands.HazardRatio("arm"), "RMST": js.estimands.RMST(END, "arm")}
