"""The analytic engine's answers to each question, held against its own estimates; and what it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxsurv as js
from jaxsurv import assumptions, estimands
from jaxsurv.simulation import methods
from tests.support import MODEL, close, quietly, refused, simulated, warned

FORMULA, RATIO, TREATED = "Surv(time, event) ~ arm + severity", estimands.HazardRatio("arm"), "arm == 1"
BOTH = ("arm == 0", TREATED)


def analytic(data=None, formula=FORMULA, **options):
    data = js.datasets.trial() if data is None else data
    return js.analyse(formula, data, **{"end": "end", "engine": "analytic"} | options)


@pytest.fixture(scope="module")
def analysis():
    return analytic()


def row(analysis, gamma):
    with quietly():
        return analysis.estimate(RATIO, gamma).summary().iloc[0]


def test_neither_seed_nor_row_order_matters(analysis, trial):
    other, mine = analytic(trial.sample(frac=1, random_state=0), seed=5, m=3).estimate(RATIO), analysis.estimate(RATIO)
    close(other.summary(), mine.summary())
    close(other.influence.sort_index(), mine.influence)
    assert mine.summary()["mc_error"].item() == 0 and "The variance is Rubin's." in mine.notes


def test_a_sweep_is_the_estimates_and_starts_at_the_slope(analysis):
    table = analysis.sweep(RATIO, applies_to=TREATED, gammas=[-1e-4, 1e-4, 1]).summary()
    close(table.iloc[2][["estimate", "std_error"]], row(analysis, TREATED)[["estimate", "std_error"]])
    close(np.diff(table["estimate"])[0] / 2e-4, analysis.estimate(RATIO).slope(TREATED).item(), 1e-6)


def test_a_tipping_point_is_right_to_a_millionth(analysis):
    point = analysis.tipping_point(RATIO, applies_to=TREATED)
    before, after = (row(analysis, f"{point.gamma + step} * arm")["p_value"] for step in (-1e-6, 1e-6))
    assert before < 0.05 < after and point.mc_error == 0 and "Monte Carlo" not in point.conclusion()


@pytest.mark.parametrize("size", [4, 45])
def test_a_maps_values_and_boundary_are_exact(analysis, size):
    with quietly():
        found = analysis.tipping_map(RATIO, applies_to=BOTH, gammas=np.linspace(-2, 2, size))
    for first, second in found.boundary().iloc[:: size // 4 + 1].to_numpy():
        close(row(analysis, f"{first} * (1 - arm) + {second} * arm")["p_value"], 0.05, 1e-6)
    assert len(found.boundary()) >= size
    for _, cell in found.summary().iloc[:: size**2 // 3].iterrows():
        exact = row(analysis, f"{cell['gamma_1']} * (1 - arm) + {cell['gamma_2']} * arm")
        close(cell[["estimate", "std_error"]], exact[["estimate", "std_error"]], 1e-7)


def test_an_average_is_the_integral_over_the_prior(analysis):
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    with quietly():
        table = analysis.sweep(RATIO, applies_to=TREATED, gammas=0.5 + 0.8 * nodes).summary()
        found = analysis.average(RATIO, prior=dist.Normal(0.5, 0.8), applies_to=TREATED).summary().iloc[0]
    mean = np.average(table["estimate"], weights=weights)
    variance = np.average(table["std_error"] ** 2 + (table["estimate"] - mean) ** 2, weights=weights)
    close(found[["estimate", "std_error"]], [mean, np.sqrt(variance)], 1e-5)


def test_two_priors_that_move_as_one_are_one(analysis):
    prior = dist.Normal(0.5, 0.8)
    with quietly():
        one = analysis.average(RATIO, prior=prior, applies_to=1)
        two = analysis.average(RATIO, prior=prior, applies_to=1, prior_by="arm", correlation=1)
    close(two.summary()[["estimate", "std_error"]], one.summary()[["estimate", "std_error"]], 1e-5)


def test_key_dropouts_say_what_learning_a_fate_would_do(analysis, trial):
    estimate = analysis.estimate(RATIO)
    table = estimate.key_dropouts(None)
    assert len(table) == analysis.summary()["imputed_subjects"].item() and table["share"].is_monotonic_decreasing
    assert table["id"].equals(trial["id"][table.index])
    for label, each in table.head(3).iterrows():
        stays = row(analysis, np.where(trial.index == label, -np.inf, 0.0))["estimate"] - estimate.estimates.item()
        assert abs(stays / each["if_no_event"] - 1) < 0.02 and each["if_event"] * each["if_no_event"] < 0
    assert [each.get_text() for each in estimate.plot_key_dropouts(count=2).get_yticklabels()] == [
        f"{each.id}, left at {each.left_at:.4g}" for each in table.head(2).itertuples()
    ]


@pytest.mark.long
def test_curves_are_the_estimands(analysis):
    curves, columns = analysis.curves("arm", TREATED), ["estimate", "std_error"]
    for table, estimand in [
        (curves.summary(times=[12]), estimands.SurvivalAt(12, "arm", None)),
        (curves.rmst_difference(24), estimands.RMST(24, "arm")),
    ]:
        close(table[columns], analysis.estimate(estimand, TREATED).summary()[columns])


@pytest.mark.long
@pytest.mark.parametrize("assume", [assumptions.JumpToReference("arm", 0), assumptions.Parametric(by="arm")], ids=repr)
def test_a_simulation_batches_the_same_estimate(assume, x64):
    frames = [simulated(seed, 80, tied=seed == 0) for seed in range(3)]
    data = {
        name: jnp.stack([each[name].to_numpy() for each in frames]) for name in ("time", "event", "end", "arm", "x")
    }
    method = methods.Analysis(RATIO, assume=assume, gamma=0.5, engine="analytic", terms="arm + x")
    found = jax.jit(jax.vmap(lambda each: method(jax.random.key(0), each)))(data)
    for frame, estimate, error in zip(frames, *found[:2], strict=True):
        close([estimate[0], error[0]], row(analytic(frame, MODEL, assume=assume), 0.5)[["estimate", "std_error"]], 1e-7)


def test_a_small_trial_is_warned_of_the_sampling_variance():
    with warned("sampling variance is too small"):
        analytic(simulated(4), MODEL, variance="sampling", ties="breslow").estimate(RATIO)


def test_what_cannot_be_had_names_the_engine_that_can(analysis, trial):
    for ask in [
        lambda: analytic(assume=assumptions.RiskScore()),
        lambda: analytic(assume=assumptions.Supplied([5, 50], [[0.5, 2.5]] * 2)),
        lambda: analysis.average(RATIO, prior=1, applies_to=1, spread=0.5),
        analysis.imputations,
    ]:
        with refused("engine='imputation'"):
            ask()
    with refused("engine='analytic'"), quietly():
        js.analyse(MODEL, simulated(0), m=2).estimate(RATIO).key_dropouts()
