"""Pictures draw the numbers of their tables, and results print."""

import matplotlib.pyplot as plt
import numpy as np

import jaxsurv as js
from jaxsurv.results._schoenfeld import smooth
from tests.support import MODEL, close, refused, simulated

DATA = simulated(0)


def test_curves_have_a_table_of_numbers_at_risk():
    curves = js.kaplan_meier("Surv(time, event) ~ arm", DATA)
    ax = curves.plot()
    written = [text.get_text() for text in ax.texts]
    for arm, rows in DATA.groupby("arm"):
        counts = [str((rows["time"] >= tick).sum()) for tick in ax.get_xticks()]
        first = written.index(f"arm = {arm}") + 1
        assert written[first : first + len(counts)] == counts
        assert set(curves.summary().query("arm == @arm")["estimate"]) <= set(ax.lines[arm].get_ydata())


def test_the_sweep_draws_its_table():
    sweep = js.gamma_sensitivity(MODEL, DATA, applies_to=1, gammas=[-1, 0, 2], end="end", m=5)
    for ax, term in zip(sweep.plot(), sweep.terms, strict=True):
        (curve,) = (line for line in ax.lines if line.get_label().startswith("Estimate"))
        close(curve.get_xydata(), sweep.summary(term=term)[["gamma", "estimate"]])
        points = [bars.lines[0].get_ydata()[0] for bars in ax.containers]
        close(points, [sweep.standard.estimates[term], *sweep.extremes(term=term)["estimate"]])
    own = plt.subplots()[1]
    assert sweep.plot(own, term="arm", exponentiate=True) is own
    with refused("2 panels"):
        sweep.plot(own)


def test_schoenfeld_panels_for_observed_and_imputed_data():
    imputed = js.impute_gamma(MODEL, DATA, gamma=2, end="end", m=2)
    axes = imputed.plot(j=1)
    assert [len(ax.lines[0].get_xdata()) for ax in axes[0]] == [DATA["event"].sum(), imputed.event[1].sum()]
    close(axes[1, 0].lines[0].get_ydata(), js.cox(MODEL, DATA).residuals("scaled_schoenfeld")["x"])


def test_the_smoother_keeps_a_straight_line():
    x = np.random.default_rng(0).exponential(size=50)
    grid, fitted, error = smooth(x, 2 - 3 * x, np.ones(50))
    close([fitted, error], [2 - 3 * grid, 0 * grid])


def test_the_forest_plot_shows_ratios():
    fit = js.cox(MODEL, DATA)
    close(fit.plot().lines[0].get_xdata(), np.exp(fit.estimates))


def test_results_print_in_a_terminal_and_a_notebook():
    data = DATA.assign(site=DATA["site"].map({"a": "<a>", "b": "b"}))
    fit = js.cox("Surv(time, event) ~ site", data)
    assert f"{fit.estimates.iloc[0]:.4g}" in repr(fit)
    assert "site = &lt;a&gt;" in fit._repr_html_()
    assert "log-log" in repr(js.kaplan_meier("Surv(time, event) ~ site", data))
