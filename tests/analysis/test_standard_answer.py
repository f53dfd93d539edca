"""With no option set, γ = 0 gives the standard answer, γ acts wherever anyone was followed, and nothing goes beyond."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import assumptions, estimands
from jaxsurv.simulation import Design, methods, run
from tests.core import designs
from tests.core.designs import END, RATES, trial
from tests.support import close, quietly, refused, warned

FORMULA, COMPETING = "Surv(time, event) ~ arm", "Competing(time, cause, censored=0) ~ arm"
RATIO, AREA, TIMES = estimands.HazardRatio("arm"), estimands.RMST(END, "arm"), [3, 6, 12, END]
each_design = pytest.mark.parametrize(
    ("design", "tied"), [(design, tied) for design in RATES for tied in (False, True)]
)


def analysis_of(data, formula=FORMULA, **options):
    return js.analyse(formula, data, **{"end": END, "engine": "analytic"} | options)


def row(result):
    return result.summary().iloc[0]


@each_design
def test_the_analytic_engine_gives_kaplan_and_meiers_curves(design, tied):
    for seed, ties in enumerate(["efron", "breslow"] * 2):
        data = trial(design, tied, seed)
        observed, analysis = js.kaplan_meier(FORMULA, data), analysis_of(data, ties=ties)
        pairs = [
            (analysis.curves("arm").summary(times=TIMES), observed.summary(times=TIMES)),
            (analysis.estimate(AREA).summary(), observed.rmst_difference(END)),
        ]
        for found, standard in pairs:
            assert (abs(found["estimate"].to_numpy() - standard["estimate"]) < 0.1 * standard["std_error"]).all()
            close(found["std_error"].to_numpy() / standard["std_error"], 1, 0.03)


@each_design
def test_the_analytic_engine_gives_aalen_and_johansens_curves(design, tied):
    for seed, ties in enumerate(["efron", "breslow"]):
        data = trial(design, tied, seed)
        standard = js.cumulative_incidence(COMPETING, data).summary(times=TIMES).query("cause == 2")
        found = analysis_of(data, COMPETING, ties=ties).curves("arm", cause=2).summary(times=TIMES)
        assert (abs(found["estimate"].to_numpy() - standard["estimate"]) < 0.1 * standard["std_error"]).all()


@pytest.mark.long
@pytest.mark.parametrize("engine", ["imputation", "bayesian"])
@each_design
def test_the_other_engines_agree_within_their_monte_carlo_error(design, tied, engine):
    data = trial(design, tied)
    standard = js.kaplan_meier(FORMULA, data).rmst_difference(END).iloc[0]
    found = row(analysis_of(data, engine=engine, m=100).estimate(AREA))
    assert abs(found["estimate"] - standard["estimate"]) < 3 * found["mc_error"]


def test_every_shortcut_gives_it_when_hazards_cross():
    data, options = trial("crossing", n=2000), {"end": END, "m": 40}
    standard = js.kaplan_meier(FORMULA, data).summary(times=[6, END])
    for imputations in (
        js.impute_gamma(FORMULA, data, gamma=0, **options),
        js.impute_gamma("Surv(time, event) ~ x + arm", data, gamma=0, **options),
        js.impute_gamma("Surv(time, event) ~ strata(arm)", data, gamma=0, **options),
    ):
        found = imputations.kaplan_meier("arm").summary(times=[6, END])
        assert (abs(found["estimate"] - standard["estimate"]) < 0.3 * standard["std_error"]).all()
    shared = js.impute_gamma(FORMULA, data, gamma=0, proportional=True, **options).kaplan_meier("arm")
    assert (abs(shared.summary(times=[6, END])["estimate"] - standard["estimate"]) > standard["std_error"]).any()


def test_completed_data_say_which_column_has_the_baselines():
    data = trial("delayed").assign(sex=np.arange(400) // 2 % 2)

    def notes(formula="Surv(time, event) ~ x + sex + arm", **options):
        return " ".join(js.analyse(formula, data, end=END, m=2, **options).imputations().notes)

    assert "Each level of sex has its own baseline" in notes()
    assert "Each level of arm has its own baseline" in notes(reference={"arm": 0})
    assert "Each level of arm has its own baseline" in notes(assume=assumptions.JumpToReference("arm", 0))
    assert "its own baseline" not in notes(assume=assumptions.Independent(proportional=True))


def test_a_question_takes_the_groups_that_it_compares_wherever_they_stand_in_the_formula():
    data = trial("crossing").assign(sex=np.arange(400) // 2 % 2)
    for estimand in (RATIO, AREA):
        first, second, lacking = (
            row(analysis_of(data, f"Surv(time, event) ~ {terms}").estimate(estimand))["estimate"]
            for terms in ("arm + sex", "sex + arm", "sex")
        )
        close([second, lacking], first)


@pytest.mark.parametrize(
    "assume", [assumptions.Parametric(), assumptions.RiskScore(), assumptions.Copula("clayton", 0.3)], ids=repr
)
def test_no_assumption_dilutes_a_compared_column_that_the_formula_lacks(assume):
    data = trial("proportional")
    by = assume if isinstance(assume, assumptions.Parametric) else type(assume)(**vars(assume) | {"by": "arm"})
    lacking, whole = (
        js.analyse(f"Surv(time, event) ~ {terms}", data, end=END, m=5, assume=own).estimate(AREA)
        for terms, own in (("x", assume), ("x + arm", by))
    )
    close(lacking.estimates, whole.estimates)


def test_a_jump_takes_the_reference_arms_own_hazard():
    """A treated subject who leaves at month 3 then survives as the controls do from month 3 on."""
    data = trial("crossing", dropout=1e-9)
    data.loc[1, ["time", "event"]] = 3.0, False
    controls = js.kaplan_meier(FORMULA, data).summary(times=[3, 12]).query("arm == 0")["estimate"].to_numpy()
    analysis = analysis_of(data, assume=assumptions.JumpToReference("arm", 0), end=12, where="time == 3")
    chance = analysis.estimate(RATIO).key_dropouts()["chance_of_event"].item()
    close(chance, 1 - controls[1] / controls[0])


@pytest.mark.parametrize("engine", ["analytic", "imputation"])
@pytest.mark.parametrize("assume", [assumptions.Independent(), assumptions.Copula("clayton", 0.3)], ids=repr)
def test_gamma_acts_on_those_who_left_after_the_last_event(engine, assume):
    data = trial("cured")
    late = ~data["event"] & data["time"].between(7, 20)
    analysis = analysis_of(data.assign(late=late), engine=engine, assume=assume, m=20)
    events = analysis.sweep(RATIO, applies_to="late", gammas=[0, 3, 6, 15]).imputed_events
    extra = np.asarray(events)[1:] - np.asarray(events)[0]
    assert 1 < extra[0] < extra[1] < extra[2] and extra[2] > late.sum() - 1


@pytest.mark.parametrize("engine", ["analytic", "imputation"])
def test_a_curve_is_refused_beyond_follow_up_unless_a_model_extrapolates(engine):
    data, options = trial("proportional"), {"end": 36, "engine": engine, "m": 20}
    later = estimands.SurvivalAt(36, "arm", contrast=None)
    for estimand in (later, estimands.RMST(36, "arm")):
        with refused("followed only to 24", "tail='constant'"):
            analysis_of(data, **options).estimate(estimand)
    with warned("beyond the last follow-up"):
        assert analysis_of(data, **options).curves("arm").summary(times=[36])["estimate"].isna().all()
    truth = np.exp(-36 * np.outer([0.06, 0.04], np.exp(0.4 * data["x"]))).mean(axis=1)
    for assume in (assumptions.Independent(tail="constant"), assumptions.Parametric()):
        found = analysis_of(data, f"{FORMULA} + x", assume=assume, **options).estimate(later).summary()
        assert (abs(found["estimate"] - truth) < 3 * found["std_error"]).all()


def test_a_curve_that_has_fallen_to_0_is_known_for_ever():
    data = trial("proportional", dropout=1e-9).query("event")
    with quietly():
        for engine in ("analytic", "imputation"):
            found = analysis_of(data, engine=engine, m=2).estimate(estimands.RMST(30, "arm"))
            close(found.estimates, js.kaplan_meier(FORMULA, data).rmst_difference(30)["estimate"])


@pytest.mark.long
@pytest.mark.optimised
def test_a_thin_tail_does_not_decide_the_hazard_ratio():
    """Entry is staggered and everyone censored is completed, so the last few subjects stand for hundreds."""
    gaps, widths = [], []
    for seed in range(12):
        data = trial("proportional", seed=seed, dropout=1e-9)
        stop = np.random.default_rng(seed).uniform(0, 15, len(data))
        data = data.assign(time=np.minimum(data["time"], stop), event=data["event"] & (data["time"] < stop))
        analysis, standard = analysis_of(data, end="max(time)"), row(js.cox(FORMULA, data))
        found = row(analysis.estimate(RATIO))
        gaps.append((found["estimate"] - standard["estimate"]) / standard["std_error"])
        widths.append(found["std_error"] / standard["std_error"])
        late, curves = [data.groupby("arm")["time"].max().min()], js.kaplan_meier(FORMULA, data)
        close(analysis.curves("arm").summary(times=late)["estimate"], curves.summary(times=late)["estimate"], 0.004)
    assert np.sqrt(np.mean(np.square(gaps))) < 0.7 and max(widths) < 1.35


def test_gamma_reaches_a_dropout_between_one_causes_last_event_and_anothers():
    time, cause = np.repeat([1.0, 5, 20, 24], [20, 10, 1, 30]), np.repeat([1, 0, 2, 0], [20, 10, 1, 30])
    analysis = analysis_of(pd.DataFrame({"time": time, "cause": cause}), "Competing(time, cause, censored=0) ~ 1")
    close(analysis.estimate(estimands.CumulativeIncidence(10, None, None, cause=1), {1: 30}).estimates, 30 / 61)


def test_an_arm_is_not_completed_past_its_own_follow_up():
    """With no control seen after month 12, the hazard ratio cannot borrow a hazard of 0 for them."""
    data = trial("proportional")
    cut = (data["arm"] == 0) & (data["time"] > 12)
    data = data.assign(time=data["time"].mask(cut, 12), event=data["event"] & ~cut)
    standard = row(js.cox(FORMULA, data))
    assert abs(row(analysis_of(data).estimate(RATIO))["estimate"] - standard["estimate"]) < 0.3 * standard["std_error"]


@pytest.mark.long
@pytest.mark.parametrize("size", [8, 40])
def test_strata_of_pure_noise_leave_the_tipping_point(size):
    found = []
    for seed in range(6):
        data = trial("proportional", seed=seed, n=800).assign(centre=np.arange(800) // size)
        ratio, ways = estimands.HazardRatio("arm", "arm + x"), [("", "analytic")]
        ways += [(" + strata(centre)", engine) for engine in ("analytic", "imputation")]
        found.append(
            [
                analysis_of(data, f"{FORMULA} + x{strata}", engine=engine).tipping_point(ratio, applies_to="arm").gamma
                for strata, engine in ways
            ]
        )
    plain, analytic, imputed = np.mean(found, axis=0)
    assert abs(analytic / plain - 1) < 0.15 and abs(imputed / analytic - 1) < 0.1


@pytest.mark.optimised
def test_small_strata_keep_a_real_effect():
    """Frail centres also lose more patients, so a model that ignored the centres would overstate survival."""
    random, centre = np.random.default_rng(0), np.arange(6000) // 20
    frailty = random.gamma(1.0, size=300)[centre]
    failure, leaves = random.exponential(10 / frailty), random.exponential(10 / frailty)
    time = np.minimum(np.minimum(failure, leaves), END)
    data = pd.DataFrame({"time": time, "event": time == failure, "centre": centre})
    at_12, truth = estimands.SurvivalAt(12, None, contrast=None), np.mean(failure > 12)
    ignored, shared = (
        row(analysis_of(data, f"Surv(time, event) ~ {terms}").estimate(at_12))["estimate"]
        for terms in ("1", "strata(centre)")
    )
    assert ignored - truth > 0.08 and abs(shared - truth) < (ignored - truth) / 4


def test_nothing_is_reported_before_a_groups_first_entry():
    """Both groups have one constant hazard, and the second is seen only from 60 on."""
    wait, entry = -10 * np.log1p(-(np.arange(400) + 0.5) / 400), np.repeat([50.0, 60.0], 400)
    data = pd.DataFrame({"arm": entry // 60, "entry": entry, "exit": entry + np.tile(wait, 2), "event": 1})
    formula = "Surv(entry, exit, event) ~ arm"
    for curves in (
        js.kaplan_meier(formula, data),
        js.cumulative_incidence("Competing(entry, exit, event, censored=None) ~ arm", data),
    ):
        with warned("before the first entry, 60"):
            assert curves.summary(times=[55])["estimate"].isna().tolist() == [False, True]
    areas = js.kaplan_meier(formula, data).rmst(75)
    close(areas["estimate"], 60 + 10 * -np.expm1(-1.5), 1e-3)
    assert areas["event_free_at"].tolist() == [60, 60]
    with quietly():
        analysis = js.analyse(formula, data, end=200, engine="analytic")
        differences = [
            analysis.estimate(each).estimates.item()
            for each in (estimands.RMST(75, "arm"), estimands.SurvivalAt(70, "arm"))
        ]
        differences.append(analysis.curves("arm").rmst_difference(75)["estimate"].item())
    close(differences, 0, 0.03)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(("design", "tied"), [("delayed", True), ("crossing", False)])
def test_ready_methods_are_unbiased_and_cover(design, tied):
    """`python -m benchmarks accuracy_defaults` does this for every design, estimand and engine."""

    def generate(key):
        data = designs.generate(key, design, tied)
        return data | {"covariates": jax.numpy.column_stack([data["arm"], data["x"]]), "gamma": 0.0}

    truths = designs.truths(design, tied)
    ways = {"hazard ratio": methods.GammaImputation(report=[0]), "RMST": methods.Analysis(AREA, terms="x")}
    for name, method in ways.items():
        found = row(run(Design(generate, {"arm": truths[name]}), [method], 2000))
        assert abs(found["bias"]) < 0.1 * found["empirical_se"] and 0.93 <= found["coverage"] <= 0.97
