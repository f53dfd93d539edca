"""Each reference-based method recovers the truth of a simulation made under its own assumption."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import MODEL, close, quietly, refused, simulated

ROWS = 12_000


def simulate(method):
    """The observed data, and the same with no dropout. Cumulative hazards are risk × t^shape."""
    random = np.random.default_rng(0)
    arm, x, leaves = np.arange(ROWS) % 2, random.normal(size=ROWS), random.exponential(1.2, ROWS)
    reserve, control = random.exponential(size=ROWS), 0.8 * np.exp(0.5 * x)
    risk, shape = control * 0.4**arm, np.where(arm & (method == "copy_increments"), 0.7, 1.8)
    later = {
        "jump_to_reference": control,
        "copy_increments": risk * shape * leaves ** (shape - 1) / (1.8 * leaves**0.8),
        "retrieved_dropout": risk * (1.5 + 2 * arm),
    }[method]
    left = reserve - risk * leaves**shape
    failure = np.where(left < 0, (reserve / risk) ** (1 / shape), (leaves**1.8 + left.clip(0) / later) ** (1 / 1.8))
    followed = (method == "retrieved_dropout") & (random.random(ROWS) < 0.5)
    last = np.where(followed, 1.5, np.minimum(leaves, 1.5))
    frame = pd.DataFrame({"arm": arm, "x": x, "stopped": np.where(leaves < failure, leaves, np.nan)})
    return [frame.assign(time=np.minimum(failure, end), event=failure <= end) for end in (last, 1.5)]


def gap(imputed, complete, rows):
    """How far the events among some subjects are from the true ones, in standard deviations of an imputation.

    If the assumption is right, the data with no dropout are one more imputation. Events are counted early and late,
    since two hazards may agree in sum and differ in shape.
    """
    times = np.array([0.8, 1.5])[:, None, None]
    ours = ((imputed.time <= times) & (imputed.event == 1))[..., rows].sum(axis=-1)
    true = ((complete["time"].to_numpy() <= times) & complete["event"].to_numpy())[..., rows].sum(axis=-1)
    return np.abs((ours.mean(axis=1) - true[:, 0]) / ours.std(axis=1, ddof=1)).max()


@pytest.mark.parametrize("method", ["jump_to_reference", "copy_increments", "retrieved_dropout"])
def test_the_truth_is_recovered_and_by_no_other_method(method):
    observed, complete = simulate(method)
    options = {"arm": "arm", "reference": 0, "end": 1.5, "m": 30}
    own = {"stopped": "stopped"} if method == "retrieved_dropout" else {}
    found = js.impute_reference(MODEL, observed, method=method, **options, **own)
    other = "copy_increments" if method == "jump_to_reference" else "jump_to_reference"
    rivals = (
        js.impute_reference(MODEL, observed, method=other, **options),
        js.impute_gamma(MODEL, observed, gamma=0, end=1.5, m=30),
    )
    treated = observed["arm"].to_numpy() == 1
    assert max(gap(found, complete, rows) for rows in (treated, ~treated)) < 3.5
    assert min(gap(rival, complete, treated) for rival in rivals) > 3.5
    ours = found.cox().summary().loc["arm"]
    assert abs(ours["estimate"] - js.cox(MODEL, complete).estimates["arm"]) < 2 * ours["std_error"]


def test_the_reference_arm_keeps_its_own_hazard_and_gamma_goes_on_top():
    data = simulated(0)
    control, options = data["arm"].to_numpy() == 0, {"gamma": 0.5, "end": "end", "m": 20}
    jumped = js.impute_reference("Surv(time, event) ~ x", data, arm="arm", reference=0, **options)
    close(jumped.time[:, control], js.impute_gamma(MODEL, data, bootstrap_by="arm", **options).time[:, control], 1e-12)
    assert jumped.cox().terms == ("x", "arm") and "Rubin's variance" in repr(jumped.cox())


def test_refusals():
    data = simulated(0).assign(stopped=np.nan)
    with refused("no level 'placebo'", "0 and 1"):
        js.impute_reference(MODEL, data, arm="arm", reference="placebo", end="end")
    with refused("arm is in strata()"):
        js.impute_reference("Surv(time, event) ~ x + strata(arm)", data, arm="arm", reference=0)
    with refused("In arm = 1 nobody was followed"), quietly():
        js.impute_reference(
            MODEL, data, arm="arm", reference=0, method="retrieved_dropout", stopped="stopped", end="end"
        )
    with refused("dose is constant in the reference arm"):
        js.impute_reference(
            "Surv(time, event) ~ dose",
            data.assign(dose=data["arm"] * (data["x"] > 0)),
            arm="arm",
            reference=0,
            end="end",
        )
