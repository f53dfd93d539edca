"""Pictures of a Bayesian sensitivity analysis."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from matplotlib.axes import Axes

from jaxsurv.arrays import Floats
from jaxsurv.data import read_groups
from jaxsurv.engines.bayes._sampling import Sampled
from jaxsurv.estimators.standard import DataSets, estimate_curves
from jaxsurv.numerics import Exposure, HazardParameters, cumulative_hazards
from jaxsurv.results import COLOURS, GREY, Panels, finished, literal, one_or_all, panels, ratio_axis, style
from jaxsurv.runtime import compiled, pad


def draw_effect(
    curves: Sequence[tuple[str, pd.DataFrame, Floats]],
    overall: pd.Series,
    label: str,
    null: float | None,
    ratio: bool,
    ax: Panels | None,
) -> Panels:
    """A panel for each γ: the estimate given that γ, its average over the prior, and the prior beneath."""
    axes = panels(len(curves), ax, (6.4 if len(curves) == 1 else 4.8, 4.6))
    for panel, (name, table, draws) in zip(axes, curves, strict=True):
        panel.fill_between(
            table.index, table["conf_low"], table["conf_high"], color=COLOURS[0], alpha=0.18, linewidth=0
        )
        panel.plot(table.index, table["estimate"], ".-", color=COLOURS[0], label="Given γ, with its band")
        reach = [[overall["estimate"] - overall["conf_low"]], [overall["conf_high"] - overall["estimate"]]]
        panel.errorbar(
            np.median(draws), overall["estimate"], reach, fmt="s", color="black", capsize=3, label="Over the prior"
        )
        if null is not None:
            panel.axhline(null, color=GREY, linewidth=0.8, linestyle=":")
        panel.set(xlabel=literal(f"{name}, the log hazard ratio after censoring"), ylabel=literal(label))
        shown = [table["conf_low"].min(), table["conf_high"].max(), *([] if null is None else [null])]
        low, high = min(shown), max(shown)
        if ratio:
            panel.set_ylim(low * (low / high) ** 0.35, high * (high / low) ** 0.3)
            ratio_axis(panel, "y")
        else:
            panel.set_ylim(low - 0.35 * (high - low), high + 0.3 * (high - low))
        density, edges = np.histogram(draws, 41, (table.index[0], table.index[-1]))
        beneath = {"transform": panel.get_xaxis_transform(), "fill": True, "color": COLOURS[1], "alpha": 0.5}
        panel.stairs(0.17 * density / density.max(), edges, label="Prior", **beneath)  # type: ignore[arg-type]
    axes[0].legend(frameon=False, fontsize="small", loc="upper left")
    return one_or_all(axes)


@compiled()
def _mean_survival(hazards: HazardParameters, data: Exposure, shares: Array, times: Array) -> Array:
    def one(hazard: HazardParameters) -> Array:
        def at(time: Array) -> Array:
            return shares @ jnp.exp(-cumulative_hazards(hazard, data.at(jnp.full_like(data.time, time))))

        return jax.lax.map(at, times)

    return jax.lax.map(one, hazards)


def draw_fit(fitted: Sampled, by: tuple[str, ...], ax: Axes | None) -> Axes:
    """Each group's mean predicted curve with no shift, and its 95% band, over the group's Kaplan-Meier curve."""
    model, sample = fitted.model, fitted.model.subjects.sample
    groups, curves = read_groups(by, sample.table), estimate_curves(DataSets(sample), by, "log-log")
    (ax,), data, hazards = panels(1, ax, (7.0, 4.4)), model.inputs.data, fitted.hazards(np.arange(200), 200)
    observed = "Kaplan-Meier" if sample.seen_free is None else "Turnbull"
    for group, curve in enumerate(curves._curves):
        name, colour = f", {groups.name(group)}" if by else "", style(group)["color"]
        steps, times = np.unique([0, *curve.step_times(), curve.last_time]), np.linspace(0, curve.last_time, 60)
        shares = pad((groups.codes == group) / curve.exits.size, data.time.size)
        low, middle, high = np.quantile(
            _mean_survival(hazards, data, shares, times / model.unit), [0.025, 0.5, 0.975], 0
        )
        ax.fill_between(times, low, high, color=colour, alpha=0.15, linewidth=0)
        ax.plot(times, middle, "--", color=colour, label=literal(f"Model{name}"))
        ax.step(steps, curve.heights(steps)[0], where="post", color=colour, lw=1, label=literal(f"{observed}{name}"))
    ax.set(xlabel=literal(sample.time_name), ylabel="Survival probability", ylim=(0, 1.02), xlim=(0, None))
    ax.legend(frameon=False)
    return finished(ax)
