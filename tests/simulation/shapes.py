"""A simulated registry with a known γ in each shape, and the truth from a very large one with no dropout."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv import estimands
from jaxsurv.simulation import Design, generators, methods

END, HORIZON, GAMMA = 3.0, 2.0, 1.0
SHAPES = ("competing risks", "unknown causes", "late entry", "changing covariates", "weights", "missing covariates")
RIVALS = SHAPES[:3]


def simulate(shape, size):
    """Dropouts have exp(GAMMA) times the hazard of cause 1, and are commoner in arm 1."""

    def generate(key):
        keys, pool = jax.random.split(key, 7), size * (3 if shape in ("late entry", "weights") else 1)
        arm, x = jnp.arange(pool) % 2, jax.random.normal(keys[0], (pool,))
        rates = jnp.column_stack([jnp.log(0.25) - 0.5 * arm + 0.5 * x, jnp.log(0.15) + 0.3 * arm - 0.4 * x])
        leaves, columns = generators.proportional_times(keys[1], jnp.log(0.12 + 0.12 * arm)), {"arm": arm, "x": x}
        if shape in RIVALS:
            data = generators.competing_risks(keys[2], rates, leaves, END, jnp.array([GAMMA, 0.0])) | columns
            if shape == "unknown causes":
                return generators.hide_causes(keys[3], data, arm - 1.5)
            entry = jnp.maximum(jax.random.uniform(keys[3], (pool,), minval=-1.5, maxval=1.5), 0)
            return generators.enter_late(data, entry, size) if shape == "late entry" else data
        failure = generators.proportional_times(keys[2], rates[:, 0])
        if shape == "changing covariates":  # a marker that doubles the hazard, and no longer changes after dropout
            change = jax.random.exponential(keys[3], (pool,)) * 2
            change = jnp.where(change < leaves, change, jnp.inf)
            failure = generators.shift_after(failure, change, jnp.log(2))
        data = generators.observe(generators.shift_after(failure, leaves, GAMMA), leaves, END) | columns
        if shape == "changing covariates":
            return generators.split_rows(data, change)
        if shape == "weights":
            return generators.sample_unequally(keys[3], data, 0.3 + 0.6 * jax.nn.sigmoid(2 * x * (2 * arm - 1)), size)
        lost = jax.random.uniform(keys[3], (pool,)) < jnp.where(data["event"] & (arm == 1), 0.5, 0.15)
        return data | {"x": jnp.where(lost, jnp.nan, x), "full_x": x}

    return generate


def terms(shape):
    return "arm + x" + " + changed" * (shape == "changing covariates")


def questions(shape):
    """The estimands, by name."""
    if shape not in RIVALS:
        return {"hazard ratio": estimands.HazardRatio("arm")}
    risk = {"cumulative incidence": estimands.CumulativeIncidence(HORIZON, "arm", cause=1)}
    ratios = {
        "hazard ratio": estimands.HazardRatio("arm", cause=1),
        "Fine and Gray": estimands.SubdistributionHazardRatio("arm", cause=1),
    }
    return risk | ratios if shape == "competing risks" else risk


def truths(shape, size=1_000_000):
    """By the standard analyses, which do not go through the core."""
    with jax.enable_x64(True):
        found = jax.jit(simulate(shape, size))(jax.random.key(1))
    data = pd.DataFrame({name: np.asarray(values) for name, values in found.items() if values.ndim == 1})
    last = data.index == data.get("last_row", data.index)
    data = data.assign(
        entry=data.get("at_risk_from", 0.0),
        x=data.get("full_x", data["x"]),
        time=np.where(last, data["full_time"].clip(upper=END), data["time"]),
        cause=data.get("full_cause", 1) * (last & (data["full_time"] <= END)),
    )
    weights, formula = data.get("sampling_weight"), f"Competing(entry, time, cause) ~ {terms(shape)}"
    known = {"hazard ratio": js.cox(formula, data, cause=1, weights=weights).estimates["arm"]}
    if shape in RIVALS:
        curves = js.cumulative_incidence("Competing(entry, time, cause) ~ arm", data).summary(times=[HORIZON])
        known["cumulative incidence"] = np.diff(curves.query("cause == 1")["estimate"]).item()
    if "Fine and Gray" in questions(shape):
        known["Fine and Gray"] = js.fine_gray(formula, data, cause=1).estimates["arm"]
    return known


def method(shape, estimand, engine, missing="impute"):
    if shape != "missing covariates":
        gamma = {1: GAMMA} if shape in RIVALS else GAMMA
        return methods.Analysis(estimand, gamma=gamma, engine=engine, terms=terms(shape))

    def analyse(frame, seed):
        analysis = js.analyse("Surv(time, event) ~ arm + x", frame, end=END, missing=missing, m=10, seed=seed)
        return analysis.estimate(estimand, GAMMA)

    return methods.on_frame(analyse)


def design(shape, truth):
    """Two rows a subject are kept few enough for the analytic engine's dense sums, which batch far faster."""
    return Design(simulate(shape, 350 if shape == "changing covariates" else 400), {"arm": truth})
