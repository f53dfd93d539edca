"""Small versions of the papers' studies agree with their tables."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from jaxsurv.cli._reproduce import run_reproduce
from jaxsurv.runtime import float64
from jaxsurv.simulation import Design, _job, run
from jaxsurv.simulation._design import find_truths
from jaxsurv.simulation._method import read_methods
from jaxsurv.simulation._scoring import find_aims, warn_of_mismatches
from jaxsurv.simulation.papers import hsu2006, hsu2015, jackson2014, mendonca2011
from tests.support import close, quietly


@pytest.mark.long
@pytest.mark.optimised
def test_on_jacksons_design_imputation_removes_the_bias_of_plain_cox():
    (experiment,) = jackson2014.experiments()
    design = Design(jackson2014.generate, jackson2014.truth, {"gamma": [3.0]})
    table = run(design, experiment.methods, 1000).summary()
    with float64():
        close(jackson2014.true_coefficients(0.0), np.log([5 / 3, 3]), 1e-6)
    close(table["truth"][:2], [0.35, 0.69], 0.01)
    # The paper's biases for plain Cox come from as many replicates, and are rounded.
    assert (
        np.abs(table["bias"] - [0, 0, 0.15, 0.40])
        < 3 * table["bias_mc_error"] * [1, 1, 2**0.5, 2**0.5] + [0, 0, 0.005, 0.005]
    ).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("paper", "tables"),
    [("jackson2014", "III"), ("hsu2015", "III"), ("hsu2006", "2"), ("mendonca2011", "2 6 10 11")],
)
@pytest.mark.optimised
def test_a_small_version_of_each_study(paper, tables, tmp_path, monkeypatch):
    # Hsu 2015 repeats each design at N = 400, which would only compile its 14 methods a second time.
    smaller = [
        experiment._replace(design=dataclasses.replace(experiment.design, scenarios=experiment.design.grid()[:1]))
        for experiment in hsu2015.experiments()
    ]
    monkeypatch.setattr(hsu2015, "experiments", lambda: smaller)
    with quietly():
        run_reproduce(paper, 1000 if paper == "mendonca2011" else 50, tmp_path, 0, tables.split(), None)
    table = pd.read_csv(tmp_path / "comparison.csv").dropna(subset="published").query("note.isna()")
    assert ((table["ours"] - table["published"]).abs() <= 3 * table["mc_error"]).mean() >= 0.95
    assert len(list(tmp_path.glob("table-*.csv"))) == len(tables.split())


@pytest.mark.long
@pytest.mark.parametrize("paper", [hsu2006, hsu2015, jackson2014, mendonca2011])
def test_the_papers_methods_are_on_their_targets(paper):
    for experiment in paper.experiments():
        design, grid = experiment.design, experiment.design.grid()
        truths, named = find_truths(design, grid, 2), read_methods(experiment.methods)[0]
        job = _job.Job(design, grid, truths.names, truths.values, named, 0, 50, generated=[50] * len(grid))
        aims = find_aims(job, {})
        assert all(aims[0].targets.values())
        warn_of_mismatches(truths, aims, grid)
