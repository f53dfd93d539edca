"""The Bayesian engine, against the analytic one. Follow-up ends inside the range of the events."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import jaxsurv as js
from jaxsurv import assumptions, estimands
from tests.support import close, refused

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")

FORMULA, RATIO = "Surv(time, event) ~ arm + severity", estimands.HazardRatio("arm")
TREATED = "arm == 1"


def cut(frame, end, event="event"):
    return frame.assign(time=frame["time"].clip(upper=end), **{event: frame[event].where(frame["time"] <= end, 0)})


def both(formula, data, **options):
    return [js.analyse(formula, data, engine=engine, m=1000, **options) for engine in ("bayesian", "analytic")]


def assert_near(ours, theirs):
    ours, theirs = ours.summary(), theirs.summary()
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < 0.25 * theirs["std_error"]).all()
    np.testing.assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.15)


@pytest.fixture(scope="module")
def short():
    return cut(js.datasets.trial(), 24)


@pytest.fixture(scope="module")
def analysis(short):
    return js.analyse(FORMULA, short, end=24, engine="bayesian", m=1000)


@pytest.mark.long
@pytest.mark.parametrize(
    "estimand",
    [
        RATIO,
        estimands.LogRank("arm"),
        estimands.RMST(20, "arm"),
        estimands.SurvivalAt(18, "arm"),
        estimands.Quantile(0.25, "arm"),
        estimands.FromCurves(lambda times, survival: survival[1, (times <= 12).sum() - 1], "arm"),
    ],
    ids=lambda estimand: type(estimand).__name__,
)
def test_a_point_prior_gives_the_analytic_answer(analysis, short, estimand):
    exact = js.analyse(FORMULA, short, end=24, engine="analytic")
    for gamma in (0, 1.5):
        ours = analysis.average(estimand, prior=gamma, applies_to=TREATED)
        assert_near(ours, exact.estimate(estimand, gamma=f"{gamma} * ({TREATED})"))


@pytest.mark.long
@pytest.mark.parametrize(
    "assume",
    [
        assumptions.JumpToReference("arm", 0),
        assumptions.JumpToReference("arm", 0, by="arm"),
        assumptions.CopyIncrements("arm", 0),
        assumptions.RetrievedDropout("stopped", arm="arm"),
        assumptions.Parametric(by="arm"),
        {"reason == 'withdrew'": assumptions.JumpToReference("arm", 0), "reason == 'lost'": assumptions.Independent()},
    ],
    ids=["jump", "jump_by_arm", "increments", "retrieved", "weibull", "dict"],
)
def test_each_assumption_gives_the_analytic_answer(assume):
    """Treatment divides the hazard by five and a third drop out, so that the assumptions lie errors apart."""
    random, arm = np.random.default_rng(0), np.arange(800) % 2
    severity, stopped, left = random.normal(size=800), random.exponential(3, 800), random.exponential(2, 800)
    rate, reserve = np.exp(0.5 * severity), random.exponential(size=800)
    on = np.where(arm, 0.2, 1) * rate
    time = np.where(reserve < on * stopped, reserve / on, stopped + (reserve - on * stopped) / rate)
    seen = np.minimum(time, left)
    data = js.datasets.trial()[["reason"]].assign(arm=arm, severity=severity, time=seen, event=1 * (time < left))
    data = cut(data.assign(reason=random.choice(["withdrew", "lost"], 800)), 1.5)
    data["stopped"] = np.where((stopped < data["time"]) & (arm == 1), stopped, np.nan)
    ours, theirs = both(FORMULA, data, end=1.5, assume=assume)
    assert_near(ours.estimate(RATIO, gamma=0.5), theirs.estimate(RATIO, gamma=0.5))
    assert ours.idata.log_likelihood["time"].shape[-1] == 800
    close(ours.idata.posterior_predictive["event"].mean(), data["event"].mean(), 0.02)


@pytest.mark.long
@pytest.mark.optimised
def test_competing_risks_with_late_entry_give_the_analytic_answer():
    data = cut(js.datasets.mgus2(), 150, "cause")
    data["entry"] = np.random.default_rng(0).uniform(-30, 30, len(data)).clip(0)
    ours, theirs = both("Competing(entry, time, cause, censored=0) ~ sex + age", data.query("entry < time"), end=150)
    for estimand in (
        estimands.HazardRatio("age", cause=2),
        estimands.CumulativeIncidence(140, "sex", cause=1, contrast=None),
    ):
        for gamma in (0, {1: 2, 2: -1}, {1: np.inf}):
            assert_near(ours.estimate(estimand, gamma), theirs.estimate(estimand, gamma))
    assert ours.idata.posterior["model_term"].values[-1] == "age, for cause 2"
    assert ours.curves("sex", cause=1).summary(times=[100])["estimate"].between(0.03, 0.1).all()


def test_every_question_reads_the_same_posterior(analysis, short):
    sweep = analysis.sweep(RATIO, applies_to=TREATED, gammas=[0, 1.5]).summary()
    single = analysis.estimate(RATIO, gamma=f"1.5 * ({TREATED})")
    close(sweep.iloc[1][list(single.summary())].astype(float), single.summary().iloc[0], 1e-5)
    assert_near(single, js.analyse(FORMULA, short, end=24, m=1000).estimate(RATIO, gamma=f"1.5 * ({TREATED})"))
    point = analysis.tipping_point(RATIO, applies_to=TREATED, level=0.8)
    close(analysis.estimate(RATIO, gamma=f"{point.gamma} * ({TREATED})").probability(below=0), 0.9, 2e-3)
    area = analysis.curves("arm").rmst_difference(20)["estimate"]
    close(area, analysis.estimate(estimands.RMST(20, "arm")).estimates, 1e-8)
    assert len(analysis.tipping_map(RATIO, applies_to=("arm == 0", TREATED), gammas=[-1, 1]).summary()) == 4
    assert "posterior means" in repr(single) and single.diagnostics["divergences"] == 0


def test_the_interval_follows_a_skewed_prior_and_the_wrapper_is_the_engine(analysis, short):
    prior = dist.Gamma(0.2, 0.2)
    found = analysis.average(RATIO, prior=prior, applies_to=TREATED)
    row = found.summary().iloc[0]
    assert row["conf_high"] - row["estimate"] > 1.3 * (row["estimate"] - row["conf_low"])
    close(found.probability(above=row["conf_high"], ratio=False), 0.025, 1e-6)
    close(row["p_value"], 2 * found.probability(above=0), 1e-9)
    theirs = js.bayesian_sensitivity(FORMULA, short, end=24, prior=prior, applies_to=TREATED, m=1000).summary()
    close(theirs.loc["arm"], row[theirs.columns], 1e-9)


def test_idata_is_in_the_users_units_and_predicts_the_data(short):
    import arviz

    analysis = js.analyse(FORMULA, short, assume=assumptions.Independent(proportional=True), end=24, engine="bayesian")
    idata = analysis.average(RATIO, prior=dist.Normal(), applies_to=TREATED).idata
    draw = idata.posterior.isel(chain=1, draw=7)
    starts, rates = draw["baseline_time"].values, draw["baseline_hazard"].values[0]
    for subject, row in short.head(5).iterrows():
        own = rates * np.exp(row[["arm", "severity"]].to_numpy(float) @ draw["beta"].values)
        rate = lambda time, own=own: own[np.searchsorted(starts, time) - 1]  # noqa: E731
        expected = row["event"] * np.log(rate(row["time"])) - integrate.quad(rate, 0, row["time"], points=starts)[0]
        close(idata.log_likelihood["time"].sel(chain=1, draw=7, subject=subject), expected, 1e-7)
    again = idata.posterior_predictive
    close(again["event"].mean(), short["event"].mean(), 0.01)
    assert stats.ks_2samp(again["time"].values[0, :50].ravel(), short["time"]).statistic < 0.04
    assert idata.prior_predictive["event"].mean("subject").std() > 10 * again["event"].mean("subject").std()
    close(idata.prior["gamma"].std(), 1, 0.05)
    if arviz.__version__.startswith("0."):
        assert arviz.plot_ppc(idata, var_names=["time"], num_pp_samples=5) is not None
    else:
        assert arviz.plot_ppc_dist(idata, var_names=["time"], num_samples=5) is not None


@pytest.mark.parametrize(
    ("options", "fact"),
    [
        ({"assume": assumptions.RiskScore()}, "engine='imputation'"),
        ({"assume": assumptions.Parametric("lognormal")}, "proportional-hazards"),
        (
            {"assume": {"arm == 1": assumptions.CopyIncrements("arm", 0), "arm == 0": assumptions.Independent()}},
            "one model",
        ),
        ({"weights": "1 + arm"}, "cannot take weights"),
        ({"variance": "sampling"}, "no sampling variance"),
        ({"draws": 1}, "draws"),
        ({"engine": "imputation", "model": lambda: None}, "engine='bayesian'"),
    ],
)
def test_refusals(short, options, fact):
    with refused(fact):
        js.analyse(FORMULA, short, **{"end": 24, "engine": "bayesian"} | options)


def test_a_batched_method_refuses_it():
    with refused("methods.on_frame"):
        js.simulation.methods.Analysis(RATIO, engine="bayesian")


def test_other_engines_have_no_posterior(short):
    analysis = js.analyse(FORMULA, short, end=24, m=2)
    for ask in (lambda: analysis.idata, lambda: analysis.estimate(RATIO).idata):
        with refused("engine='bayesian'"):
            ask()
    with refused("engine='bayesian'"):
        analysis.estimate(RATIO).probability(below=0)
