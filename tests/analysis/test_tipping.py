"""Tipping points and maps."""

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.engines.imputation._completion import Starts
from tests.support import close, refused, warned

FORMULA = "Surv(time, event) ~ arm + severity"
SHIFTED = "(reason == 'withdrew') & (arm == 1)"


def tip(data, **options):
    return js.tipping_point(FORMULA, data, **{"term": "arm", "applies_to": SHIFTED, "end": "end"} | options)


@pytest.mark.optimised
def test_an_independent_sweep_has_p_of_5_percent_there_and_the_error_is_the_spread_over_seeds(trial):
    points = [tip(trial, seed=seed, m=50) for seed in range(30)]
    gammas, errors = np.array([(point.gamma, point.mc_error) for point in points]).T
    assert errors.mean() == pytest.approx(gammas.std(ddof=1), rel=0.35)
    point = tip(trial)
    around = point.gamma + 3 * np.sqrt(1 + 200 / 2000) * point.mc_error * np.array([-1, 1])
    sweep = js.gamma_sensitivity(FORMULA, trial, applies_to=SHIFTED, end="end", gammas=around, m=2000, seed=99)
    assert (sweep.summary(term="arm")["p_value"] > 0.05).tolist() == [False, True]
    assert point.extra_events > 0 and "stops being significant" in repr(point) and point.plot().get_legend()
    close(point.benchmarks().loc["arm", "hazard_ratio"], np.exp(js.cox(FORMULA, trial).estimates["arm"]))


@pytest.mark.parametrize("options", [{"test": "logrank"}, {"test": "rmst", "tau": 24}, {"margin": 1.15}])
def test_other_criteria_are_met_exactly_at_the_point(trial, options):
    offset = f"-1 * ({SHIFTED})"
    point = tip(trial, gamma_offset=offset, m=50, **options)
    imputations = js.impute_gamma(FORMULA, trial, gamma=f"({point.gamma} - 1) * ({SHIFTED})", end="end", m=50)
    if "margin" in options:
        close(imputations.cox().summary(exponentiate=True).loc["arm", "conf_high"], 1.15, 1e-3)
    else:
        table = (
            imputations.kaplan_meier("arm").rmst_difference(24)
            if "tau" in options
            else imputations.logrank("arm").summary()
        )
        close(table["p_value"], 0.05, 1e-3)


def test_it_says_when_nothing_tips(trial):
    few = tip(trial, applies_to=f"{SHIFTED} & (id < 15)", m=50)
    assert (few.outcome, np.isnan(few.gamma)) == ("never_tips", True) and "never tips" in few.conclusion()
    assert "no conclusion to tip" in tip(trial, level=0.9999, m=50).conclusion()
    assert tip(trial, applies_to="(reason == 'withdrew') & (arm == 0)", m=50).gamma < 0
    with refused("`tau`"):
        tip(trial, test="rmst")
    with refused("compares two groups"):
        tip(trial, test="logrank", term="site")


def test_the_map_holds_each_pairs_own_imputation(trial):
    groups = "(reason == 'withdrew') & (arm == 0)", SHIFTED
    found = js.tipping_map(FORMULA, trial, term="arm", applies_to=groups, end="end", gammas=[-1, 0, 0.5], m=50)
    table = found.summary().set_index(["gamma_1", "gamma_2"])
    alone = (
        js.impute_gamma(FORMULA, trial, gamma=f"0.5 * ({groups[0]}) - ({groups[1]})", end="end", m=50).cox().summary()
    )
    close(table.loc[(0.5, -1), alone.columns].astype(float), alone.loc["arm"], 1e-6)
    assert (table["holds"] == ((table["p_value"] < 0.05) & (table["estimate"] < 0))).all()
    close(found.boundary().query("gamma_1 == 0")["gamma_2"], [tip(trial, m=50).gamma], 0.02)
    assert found.plot().get_xlabel().startswith("γ for") and "of the 9 pairs" in repr(found)


def test_the_hazard_ratio_is_the_subjects_own_however_it_is_written(trial):
    plain = tip(trial, m=50)
    close(plain.hazard_ratio, np.exp(plain.gamma))
    for options in ({"gamma_offset": f"0.15 * ({SHIFTED})"}, {"applies_to": f"-2 * ({SHIFTED})"}):
        point = tip(trial, m=50, **options)
        close(point.hazard_ratio, plain.hazard_ratio, 0.02)
        assert f"have {point.hazard_ratio:.3g} times the hazard" in point.conclusion()
    uneven = tip(trial, m=50, applies_to=f"(1 + (age > 60)) * ({SHIFTED})")
    assert f"have {np.exp(uneven.gamma):.3g} to {np.exp(2 * uneven.gamma):.3g} times" in uneven.conclusion()
    with warned("is for level=0.95"):
        plain.summary(0.9)


def test_a_criterion_that_cannot_mean_what_was_asked(trial):
    options = {"term": "arm", "applies_to": SHIFTED, "end": "end", "m": 50, "test": "logrank"}
    with refused("analysis='arm'"):
        js.tipping_point("Surv(time, event) ~ severity + strata(arm)", trial, **options)
    with refused("cannot adjust"):
        tip(trial, test="logrank", analysis="arm + severity")
    with refused("cannot adjust"):
        tip(trial, test="rmst", tau=24, analysis="arm + strata(site)")
    assert "stops being below the margin 0.99" in tip(trial, m=50, level=0.5, margin=0.99).conclusion()
    groups = "(reason == 'withdrew') & (arm == 0)", SHIFTED
    found = js.tipping_map(FORMULA, trial, term="arm", applies_to=groups, end="end", gammas=[-3, 3], m=50, level=0.9999)
    assert "is not significant at the 0.01% level with no shift" in found.conclusion()


def test_on_a_map_the_starts_are_exact_when_the_two_shifts_add():
    starts, misses = Starts(np.zeros((1, 1))), []
    for first, second in [(0, 0), (0, 1), (0, 2), (1, 2), (1, 1), (1, 0), (2, 0), (2, 1), (2, 2)]:
        gamma, estimate = np.array([first, second], float), np.full((1, 1), 10.0 * first + second**2)
        misses.append((estimate - starts.at(gamma)).item())
        starts.record(gamma, estimate)
    assert misses == [0, 1, 3, 10, 0, 0, 10, 0, 0]
