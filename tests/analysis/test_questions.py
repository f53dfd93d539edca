"""The questions of one analysis: what they share, what they agree on, and what they say."""

import dataclasses
from unittest import mock

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import assumptions, estimands
from jaxsurv.core import _model
from jaxsurv.numerics._resampling import bootstrap_pairs
from jaxsurv.results._coefficients import find_term
from tests.support import close, quietly, refused, warned

FORMULA, TREATED = "Surv(time, event) ~ arm + severity", "(reason == 'withdrew') & (arm == 1)"
RATIO, BOTH = estimands.HazardRatio("arm"), ("arm == 0", "arm == 1")
THREE = js.datasets.trial().assign(
    arm=lambda data: np.where(data["arm"] == 0, "Placebo", np.where(data["id"] % 2, "Low", "High"))
)


def analyse(data=None, formula=FORMULA, **options):
    return js.analyse(formula, js.datasets.trial() if data is None else data, **{"end": "end", "m": 50} | options)


def test_all_the_questions_share_one_set_of_fits():
    with mock.patch.object(_model, "fit_batch", wraps=_model.fit_batch) as fits:
        analysis = analyse(chunk_size=25)
        assert fits.call_count == 0
        results = [
            analysis.sweep(RATIO, applies_to=TREATED),
            analysis.tipping_point(estimands.RMST(24, "arm"), applies_to=TREATED),
            analysis.tipping_map(RATIO, applies_to=BOTH, gammas=[0, 1]),
            analysis.curves("arm", gamma=1),
        ]
        assert fits.call_count == 1 + 50 // 25  # the observed data, and two chunks of samples
    with mock.patch("jaxsurv.engines.imputation._engine.map_chunks", side_effect=AssertionError("a picture ran fits")):
        assert all(result.plot().figure for result in results)


def test_the_released_functions_are_the_same_road(trial):
    analysis, options = analyse(), {"applies_to": TREATED, "end": "end", "m": 50}
    sweep = analysis.sweep(RATIO, applies_to=TREATED, gammas=[0, 1]).summary()
    pd.testing.assert_frame_equal(
        sweep, js.gamma_sensitivity(FORMULA, trial, gammas=[0, 1], **options).summary(term="arm")
    )
    close(sweep.iloc[1:, 2:], analysis.estimate(RATIO, gamma=TREATED).summary(), 1e-6)
    close(
        analysis.tipping_point(RATIO, applies_to=TREATED).gamma,
        js.tipping_point(FORMULA, trial, term="arm", **options).gamma,
    )
    close(
        analysis.estimate(estimands.LogRank("arm")).summary()["p_value"],
        [analysis.imputations().logrank("arm").p_value],
    )
    close(
        analysis.estimate(estimands.RMST(24, "arm")).summary(), analysis.curves("arm").rmst_difference(24).iloc[:, 1:-1]
    )


def test_an_analysis_covariate_joins_the_imputation_model(trial):
    data, terms = trial.assign(age=trial["age"].mask(trial["id"] % 4 == 0)), "arm + severity + age"
    options = {"end": "end", "m": 10, "missing": "drop"}
    with warned("200 of 800 rows are dropped"):
        sweep = js.gamma_sensitivity(FORMULA, data, applies_to="arm", gammas=[1], analysis=terms, **options)
    with quietly():
        close(
            sweep.summary().iloc[:, 2:],
            js.impute_gamma(f"{FORMULA} + age", data, gamma="arm", **options).cox().summary(),
            1e-6,
        )
        assert sweep.standard.n == 600


@pytest.mark.parametrize(
    ("assume", "estimand", "margin"),
    [
        (assumptions.JumpToReference("arm", 0), RATIO, 1.1),
        (assumptions.RiskScore(by="arm"), estimands.RMST(24, "arm", contrast="ratio"), None),
        (assumptions.Parametric(), estimands.SurvivalAt(24, "arm"), -0.03),
    ],
    ids=["jump", "risk score", "parametric"],
)
def test_at_the_tipping_point_the_interval_touches_its_bound(assume, estimand, margin):
    analysis = analyse(assume=assume, m=10)
    point = analysis.tipping_point(estimand, applies_to=TREATED, margin=margin, level=0.8)
    row = analysis.estimate(estimand, f"{point.gamma} * ({TREATED})").summary(0.8).iloc[0]
    bound = np.log(margin) if estimand is RATIO else margin or 0
    assert point.outcome == "tips" and min(abs(row[["conf_low", "conf_high"]] - bound)) < 0.02 * row["std_error"]
    close([point.estimate, point.hazard_ratio], [row["estimate"], np.exp(point.gamma)], 1e-6)


def test_a_quantile_that_is_not_reached_far_away_does_not_stop_the_search():
    with quietly():
        point = analyse(m=10).tipping_point(estimands.Quantile(0.42, "arm"), applies_to="arm == 1", margin=-3)
    assert point.outcome == "tips" and point.gamma > 0
    with refused("median time", "arm = 1", "not reached"):
        analyse(m=10).estimate(estimands.Quantile(0.5, "arm"), gamma=-np.inf)


@pytest.mark.parametrize("test", [{"test": "logrank"}, {"test": "rmst", "tau": 24}])
def test_a_map_of_the_other_tests_holds_each_pairs_own_imputation(trial, test):
    found = js.tipping_map(FORMULA, trial, term="arm", applies_to=BOTH, gammas=[-1, 1], end="end", m=10, **test)
    table = found.summary().set_index(["gamma_1", "gamma_2"])
    for first, second in ((1, -1), (-1, 1)):
        alone = js.impute_gamma(FORMULA, trial, gamma=np.where(trial["arm"], second, first), end="end", m=10)
        alone = alone.kaplan_meier("arm").rmst_difference(24) if "tau" in test else alone.logrank("arm").summary()
        close(table.loc[(first, second), "p_value"], alone["p_value"].item())
    assert table["holds"][1, -1] and not table["holds"][-1, 1]


@pytest.mark.parametrize("sign", [1, -1])
def test_tipping_only_at_infinity_whatever_the_sign_of_the_loading(trial, sign):
    """With no tail, those who leave after the last event can fail only at once."""
    last, done = trial.query("event == 1")["time"].max(), trial["reason"] == "completed"
    data = trial.assign(late=done & (trial["arm"] == 1))
    data.loc[done, ["time", "end"]] = last + 5
    data.loc[data["late"], "time"] = last + 1
    with quietly():
        analysis = analyse(data, where="late", m=10, assume=assumptions.Independent(tail="zero"))
        point = analysis.tipping_point(RATIO, applies_to=f"{sign} * late")
    assert (point.outcome, point.gamma, point.hazard_ratio) == ("tips_at_infinity", sign * np.inf, np.inf)
    assert "all fail as they are censored" in point.conclusion()
    close(point.extra_events, data["late"].sum())


def test_no_conclusion_is_about_nobody():
    analysis = analyse(m=10)
    with warned("shifts nobody"):
        point = analysis.tipping_point(RATIO, applies_to="age > 200")
        sweep = analysis.sweep(RATIO, applies_to="age > 200", gammas=[0, 1])
        half = analysis.tipping_map(RATIO, applies_to=("age > 200", "arm == 1"), gammas=[0, 1])
    assert point.outcome == "nobody_shifted" and "nothing was tested" in point.conclusion()
    assert "tests nothing" in sweep.conclusion() and "The first γ shifts nobody" in half.conclusion()


def test_with_no_events_in_an_arm_the_advice_keeps_the_term(trial):
    with refused("no events where arm = 1", "log-rank"):
        analyse(trial.assign(event=trial["event"] * (trial["arm"] == 0))).estimate(RATIO)


class TestReference:
    jump = assumptions.JumpToReference("arm", "Placebo")

    def test_a_named_control_is_the_reference_of_every_contrast(self):
        for analysis in (analyse(THREE, assume=self.jump, m=10), analyse(THREE, reference={"arm": "Placebo"}, m=10)):
            assert (
                analysis.estimate(RATIO).terms
                == ("arm[T.High]", "arm[T.Low]")
                == analysis.imputations().cox().terms[:2]
            )
            assert analysis.estimate(estimands.RMST(24, "arm")).terms[1] == "arm = Low minus arm = Placebo"
            assert analysis.imputations().dataset(0)["arm"].equals(THREE["arm"])
        overruled = analyse(THREE, assume=self.jump, reference={"arm": "Low"}, m=10)
        assert overruled.estimate(RATIO).references == {"arm": "Low"}

    def test_it_turns_a_numeric_arm_round_and_changes_no_draw(self):
        plain, turned = analyse(m=10), analyse(reference={"arm": 1}, m=10)
        for estimand in (RATIO, estimands.LogRank("arm"), estimands.SurvivalAt(12, "arm", "ratio")):
            close(turned.estimate(estimand, 1).estimates, -plain.estimate(estimand, 1).estimates, 1e-6)

    def test_the_shortcut_contrasts_with_its_reference_too(self):
        fit = js.impute_reference(FORMULA, THREE, arm="arm", reference="Placebo", end="end", m=10).cox()
        assert fit.references == {"arm": "Placebo"}
        close(fit.summary()[:2], analyse(THREE, assume=self.jump, m=10).estimate(RATIO).summary(), 1e-6)

    def test_with_three_arms_a_log_rank_row_is_of_two_and_tipping_needs_a_term(self):
        analysis = analyse(THREE, reference={"arm": "Placebo"}, m=2)
        pair = analysis.imputations(-np.inf).dataset(0).query("arm != 'High'")
        row = analysis.estimate(estimands.LogRank("arm"), -np.inf).summary().loc["arm = Low against arm = Placebo"]
        close(row["statistic"] ** 2, js.logrank("Surv(imputed_time, imputed_event) ~ arm", pair).statistic)
        with refused("'arm[T.High]'", "`term`"):
            analysis.tipping_point(RATIO, applies_to=1)
        close(analysis.estimate(RATIO).anova(), analysis.imputations().cox().anova()[:1], 1e-6)


class TestAverage:
    def test_a_point_prior_is_that_gamma(self):
        analysis = analyse()
        by_arm = analysis.average(RATIO, prior={0: -0.5, 1: 1.0}, prior_by="arm", applies_to=1)
        close(by_arm.summary(), analysis.estimate(RATIO, "1.5 * arm - 0.5").summary(), 1e-6)

    def test_it_has_the_mean_and_the_total_variance_of_the_sweep_over_the_prior(self):
        analysis, (nodes, weights) = analyse(m=400), np.polynomial.hermite_e.hermegauss(7)
        table, weights = (
            analysis.sweep(RATIO, applies_to=TREATED, gammas=0.5 + nodes).summary(),
            weights / weights.sum(),
        )
        mean = weights @ table["estimate"]
        row = analysis.average(RATIO, prior=dist.Normal(0.5, 1.0), applies_to=TREATED).summary().iloc[0]
        assert row["estimate"] == pytest.approx(mean, abs=0.005)
        total = weights @ (table["std_error"] ** 2 + (table["estimate"] - mean) ** 2)
        assert row["std_error"] == pytest.approx(total**0.5, rel=0.04) and total**0.5 > 1.3 * table["std_error"].min()


class TestSamplingVariance:
    def test_the_pooling_is_a_one_way_analysis_of_variance(self):
        pairs = np.array([[1.0, 2.0], [4.0, 6.0], [9.0, 8.0], [3.0, 3.0]])
        across, within = 2 * pairs.mean(axis=1).var(ddof=1), pairs.var(axis=1, ddof=1).mean()
        total = (1 + 1 / 4) * (across - within) / 2 + within / 8
        df = total**2 / ((5 / 8 * across) ** 2 / 3 + (within / 2) ** 2 / 4)
        found = bootstrap_pairs(pairs.ravel(), np.ones(8))
        close([found.estimate, found.variance, found.df], [4.5, total, df])

    def test_it_is_below_rubins_for_a_jump_and_the_curves_have_it_too(self):
        jump, rmst = assumptions.JumpToReference("arm", 0), estimands.RMST(24, "arm")
        rubin, sampling = (analyse(assume=jump, variance=kind, m=400) for kind in ("rubin", "sampling"))
        wide, narrow = rubin.estimate(RATIO), sampling.estimate(RATIO)
        assert 0.7 < (narrow.summary() / wide.summary())["std_error"].item() < 0.9
        assert "is the sampling variance" in " ".join(narrow.notes) and "is Rubin's" in " ".join(wide.notes)
        close(sampling.estimate(rmst).summary(), sampling.curves("arm").rmst_difference(24).iloc[:, 1:-1], 1e-6)

    def test_it_needs_a_model_that_can_be_refitted(self):
        with refused("variance='sampling'", "variance='rubin'"):
            analyse(assume=assumptions.Supplied([1], [1]), variance="sampling")


@dataclasses.dataclass(frozen=True)
class MeanTime(estimands.Estimand):
    by: str = "arm"
    label = "difference in mean time"

    def estimate(self, cohort):
        members = cohort.weight * (cohort.group == jnp.arange(cohort.groups)[:, None])
        means = members @ cohort.time / members.sum(axis=1)
        variances = (members * (cohort.time - means[:, None]) ** 2).sum(axis=1) / members.sum(axis=1) ** 2
        return means[1:] - means[0], variances[1:] + variances[0]


def test_a_users_estimand_is_the_restricted_mean_when_all_end_together(trial):
    data = trial.assign(time=trial["time"].clip(upper=24), event=trial["event"] * (trial["time"] <= 24))
    analysis = analyse(data, end=24, m=10)
    own, ours = (
        analysis.tipping_point(each, applies_to=TREATED, level=0.8) for each in (MeanTime(), estimands.RMST(24, "arm"))
    )
    close(own.summary().iloc[:, 2:], ours.summary().iloc[:, 2:], 1e-6)
    assert own.conclusion().startswith("The unadjusted difference in mean time for arm = 1 against arm = 0 stops being")


def test_a_function_of_the_curves_has_the_delta_methods_errors():
    def areas(times, survival):
        own = survival[:, :-1] @ jnp.diff(times.clip(max=24))
        return {"ratio": jnp.log(own[1] / own[0]), "control": own[0]}

    analysis = analyse(m=10)
    found = analysis.estimate(estimands.FromCurves(areas, "arm")).summary()
    assert found.index.tolist() == ["ratio", "control"]
    close(found[:1], analysis.estimate(estimands.RMST(24, "arm", "ratio")).summary())
    close(found[1:], analysis.estimate(estimands.RMST(24, "arm", None)).summary()[:1])
    with refused("reads a curve after its group's last follow-up"):
        analysis.estimate(estimands.FromCurves(lambda times, survival: survival[:, -1].sum(), "arm"))
    with warned("no slope", "too narrow"):
        analysis.estimate(estimands.FromCurves(lambda times, survival: times[jnp.argmax(survival[0] < 0.8)], "arm"))


@pytest.mark.parametrize(
    ("ask", "facts"),
    [
        (lambda a: a.estimate(estimands.RMST(50, "arm")), ["RMST to 50", "is followed only to", "Lower `tau`"]),
        (lambda a: a.estimate(estimands.RMST(24, None)), ["two groups", "contrast=None"]),
        (lambda a: a.estimate(estimands.HazardRatio("ages")), ["no term 'ages'", "`terms`"]),
        (lambda a: a.estimate("arm"), ["js.estimands"]),
        (lambda a: a.estimate(estimands.TimeRatio("arm", "arm + strata(site)")), ["no strata"]),
        (lambda a: a.estimate(estimands.LogRank("arm + strata(arm)")), ["no test", "at risk"]),
        (lambda a: a.tipping_point(estimands.LogRank("arm"), applies_to=1, margin=1), ["no margin"]),
        (
            lambda a: a.tipping_point(estimands.SurvivalAt(9, None, None), applies_to=1),
            ["compares nothing", "`margin`"],
        ),
        (lambda a: a.sweep(estimands.RMST(9, "arm"), applies_to=1).summary(exponentiate=True), ["not a log"]),
        (lambda a: analyse(reference="Placebo"), ["{'arm': 'Placebo'}"]),
        (lambda a: analyse(reference={"arm": 2}), ["no level 2"]),
    ],
)
def test_bad_questions(ask, facts):
    with refused(*facts):
        ask(analyse(m=10))


def test_an_effect_that_the_assumption_cannot_take_is_warned_of():
    with warned("uses severity", "pulled towards zero"):
        analyse(assume=assumptions.Copula("frank", 0.3), m=10).estimate(RATIO)
    increments = analyse(assume=assumptions.CopyIncrements("arm", 0), m=10)
    assert not increments.estimate(estimands.HazardRatio("arm", "arm * severity")).warnings


def test_pictures_read_as_multiples_and_no_legend_covers_a_label():
    analysis = analyse(m=10)
    results = [
        analysis.sweep(RATIO, applies_to=TREATED, gammas=[-np.inf, -1, 0, 2, np.inf]),
        analysis.tipping_point(RATIO, applies_to=TREATED),
        analysis.tipping_map(RATIO, applies_to=BOTH, gammas=[-2, 0, 2]),
    ]
    for ax in (result.plot() for result in results):
        ax.figure.canvas.draw()
        ticks = {label.get_text(): place for place, label in zip(ax.get_xticks(), ax.get_xticklabels(), strict=True)}
        close([ticks["1"], ticks["2"]], [0, np.log(2)])
        legend = ax.get_legend().get_window_extent()
        texts = [ax.xaxis.label, ax.yaxis.label, ax.title, *ax.get_xticklabels(), *ax.texts]
        assert "azard multiple" in ax.get_xlabel() and legend.y0 >= 0
        assert not any(legend.overlaps(text.get_window_extent()) for text in texts if text.get_text())


@pytest.mark.parametrize("engine", ["imputation", "analytic"])
def test_a_dropout_before_an_arms_first_event_leaves_the_medians_interval_alone(engine, trial):
    late = (trial["arm"] == 0) & (trial["event"] == 1) & (trial["time"] < 1)
    data = trial.assign(time=trial["time"].mask(late, 1.0))
    data.loc[data.index[(data["arm"] == 0) & (data["event"] == 0)][0], "time"] = 0.001
    curves = analyse(data, assume=assumptions.Independent(proportional=True), engine=engine, m=200).curves("arm")
    assert curves.summary()["conf_low"].min() < 0.01
    plain = js.kaplan_meier("Surv(time, event) ~ arm", data).median()
    assert (abs(curves.median()["conf_low"] - plain["conf_low"]) < 2).all()


def test_a_map_says_where_the_conclusion_is_reversed(trial):
    analysis = js.analyse("Surv(time, event) ~ arm + severity", trial, end="end", engine="analytic")
    with quietly():
        found = analysis.tipping_map(
            estimands.HazardRatio("arm"), applies_to=("arm == 0", "arm == 1"), gammas=[-4, 0, 4]
        )
    harmful = (found.summary()["conf_low"] > 0).sum()
    assert harmful and f"At {harmful} it is significant in the opposite direction." in found.conclusion()
    assert "Reversed" in [each.get_text() for each in found.plot().get_legend().get_texts()]


def test_a_contrast_may_be_named_by_its_level():
    for terms in (["rx[T.A+B]", "rx[T.A]", "rx[T.A]:x"], ["rx = A+B minus rx = C", "rx = A minus rx = C"]):
        assert [find_term(level, terms) for level in ("A+B", "A")] == [0, 1]
