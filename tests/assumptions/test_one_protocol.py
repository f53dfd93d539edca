"""What every assumption and estimand gets from the protocol, against algebra, a general optimiser and a truth."""

import pickle
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxsurv as js
from jaxsurv import assumptions, estimands
from tests.analysis.test_every_combination import DATA, ConstantRates
from tests.support import close, quietly, refused, warned

LATE, CAUSES = "Surv(entry, time, event) ~ arm", "Competing(time, cause, censored=0) ~ arm"
DROPOUTS = DATA[~DATA["event"] & (DATA["time"] < DATA["end"])]


def from_the_manual(name):
    """One of the manual's example classes, exactly as it is printed."""
    manual, names = (Path(__file__).parents[2] / "docs/research.md").read_text("utf-8"), {"js": js, "jnp": jnp}
    exec(re.search(rf"^class {name}\(.*?\n\n\n", manual, re.DOTALL | re.MULTILINE)[0], names)
    return names[name]()


def test_the_manuals_assumption_takes_weights_and_late_entry():
    control = DATA[DATA["arm"] == 0]
    rate = control["weight"] @ control["event"] / (control["weight"] @ (control["time"] - control["entry"]))
    analysis = js.analyse(
        LATE, DATA, assume=from_the_manual("ControlRate"), end="end", weights="weight", engine="analytic"
    )
    chances = analysis.estimate(estimands.HazardRatio("arm"), 0.5).key_dropouts(None)["chance_of_event"]
    close(chances[DROPOUTS.index], 1 - np.exp(-np.exp(0.5) * rate * (DROPOUTS["end"] - DROPOUTS["time"])))


@pytest.mark.parametrize("engine", ["imputation", "analytic"])
def test_the_manuals_estimand_takes_weights_and_late_entry(engine):
    with quietly():
        analysis = js.analyse(LATE, DATA, where=False, weights="weight", engine=engine, m=2)
        row = analysis.estimate(from_the_manual("RateDifference")).summary().iloc[0]
    rates, variances = [], []
    for _, arm in DATA.groupby("arm"):
        months = arm["time"] - arm["entry"]
        rates.append(arm["weight"] @ arm["event"] / (arm["weight"] @ months))
        variances.append(np.sum((arm["weight"] * (arm["event"] - rates[-1] * months) / (arm["weight"] @ months)) ** 2))
    close(row[["estimate", "std_error"]], [rates[1] - rates[0], np.sqrt(sum(variances))])


def test_a_share_of_subjects_is_refused_under_late_entry():
    class ShareFailed(estimands.Estimand):
        def estimate(self, cohort):
            return cohort.weight @ cohort.event / cohort.weight.sum(), 1 / cohort.weight.sum()

    with refused("late entry", "rates"):
        js.analyse(LATE, DATA, end="end", m=2).estimate(ShareFailed())


def test_an_estimand_with_no_slope_in_the_weights_gets_no_sandwich():
    class LastEvent(estimands.Estimand):
        def estimate(self, cohort):
            return jnp.max(cohort.time * cohort.event * (cohort.weight > 0)), 1.0

    with refused("slope in `cohort.weight`"):
        js.analyse("Surv(time, event) ~ arm", DATA, end="end", engine="analytic").estimate(LastEvent())


class ClosedForm(ConstantRates):
    def hazard_after_censoring(self, rates, cohort):
        own = rates[:, cohort.group]
        return assumptions.Continuous(lambda rows, time: own[:, rows] * time, lambda amount: cohort.time + amount / own)


@pytest.mark.parametrize("assume", [ConstantRates(), ClosedForm(), assumptions.Parametric("exponential", by="arm")])
def test_competing_constant_hazards_give_their_closed_form(assume):
    """Each subject is a group of their own for the bootstrap, which so changes nothing."""
    data, m = DATA.assign(row=range(len(DATA))), 400
    formula = CAUSES.replace("arm", "1") if isinstance(assume, assumptions.Parametric) else CAUSES
    analysis = js.analyse(formula, data, assume=assume, end="end", bootstrap_by="row", m=m)
    causes = analysis.imputations({1: 1.0, 2: -0.5}).cause[:, DROPOUTS.index]
    events = pd.crosstab(DATA["arm"], DATA["cause"])[[1, 2]].to_numpy()
    rates = (events / DATA.groupby("arm")["time"].sum().to_numpy()[:, None] * np.exp([1.0, -0.5]))[DROPOUTS["arm"]]
    failing = 1 - np.exp(-rates.sum(axis=1) * (DROPOUTS["end"] - DROPOUTS["time"]).to_numpy())
    for cause, chances in enumerate((rates * (failing / rates.sum(axis=1))[:, None]).T, start=1):
        assert abs((causes == cause).sum() / m - chances.sum()) < 4 * np.sqrt(chances @ (1 - chances) / m)


def test_a_hazard_of_one_cause_is_refused_for_several():
    with refused("ControlRate.cumulative_hazard", "each cause"):
        js.analyse(CAUSES, DATA, assume=from_the_manual("ControlRate"), end="end").imputations()


def test_donors_who_are_everyone_give_aalen_and_johansens_chances():
    data, formula = DATA.assign(row=range(len(DATA))), "Competing(time, cause, censored=0) ~ 1"
    gamma, risk = {1: 1.0, 2: -0.5}, estimands.CumulativeIncidence(9, None, None, cause=1)
    donors = js.analyse(formula, data, assume=assumptions.RiskScore(neighbors=300, bootstrap=False), end="end", m=400)
    drawn = donors.estimate(risk, gamma).summary().iloc[0]
    expected = js.analyse(formula, data, end="end", engine="analytic").estimate(risk, gamma).estimates.item()
    assert abs(drawn["estimate"] - expected) < 4 * drawn["mc_error"] < 0.1 * drawn["std_error"]


def test_a_weibull_model_with_late_entry_is_the_maximum_of_its_likelihood():
    """On a clock of age, on which most of each subject's hazard lies before their entry."""
    random = np.random.default_rng(1)
    arm, entry = np.arange(300) % 2, random.uniform(50, 75, 300)
    scale = 80 * np.exp(0.05 * arm)
    age = scale * ((entry / scale) ** 8 + random.exponential(size=300)) ** (1 / 8)
    data = pd.DataFrame({"arm": arm, "entry": entry, "time": np.minimum(age, entry + 15), "event": age < entry + 15})

    def loss(parameters):
        shape, log_scale = np.exp(parameters[0]), parameters[1] + parameters[2] * arm
        at_exit, at_entry = (shape * (np.log(data[name]) - log_scale) for name in ("time", "entry"))
        return np.sum(np.exp(at_exit) - np.exp(at_entry) - data["event"] * (at_exit + parameters[0]))

    best = optimize.minimize(loss, [2, 4.4, 0], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}).x
    analysis = js.analyse(LATE, data, assume=assumptions.Parametric(), end="entry + 20", engine="analytic")
    chances = analysis.estimate(estimands.HazardRatio("arm")).key_dropouts(None)["chance_of_event"].sort_index()
    hazards = ((data[["entry"]].to_numpy() + np.array([15, 20])) / np.exp(best[1] + best[2] * arm)[:, None]) ** np.exp(
        best[0]
    )
    close(chances, 1 - np.exp(-np.diff(hazards)[~data["event"], 0]), 1e-6)
    with quietly():
        close(js.analyse(LATE, data, where=False, m=2).estimate(estimands.TimeRatio("arm")).estimates, best[2:], 1e-6)


@pytest.mark.parametrize(
    "assume", [assumptions.Independent(tail="constant"), assumptions.Parametric()], ids=["Cox", "AFT"]
)
def test_a_profile_is_the_same_in_both_engines(assume):
    risk, options = estimands.CumulativeIncidence(9, "arm", cause=1), {"applies_to": {1: "arm"}, "gammas": [1.5]}
    analytic, imputed = (
        js.analyse(CAUSES, DATA, assume=assume, end="end", engine=e) for e in ("analytic", "imputation")
    )

    def sweep(analysis, profile):
        return analysis.sweep(risk, profile=profile, clock="since_censoring", **options).summary().iloc[0]

    constant = analytic.sweep(risk, applies_to={1: "arm"}, gammas=[0, 0.75, 1.5]).summary()
    close(sweep(analytic, lambda t: 0.5 + 0 * t)[2:4], constant.iloc[1, 2:4])
    expected, drawn = (sweep(analysis, lambda t: t < 2) for analysis in (analytic, imputed))
    assert constant["estimate"][0] + 0.02 < expected["estimate"] < constant["estimate"][2] - 0.02
    assert abs(drawn["estimate"] - expected["estimate"]) < 3 * drawn["mc_error"] + 0.05 * expected["std_error"]


def test_completed_data_with_weights_and_causes_pool_what_the_analysis_does():
    formula = "Competing(entry, time, cause, censored=0) ~ arm + x"
    analysis = js.analyse(formula, DATA, end="end", weights="weight", m=5)
    imputations, columns = analysis.imputations(1), ["estimate", "std_error"]

    def asked(estimand):
        return analysis.estimate(estimand, 1).summary().iloc[0]

    close(imputations.logrank("arm", cause=2).p_value, asked(estimands.LogRank("arm", cause=2))["p_value"])
    close(imputations.aft().summary().loc["arm", columns], asked(estimands.TimeRatio("arm"))[columns], 1e-6)
    close(imputations.kaplan_meier("arm").rmst_difference(8)[columns].iloc[0], asked(estimands.RMST(8, "arm"))[columns])
    with warned("treat weights as counts"):
        assert imputations.check_ph(cause=1).summary().index.tolist() == ["arm", "x", "GLOBAL"]


def test_a_sweep_of_any_estimand_has_its_standard_analysis_and_extremes():
    analysis, area = js.analyse("Surv(time, event) ~ arm", DATA, end="end", m=5), estimands.RMST(8, "arm")
    sweep, columns = analysis.sweep(area, applies_to="arm", gammas=[0, 1], extremes=True), ["estimate", "std_error"]
    close(
        sweep.standard.summary()[columns], js.kaplan_meier("Surv(time, event) ~ arm", DATA).rmst_difference(8)[columns]
    )
    close(
        sweep.extremes()[columns], analysis.sweep(area, applies_to="arm", gammas=[-np.inf, np.inf]).summary()[columns]
    )


def test_results_hold_numbers_and_so_can_be_stored():
    analysis, area = js.analyse("Surv(time, event) ~ arm", DATA, end="end", m=5), estimands.RMST(8, "arm")
    sweep = analysis.sweep(area, applies_to="arm", gammas=[0, 1])
    for result in (sweep, analysis.estimate(area), analysis.average(area, prior=1, applies_to="arm")):
        assert len(stored := pickle.dumps(result)) < 10_000 and repr(pickle.loads(stored)) == repr(result)
    with refused("extremes=True"):
        sweep.extremes()


def test_a_spread_between_subjects_mixes_their_chances():
    data, area = DATA.assign(row=range(len(DATA))), estimands.RMST(8, None, None)
    options = {"assume": ConstantRates(), "end": "end"}
    drawn = js.analyse("Surv(time, event) ~ arm", data, bootstrap_by="row", m=400, **options)
    events = drawn.average(area, prior=-2, applies_to=1, spread=2).events - DATA["event"].sum()
    rates = (DATA.groupby("arm")["event"].sum() / DATA.groupby("arm")["time"].sum())[DROPOUTS["arm"]].to_numpy()
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    hazards = np.outer(rates * (DROPOUTS["end"] - DROPOUTS["time"]), np.exp(-2 + 2 * nodes))
    chances = (1 - np.exp(-hazards)) @ weights / weights.sum()
    assert abs(events - chances.sum()) < 4 * np.sqrt(chances @ (1 - chances) / 400)


@pytest.mark.long
def test_imputed_covariates_follow_the_weights():
    """Those with no event are undersampled, and x is missing more often after an event, so both must be allowed for."""
    random = np.random.default_rng(2)
    x, z = random.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 6000).T
    failure = random.exponential(np.exp(-x - 0.5 * z))
    data = pd.DataFrame({"x": x, "z": z, "time": np.minimum(failure, 0.2), "event": failure < 0.2})
    data = data.assign(weight=np.where(data["event"], 1.0, 4.5))[
        random.random(6000) < np.where(data["event"], 1, 1 / 4.5)
    ]
    gaps = data.assign(x=data["x"].mask(random.random(len(data)) < np.where(data["event"], 0.6, 0.2)))
    formula = "Surv(time, event) ~ x + z"
    with quietly():
        analysis = js.analyse(formula, gaps, weights="weight", missing="impute", where=False, m=16)
        table = analysis.estimate(estimands.HazardRatio(None)).summary()
        dropped = js.cox(formula, gaps, weights="weight").summary()
    whole = js.cox(formula, data, weights="weight").summary()
    assert (np.abs(table["estimate"] - whole["estimate"]) < 2 * table["std_error"]).all()
    assert (whole["std_error"] < table["std_error"]).all() and table["std_error"]["z"] < dropped["std_error"]["z"]


@pytest.mark.parametrize("treated", ["Active", "Treated"])
def test_group_0_of_ones_own_assumption_is_the_named_reference(treated):
    data, control = DATA.assign(arm=np.where(DATA["arm"], treated, "Placebo")), DATA[DATA["arm"] == 0]
    options = {"assume": from_the_manual("ControlRate"), "reference": {"arm": "Placebo"}, "engine": "analytic"}
    estimate = js.analyse("Surv(time, event) ~ arm", data, end="end", **options).estimate(estimands.HazardRatio("arm"))
    expected = -np.expm1(-control["event"].sum() / control["time"].sum() * (DROPOUTS["end"] - DROPOUTS["time"]))
    close(estimate.key_dropouts(None)["chance_of_event"][DROPOUTS.index], expected)


def test_ones_own_assumption_is_held_to_the_terms_that_it_reads():
    class Adjusted(type(from_the_manual("CauseRates"))):
        def cumulative_hazard(self, rates, cohort, time):
            return rates[:, None] * time * jnp.exp(0.1 * cohort.covariates[:, 0])

    def ask(assume):
        return js.analyse(CAUSES, DATA, assume=assume, end="end", m=2).estimate(estimands.HazardRatio("arm", cause=1))

    with warned("pulled towards zero"):
        ask(from_the_manual("CauseRates"))
    assert not ask(Adjusted()).warnings


@pytest.mark.parametrize(("formula", "gamma"), [("Surv(time, event) ~ x", -20), (CAUSES, {1: -20})])
def test_a_negative_gamma_spares_those_whose_last_donor_fails(formula, gamma):
    data = DATA[DATA["time"] < DATA["end"]]
    analysis, left = js.analyse(formula, data, assume=assumptions.RiskScore(), end=20, m=5), ~data["event"].to_numpy()

    def added(imputations):
        return np.sum((imputations.cause if formula == CAUSES else imputations.event)[:, left] == 1)

    with quietly():
        assert added(analysis.imputations()) > 100 and added(analysis.imputations(gamma)) == 0
