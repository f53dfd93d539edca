"""A class of the user's that does not weigh its rows is refused. These 530 rows are padded to 640."""

import jax
import jax.numpy as jnp
import pytest

import jaxsurv as js
from tests.support import close

TRIAL = js.datasets.trial().iloc[:530]


def assumption(fit):
    methods = {"fit": staticmethod(fit), "cumulative_hazard": staticmethod(lambda rate, cohort, time: rate * time)}
    return type("Rate", (js.assumptions.Assumption,), methods)()


def estimand(estimate):
    return type("Mine", (js.estimands.Estimand,), {"estimate": staticmethod(estimate), "null": None})()


def analysis(**options):
    return js.analyse("Surv(time, event) ~ 1", TRIAL, end="end", m=4, **options)


def share(cohort):
    return jnp.average(cohort.event, weights=cohort.weight)


@pytest.mark.parametrize("engine", ["imputation", "analytic"])
def test_a_fit_that_no_sample_can_change_is_refused(engine):
    unweighted = assumption(lambda cohort: cohort.event.sum() / cohort.time.sum())
    with pytest.raises(js.DataError, match=r"Rate\.fit reads the events but not `cohort\.weight`"):
        analysis(assume=unweighted, engine=engine).estimate(js.estimands.RMST(24, None, None))


@pytest.mark.parametrize(
    "fit",
    [
        lambda cohort: cohort.weight @ cohort.event / cohort.time.sum(),
        lambda cohort: cohort.event.sum() / (cohort.weight @ cohort.time),
        lambda cohort: share(cohort) / cohort.time.mean(),
    ],
    ids=["time", "events", "a mean"],
)
def test_a_fit_that_weighs_only_some_of_its_sums_is_refused(fit):
    with pytest.raises(js.DataError, match="Rate gives another answer when rows are added"):
        analysis(assume=assumption(fit)).imputations()


@pytest.mark.optimised
def test_a_hazard_with_steps_is_not_refused_for_its_rounding():
    class Steps(js.assumptions.Assumption):
        def fit(self, cohort):
            return cohort.weight @ cohort.event / (cohort.weight @ cohort.time)

        def cumulative_hazard(self, rate, cohort, time):
            return (rate * jnp.arange(40.0))[(time // 3).astype(int).clip(0, 39)] * jnp.exp(cohort.covariates[:, 1] / 2)

    formula = "Surv(time, event) ~ arm + severity"
    assert js.analyse(formula, js.datasets.trial(), assume=Steps(), end="end", m=2).imputations().m == 2


def test_a_variance_may_come_from_random_draws_for_each_row():
    def by_multipliers(cohort):
        draws = jax.random.normal(jax.random.key(0), (500, cohort.time.size))
        residuals = jnp.sqrt(cohort.weight) * (cohort.event - share(cohort))
        return share(cohort), jnp.var(draws @ residuals / cohort.weight.sum())

    completed = analysis()
    close(completed.estimate(estimand(by_multipliers)).estimates, [completed.imputations().event.mean()], 1e-12)


@pytest.mark.parametrize("rows", [40, 530])
def test_a_knot_may_stand_at_an_unweighted_quantile(rows):
    def late_rate(cohort):
        knot = jnp.nanquantile(jnp.where(cohort.event, cohort.time, jnp.nan), 0.3)
        return cohort.weight @ (cohort.event & (cohort.time > knot)) / (cohort.weight @ (cohort.time - knot).clip(0))

    found = js.analyse("Surv(time, event) ~ 1", TRIAL[:rows], assume=assumption(late_rate), end="end", m=4)
    assert found.imputations().m == 4


def test_a_fit_that_estimates_nothing_needs_no_weights():
    assert analysis(assume=assumption(lambda cohort: 1 / cohort.time.max())).imputations().m == 4


@pytest.mark.parametrize(
    ("estimate", "cause"),
    [
        (lambda cohort: (cohort.event.sum() / cohort.time.sum(), 1.0), "reads the events but not"),
        (lambda cohort: (cohort.time.mean(), 1.0), "gives another answer when rows are added"),
        (lambda cohort: (share(cohort), 0.25 / cohort.time.size), "gives another answer when rows are added"),
        (lambda cohort: (cohort.event.sum() / cohort.weight.sum(), 1.0), "gives another answer when rows are added"),
    ],
    ids=["no weights", "padding in the estimate", "padding in the variance", "one sum of two"],
)
def test_an_estimand_that_counts_every_row_alike_is_refused(estimate, cause):
    with pytest.raises(js.DataError, match=rf"Mine\.estimate {cause}"):
        analysis().estimate(estimand(estimate))


def test_the_same_estimand_with_weights_is_the_share_of_the_completed_data():
    completed = analysis()
    found = completed.estimate(estimand(lambda cohort: (share(cohort), 0.25 / cohort.weight.sum())))
    close(found.estimates, [completed.imputations().event.mean()], 1e-12)


@pytest.mark.parametrize("slipped", ["assume", "estimand"])
def test_a_simulation_refuses_a_class_that_weighs_only_some_of_its_sums(slipped):
    def rate(cohort):
        return cohort.event.sum() / (cohort.weight @ cohort.time)

    data = {name: TRIAL[name].to_numpy() for name in ("time", "event", "end")} | {"covariates": TRIAL["arm"].to_numpy()}
    classes = {"assume": assumption(rate), "estimand": estimand(lambda cohort: (rate(cohort), 1.0))}
    options = {"estimand": js.estimands.RMST(24, None, None), slipped: classes[slipped]}
    with pytest.raises(js.DataError, match="gives another answer when rows are added"):
        js.simulation.run(
            js.simulation.Design(lambda key: data, {"a": 0.0}), [js.simulation.methods.Analysis(**options)], 2
        )


@pytest.mark.parametrize("hazard", [lambda cohort, time: jnp.ones_like(time), lambda cohort, time: cohort.time])
def test_a_cumulative_hazard_that_never_rises_is_refused(hazard):
    class Flat(js.assumptions.Assumption):
        def cumulative_hazard(self, fitted, cohort, time):
            return hazard(cohort, time)

    with pytest.raises(js.DataError, match=r"Flat\.cumulative_hazard does not depend on its argument `time`"):
        analysis(assume=Flat()).imputations()


def test_the_log_of_the_paddings_time_is_explained():
    geometric = assumption(lambda cohort: jnp.exp(-cohort.weight @ jnp.log(cohort.time) / cohort.weight.sum()))
    with pytest.raises(js.ConvergenceError, match="padding have a time of 0"):
        analysis(assume=geometric).imputations()
