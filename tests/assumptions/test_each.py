"""Each assumption against something independent: a formula, a known hazard, or another road to the same draws."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import jaxsurv as js
from jaxsurv import assumptions, estimands
from tests.support import MODEL, close, quietly, refused, simulated, warned

TRIAL, RATIO = "Surv(time, event) ~ arm + severity", estimands.HazardRatio("arm")


def times(assume, data, formula=MODEL, gamma=0, **options):
    with quietly():
        return (
            js.analyse(formula, data, assume=assume, **{"end": "end", "m": 10, "missing": "drop"} | options)
            .imputations(gamma)
            .time
        )


def generators(family, tau):
    """φ and its inverse, with θ from the definition τ = 1 + 4 ∫ φ / φ′."""
    if family == "clayton":
        theta = 2 * tau / (1 - tau)
        return lambda p: p**-theta - 1, lambda s: (1 + s) ** (-1 / theta)
    if family == "gumbel":
        return lambda p: (-np.log(p)) ** (1 / (1 - tau)), lambda s: np.exp(-(s ** (1 - tau)))

    def frank(p, theta):
        return -np.log(np.expm1(-theta * p) / np.expm1(-theta))

    def kendall(theta):
        return 1 + 4 * integrate.quad(lambda p: -frank(p, theta) * np.expm1(theta * p) / theta, 0, 1)[0]

    theta = optimize.brentq(lambda theta: kendall(theta) - tau, *sorted(np.sign(tau) * np.array([0.1, 20])))
    return lambda p: frank(p, theta), lambda s: -np.log1p(np.exp(-s) * np.expm1(-theta)) / theta


def copula_graphic(time, event, at, family, tau):
    forward, back = generators(family, tau)
    steps = np.unique(time[event & (time <= at)])
    before = np.array([np.mean(time >= step) for step in steps])
    after = before - [np.mean(event & (time == step)) for step in steps]
    return back(np.sum(forward(after) - forward(before)))


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(("family", "tau"), [("clayton", 0.6), ("gumbel", 0.5), ("frank", 0.5), ("frank", -0.5)])
def test_a_copulas_completed_data_have_the_copula_graphic_curve(family, tau, tied):
    random = np.random.default_rng(0)
    failure, leaves = random.exponential(5, (2, 800)) * [[1], [1.3]]
    failure, leaves = (np.ceil(failure), np.ceil(leaves)) if tied else (failure, leaves)
    data = pd.DataFrame({"time": np.minimum(failure, leaves).clip(max=9), "event": failure <= leaves.clip(max=9)})
    analysis = js.analyse("Surv(time, event) ~ 1", data, assume=assumptions.Copula(family, tau), end=9, m=400)
    found = analysis.curves().summary(times=[2, 6])
    truth = [copula_graphic(data["time"].to_numpy(), data["event"].to_numpy(), at, family, tau) for at in (2, 6)]
    plain = js.kaplan_meier("Surv(time, event) ~ 1", data).summary(times=[2, 6])["estimate"]
    assert (np.abs(found["estimate"] - truth) < 4 * found["mc_error"]).all()
    assert abs(plain[1] - truth[1]) > 20 * found["mc_error"][1]


def test_with_no_dependence_a_copula_gives_kaplan_meier_under_staggered_ends(trial):
    analysis = js.analyse(TRIAL, trial, assume=assumptions.Copula("gumbel", 0, by="arm"), end="end", m=400)
    found, plain = analysis.curves("arm"), js.kaplan_meier("Surv(time, event) ~ arm", trial)
    found, plain = found.summary(times=[12, 30]), plain.summary(times=[12, 30])
    assert (np.abs(found["estimate"] - plain["estimate"]) < 4 * found["mc_error"]).all()
    np.testing.assert_allclose(found["std_error"], plain["std_error"], rtol=0.05)


@dataclasses.dataclass(frozen=True)
class KnownWeibull(assumptions.Assumption):
    columns: tuple = ("x",)

    def cumulative_hazard(self, fitted, cohort, time):
        return (time / 9) ** 2 * np.e ** (0.5 * cohort.columns["x"])


def test_a_supplied_hazard_a_users_class_and_the_inverse_by_hand_agree():
    data, grid = simulated(0).assign(x=lambda data: data["x"].mask(data.index == 4)), np.linspace(0.005, 16, 3200)
    risk = 0.5 * data["x"].fillna(0).to_numpy()
    own = times(KnownWeibull(), data, gamma=0.3)
    close(times(assumptions.Supplied(grid, (grid / 9) ** 2, risk), data, gamma=0.3), own, 1e-5)
    close(times(assumptions.Supplied(grid, [np.outer(np.exp(risk), (grid / 9) ** 2)]), data, gamma=0.3), own, 1e-5)
    data = data.dropna()
    left = (data["event"] == 0).to_numpy()
    far = times(KnownWeibull(), data.assign(end=1000.0), gamma=0.3, m=400)
    spent = (((far / 9) ** 2 - (data["time"].to_numpy() / 9) ** 2) * np.exp(0.3 + 0.5 * data["x"].to_numpy()))[:, left]
    close([spent.mean(), np.median(spent)], [1, np.log(2)], 0.03)


def test_each_imputation_takes_one_draw_and_steps_stay_on_their_times():
    data, supplied = simulated(0), assumptions.Supplied([7, 30], [[0, 0], [1e9, 1e9]], interpolation="step")
    early = ((data["event"] == 0) & (data["time"] < 7)).to_numpy()
    drawn = times(supplied, data)[:, early]
    assert (drawn[0::2] == data["end"].to_numpy()[early]).all() and (drawn[1::2] == 7).all()


def test_a_model_in_each_level_is_that_levels_own_model(trial):
    data = trial.assign(severity=trial["severity"] * np.where(trial["arm"], -1, 1))
    apart = js.analyse(TRIAL, data, assume=assumptions.Independent(by="arm"), end="end").estimate(RATIO, 0.5)
    crossed = js.analyse("Surv(time, event) ~ I(severity * arm) + severity + strata(arm)", data, end="end")
    with quietly():
        close(apart.summary(), crossed.estimate(estimands.HazardRatio("arm", "arm + severity"), 0.5).summary(), 1e-6)


def test_jumping_to_the_reference_arms_own_model(trial):
    """Nothing that happens in the treated arm can then change what its dropouts draw."""
    jump, left = assumptions.JumpToReference("arm", 0, by="arm"), (trial["reason"] == "withdrew").to_numpy()
    other = trial.assign(time=trial["time"] * np.where((trial["arm"] == 1) & (trial["event"] == 1), 0.5, 1))
    drawn = times(jump, trial, TRIAL)[:, left]
    close(times(jump, other, TRIAL)[:, left], drawn, 1e-9)
    controls = trial.query("arm == 0 and event == 1")["time"]
    assert np.isin(drawn, [*controls, *trial["end"]]).all() and np.isin(drawn, controls).any()
    assert (times(assumptions.JumpToReference("arm", 0), other, TRIAL)[:, left] != drawn).any()


def test_gamma_raises_the_donors_curve_to_its_power():
    random = np.random.default_rng(0)
    failure = random.exponential(size=800)
    data = pd.DataFrame({"time": np.append(failure, [1e-9] * 50), "event": np.arange(850) < 800, "end": 50.0})
    drawn = times(assumptions.RiskScore(bootstrap=False), data, "Surv(time, event) ~ 1", np.log(3), m=100)[:, 800:]
    close([np.mean(drawn > at) for at in (0.1, 0.5)], [np.mean(failure > at) ** 3 for at in (0.1, 0.5)], 0.015)
    with refused("no curve for γ", "method='kmi'"):
        times(assumptions.RiskScore(method="rsi"), simulated(0), gamma=1)


def test_an_offset_is_a_coefficient_that_is_known(trial):
    data = trial.assign(known=0.3 * trial["severity"])
    with_offset = js.analyse("Surv(time, event) ~ arm + severity + offset(known)", data, end="end", m=10)
    plain, every = js.analyse(TRIAL, data, end="end", m=10), estimands.HazardRatio(None)
    close(with_offset.estimate(every, 1).estimates, plain.estimate(every, 1).estimates - [0, 0.3], 1e-6)
    slopes = estimands.TimeRatio(None)
    close(with_offset.estimate(slopes, 1).estimates, plain.estimate(slopes, 1).estimates - [0, 0.3], 1e-6)
    for assume in (
        assumptions.Parametric(),
        assumptions.RiskScore(),
        assumptions.CopyIncrements("arm", 0),
        KnownWeibull(()),
    ):
        with refused("offset(known)"):
            js.analyse("Surv(time, event) ~ arm + offset(known)", data, assume=assume, end="end")


class TestBySubject:
    def test_each_dropout_takes_their_own_entry_and_the_rest_stay(self, trial):
        jump = assumptions.JumpToReference("arm", 0)
        withdrew, lost = ((trial["reason"] == reason).to_numpy() for reason in ("withdrew", "lost"))
        entries = {"reason == 'withdrew'": jump, "(reason == 'lost') & (age > 60)": assumptions.Independent()}
        mixed, older = times(entries, trial, TRIAL), lost & (trial["age"] > 60)
        assert (mixed[:, withdrew] == times(jump, trial, TRIAL)[:, withdrew]).all()
        assert (mixed[:, older] == times(assumptions.Independent(), trial, TRIAL, bootstrap_by="arm")[:, older]).all()
        assert (mixed == trial["time"].to_numpy())[:, ~withdrew & ~older].all()

    def test_one_assumption_twice_is_that_assumption(self):
        weibull, data = assumptions.Parametric(by=["arm"]), simulated(0)
        assert (times({"x > 0": weibull, "x <= 0": dataclasses.replace(weibull)}, data) == times(weibull, data)).all()

    def test_overlapping_and_empty_entries(self, trial):
        same = assumptions.Independent()
        with refused("both (arm == 1) and (reason == 'lost')", "rows"):
            js.analyse(TRIAL, trial, assume={"arm == 1": same, "reason == 'lost'": same}, end="end")
        with warned("(age > 200) selects no dropout"):
            js.analyse(TRIAL, trial, assume={"arm == 1": same, "age > 200": assumptions.Parametric()}, end="end")


class TestTail:
    """Nobody is seen after time 1, with a hazard of 0.5 in both arms, and follow-up was to go on until 4."""

    random = np.random.default_rng(0)
    failure, leaves = random.exponential(2, 800), random.uniform(0.5, 1, 800)
    data = pd.DataFrame({"time": np.minimum(failure, leaves), "event": failure <= leaves, "arm": np.arange(800) % 2})
    formula = "Surv(time, event) ~ arm"

    def test_a_constant_tail_finds_the_truth_where_none_hides_it(self):
        late = estimands.SurvivalAt(3, None, contrast=None)
        analysis = js.analyse(self.formula, self.data, assume=assumptions.Independent(tail="constant"), end=4)
        row = analysis.estimate(late).summary().iloc[0]
        assert row["conf_low"] < np.exp(-1.5) < row["conf_high"] < 0.35
        stopped = js.analyse(self.formula, self.data, assume=assumptions.Independent(tail="zero"), end=4).estimate(late)
        assert stopped.estimates.item() > 0.55 and "There is no hazard after the last event" in str(stopped)

    def test_a_supplied_hazard_is_unknown_after_its_last_time(self):
        analysis = js.analyse(self.formula, self.data, assume=assumptions.Supplied([2], [1]), end=4, m=2)
        assert analysis.imputations().time.max() == 2
        with refused("followed only to 2"):
            analysis.estimate(estimands.RMST(3, "arm"))


@pytest.mark.parametrize(
    ("make", "facts"),
    [
        (lambda: assumptions.Independent(tail="flat"), ["`tail`", "'constant'"]),
        (lambda: assumptions.Copula("clayton", -0.2), ["cannot be negative", "'frank'"]),
        (lambda: assumptions.Copula("frank", 1), ["`tau`", "0.95"]),
        (lambda: assumptions.Supplied([1, 2], [0.9, 0.8]), ["falls", "-log"]),
        (lambda: assumptions.Supplied([2, 1], [1, 2]), ["`times`", "rises"]),
        (lambda: assumptions.Supplied([1, 2], [[1, 2]], np.zeros((3, 60))), ["`log_risk`", "(1, subjects)"]),
        (lambda: assumptions.Supplied([1, 2], [[1, 2]], np.zeros((1, 7))), ["7 subjects", "60 rows"]),
        (lambda: assumptions.Independent, ["Call it"]),
        (lambda: "jump_to_reference", ["js.assumptions"]),
        (lambda: assumptions.Assumption(), ["cumulative_hazard"]),
        (lambda: assumptions.JumpToReference("arm", "Placebo"), ["no level 'Placebo'"]),
    ],
)
def test_bad_assumptions(make, facts):
    with refused(*facts):
        times(make(), simulated(0))


def test_a_users_hazard_that_falls_or_cannot_be_traced_is_refused():
    class Falls(assumptions.Assumption):
        def cumulative_hazard(self, fitted, cohort, time):
            return -time

    class Branches(assumptions.Assumption):
        def cumulative_hazard(self, fitted, cohort, time):
            return time if time[0] > 1 else 2 * time

    with refused("Falls", "falls"):
        times(Falls(), simulated(0))
    with refused("Branches failed", "jnp.where"):
        times(Branches(), simulated(0))


def test_a_supplied_hazard_is_set_against_the_observed_events(trial):
    rate, times = trial["event"].sum() / trial["time"].sum(), np.array([1, trial["end"].max()])

    def impute(times, hazard):
        supplied = assumptions.Supplied(times, hazard)
        return js.analyse("Surv(time, event) ~ arm", trial, assume=supplied, end="end", m=2).imputations()

    assert f"would give {trial['event'].sum():.1f} events" in repr(impute(times, rate * times))
    with warned("check its scale"):
        impute(times, rate * times / 400)
    with warned("cumulative_hazard[None]"):
        impute(times, np.tile(rate * times, (len(trial), 1)))
    with warned("Check their unit"):
        impute(times / 365, rate * times)
