"""The Bayesian model as a method of a simulation study."""

import jax.numpy as jnp
import pytest

import jaxsurv as js
from jaxsurv.simulation import Design, generators, methods
from tests.support import close, quietly

REPLICATES = 6


def trial(key, n, effect):
    """Simulated, with half of each arm censored at time 0.5, and the rest at 1."""
    arm, leaves = jnp.arange(n) % 2, jnp.where(jnp.arange(n) < n // 2, 0.5, 1.0)
    return generators.observe(generators.proportional_times(key, effect * arm), leaves, end=1.0) | {"covariates": arm}


@pytest.mark.long
def test_it_agrees_with_cox_under_no_shift_and_passes_its_options_on():
    design = Design(trial, truth=lambda n, effect: {"arm": effect}, scenarios={"n": [400], "effect": [-0.7]})
    options = {"applies_to": "x0", "end": 1.0, "chains": 2, "warmup": 200, "draws": 200}
    chosen = {f"γ = {gamma}": methods.bayesian("Surv(time, event) ~ x0", prior=gamma, **options) for gamma in (0, 2)}
    with quietly():
        study = js.simulation.run(design, {"Cox": methods.Cox()} | chosen, REPLICATES)
    cox, plain, shifted = map(study.to_frame().groupby("method", observed=True).get_group, ["Cox", *chosen])
    assert cox["estimate"].std() > 0.05  # the replicates differ, so each must be matched with its own
    close(plain["estimate"], cox["estimate"], 0.05)
    close(plain["std_error"].to_numpy() / cox["std_error"], 1, 0.1)
    assert (shifted["estimate"].to_numpy() > plain["estimate"] + 0.3).all()
