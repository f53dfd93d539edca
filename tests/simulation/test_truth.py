"""A computed truth, what a method says that it estimates, and scoring a study again."""

import dataclasses
import json
import pickle
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv import estimands
from jaxsurv.simulation import Design, _job, estimating, generators, methods, plain, run
from jaxsurv.simulation._targets import differ, from_name, from_words
from jaxsurv.simulation.papers import jackson2014
from tests.simulation import shapes
from tests.simulation.toy import DESIGN, METHODS, average, noisy
from tests.support import HERE, close, compiling, refused, warned

ALIVE = estimands.SurvivalAt(1.0, None, contrast=None)


def trial(key, gamma=0.0):
    """Unit rates of failure and of dropout, and two covariates with no effect."""
    keys = jax.random.split(key, 3)
    failure, leaves = jax.random.exponential(keys[0], (2, 80))
    covariates = jnp.column_stack([jnp.arange(80) % 2, jax.random.normal(keys[1], (80,))])
    data = generators.observe(generators.shift_after(failure, leaves, gamma), leaves, 1.5)
    return data | {"covariates": covariates, "times": 1.0}


def alive(gamma):
    later = np.exp(gamma)
    return np.exp(-2) + (np.exp(-later) - np.exp(-2)) / (2 - later)


def test_a_computed_truth_is_what_algebra_gives_and_far_more_precise_than_the_study():
    design = Design(trial, {"S(1)": ALIVE}, {"gamma": [0.0, 1.0]})
    study = run(design, {"KM": methods.KaplanMeier(uncensored=True)}, 500)
    table, plain_error = study.summary(), study.summary()["empirical_se"] / 500**0.5
    assert (abs(table["truth"] - [alive(0), alive(1)]) < 3.5 * table["truth_mc_error"]).all()
    assert (table["truth_mc_error"] / plain_error).between(0.2, 0.45).all()
    close(table["bias_mc_error"], np.hypot(plain_error, table["truth_mc_error"]))
    assert study.targets == {"KM": ("survival at 1",)} and "truth is computed" in study.notes[1]
    with warned("which is about 0.2", "given as 0.368"):
        stale = study.rescore({"S(1)": alive(0)})
    assert "truth_mc_error" not in stale.summary() and not stale.rescore({"S(1)": ALIVE}).warnings
    with refused("truth cannot be computed", "survival at 2"):
        study.rescore(estimands.SurvivalAt(2.0, None, contrast=None))
    with refused("does not keep its design"):
        pickle.loads(pickle.dumps(study)).rescore(ALIVE)
    with refused("no entry 'full_time'"):
        run(Design(lambda key: {"time": jnp.ones(3), "event": jnp.ones(3)}, ALIVE), [methods.KaplanMeier()], 2)


def test_a_total_is_computed_at_the_size_of_the_study():
    class Events(estimands.Estimand):
        def estimate(self, cohort):
            return cohort.weight @ cohort.event, 1.0

    design = Design(trial, Events())
    close(design.truths(design.grid())[1], 80 * (1 - np.exp(-1.5)), 0.003)


@pytest.mark.long
@pytest.mark.optimised
def test_a_computed_hazard_ratio_is_jacksons_by_quadrature(x64):
    design = Design(jackson2014.generate, estimands.HazardRatio(None), {"gamma": [3.0]})
    table = run(design, [methods.Cox(uncensored=True)], 100).summary()
    assert (abs(table["truth"] - np.asarray(jackson2014.true_coefficients(3.0))) < 3.5 * table["truth_mc_error"]).all()


@pytest.mark.long
@pytest.mark.parametrize("shape", shapes.SHAPES[1:])
def test_a_computed_truth_under_each_shape_is_the_standard_analysis(shape):
    name, estimand = next(iter(shapes.questions(shape).items()))
    if name == "hazard ratio":
        estimand = dataclasses.replace(estimand, terms=shapes.terms(shape))
    study = run(shapes.design(shape, 0.0), {"none": lambda key, data: (0.0, None)}, 2).rescore(estimand)
    row = study.summary().iloc[0]
    assert abs(row["truth"] - shapes.truths(shape, 300_000)[name]) < 5 * row["truth_mc_error"] < 0.06


@pytest.mark.parametrize(
    ("truth", "options", "said"),
    [
        ({"theta": -0.36}, {}, "-0.36, which is no probability"),
        ({"arm": 0.37}, {}, "'arm' is, by its name, something else"),
        ({"log_hr": 0.37}, {}, "by its name"),
        ({"theta": 0.7}, {}, "given as 0.7"),
        ({"theta": 0.37}, {"estimand": "log hazard ratio"}, "is the log hazard ratio"),
        ({"theta": 0.37}, {"estimand": "survival at 2"}, "is the survival at 2"),
        ({"theta": 0.37}, {"estimand": estimands.RMST(1, "x0")}, "is the difference in RMST to 1"),
    ],
)
def test_a_lone_curve_is_not_scored_against_something_else(truth, options, said):
    with warned(said):
        assert run(Design(trial, truth, **options), [methods.KaplanMeier(uncensored=True)], 2).warnings


def test_methods_that_estimate_different_things_are_named():
    def zero(key, data):
        return 0.0, None

    design, cox = Design(trial, {"theta": 0.0}), methods.Cox(report=[0])
    agreeing = {
        "Cox": cox,
        "silent": zero,
        "words": estimating("Log hazard ratio", zero),
        "estimand": estimating(estimands.HazardRatio("x0"), plain(zero)),
    }
    study = run(design, agreeing, 2)
    assert study.targets["Cox"] == ("log hazard ratio for x0, adjusted for x1",) and "silent" not in study.targets
    for said, other in {
        "survival at 1": methods.KaplanMeier(uncensored=True),
        "log hazard ratio for x1": estimating(estimands.HazardRatio("x1"), zero),
        "log hazard ratio for x0, adjusted for nothing": estimating(estimands.HazardRatio("x0", "x0"), zero),
    }.items():
        with warned(f"'other' estimates the {said}", "but 'Cox' estimates the log hazard ratio"):
            study.extend({"other": other})
    assert not differ(from_words("difference in RMST to 2"), from_name("rmst_gain"))
    assert differ(*(from_words(f"log cause-specific hazard ratio of cause {cause}") for cause in (1, 2)))


def test_scenarios_of_one_size_share_their_programs():
    def small(key, gamma):
        return generators.observe(jax.random.exponential(key, (17,)) / gamma) | {"times": 1.0}

    design = Design(small, lambda gamma: {"S(1)": np.exp(-gamma)}, {"gamma": np.linspace(0.5, 1, 6)})
    with compiling() as names:
        run(design, {"seen": methods.KaplanMeier(), "whole": methods.KaplanMeier(uncensored=True)}, 60)
    assert [names.count("generate_batch"), names.count("method_batch")] == [1, 2]


@pytest.fixture
def computed(monkeypatch):
    """The name and the replicates of every method that is run."""
    found, compute = [], _job.Job.compute

    def recorded(job, task):
        found.extend((job.methods[place][0][0], task.first, task.stop) for place in task.methods)
        return compute(job, task)

    monkeypatch.setattr(_job.Job, "compute", recorded)
    return found


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_takes_a_new_truth_and_another_method(version, tmp_path, computed):
    more = {("one", "two"): lambda key, data: (data["y"][:2] + jax.random.normal(key), None)} | METHODS
    moved, folder = dataclasses.replace(DESIGN, truth={"mean": 7.0}), tmp_path / "c"
    whole = run(moved, more, 6).to_frame()
    if version == 1:
        shutil.copytree(HERE / "simulation/checkpoint_v1", folder)
    else:
        run(DESIGN, METHODS, 4, checkpoint=folder)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    computed.clear()
    assert (run(moved, {"noisy": noisy}, 4, checkpoint=folder).summary()["truth"] == 7).all()
    assert not computed and before == {path: path.read_bytes() for path in folder.iterdir()}
    for _ in range(2):
        found = run(moved, more, 6, checkpoint=folder).to_frame()
        close(found[["truth", "estimate", "std_error"]], whole[["truth", "estimate", "std_error"]], 1e-12)
    assert sorted(computed) == sorted(2 * [("one", 0, 4), ("one", 4, 6), ("average", 4, 6), ("noisy", 4, 6)])
    assert json.loads((folder / "study.json").read_text())["version"] == 2
    with refused("differs in its estimands"):
        run(dataclasses.replace(DESIGN, truth={"median": 0.0}), METHODS, 4, checkpoint=folder)


def test_a_study_takes_another_method_and_a_truth_by_name(computed):
    study = run(DESIGN, {"average": average}, 10, seed=5)
    computed.clear()
    extended = study.extend({"noisy": noisy})
    assert {name for name, *_ in computed} == {"noisy"}
    assert extended.summary().equals(run(DESIGN, METHODS, 10, seed=5).summary())
    with refused("already has 'average'"):
        extended.extend({"average": noisy})
    pair = run(
        Design(DESIGN.generate, {"a": 0, "b": 0}, DESIGN.scenarios), [lambda key, data: (data["y"][:2], None)], 2
    )
    assert pair.rescore({"b": 2, "a": 1}).summary()["truth"].tolist() == [1, 2, 1, 2]
    with refused("the new truth is for ['b', 'c']"):
        pair.rescore({"b": 2, "c": 1})
