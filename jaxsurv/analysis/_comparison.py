"""Every estimator of the marginal curve, side by side (Hsu 2015, Table II and Figure 1)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis._imputers import impute_parametric, impute_risk_score
from jaxsurv.arrays import Floats
from jaxsurv.core import read_imputations
from jaxsurv.data import Columns, Frame, PerSubject, name_group, read_auxiliaries, read_columns, read_seed, read_times
from jaxsurv.errors import DataError, keeps_warnings, one_of, warn
from jaxsurv.estimators.standard import DataSets, estimate_curves
from jaxsurv.estimators.weighting import aipcw, ipcw
from jaxsurv.results import Curves, Result, thinned

_METHODS: dict[str, tuple[Any, dict[str, str]]] = {
    "kaplan_meier": (None, {}),
    "kmi_cox": (impute_risk_score, {}),
    "kmi_buckley_james": (impute_risk_score, {"model": "buckley_james"}),
    "rsi": (impute_risk_score, {"method": "rsi"}),
    "corrected": (impute_risk_score, {"method": "corrected"}),
    "ipcw_cox": (ipcw, {}),
    "ipcw_lognormal": (ipcw, {"model": "lognormal"}),
    "aipcw": (aipcw, {}),
    "parametric_lognormal": (impute_parametric, {"dist": "lognormal"}),
    "parametric_weibull": (impute_parametric, {"dist": "weibull"}),
}
_WITH_VISITS = ("kaplan_meier", "kmi_cox", "rsi", "corrected", "ipcw_cox")
_POOLING = ["df", "mc_error", "missing_information"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MethodComparison(Result):
    """The survival curve by each of several methods."""

    times: Floats
    _curves: Mapping[str, Curves]

    @property
    def curves(self) -> dict[str, Curves]:
        """Each method's own result, for its medians, RMST and diagnostics."""
        return dict(self._curves)

    def summary(self, level: float = 0.95, *, times: ArrayLike | None = None) -> pd.DataFrame:
        """The curves as a table.

        Args:
            level: Of the intervals.
            times: Where to read them; by default at the comparison's own times.

        Returns:
            A row for each method, group and time.
        """
        tables = [
            curves.summary(level, times=self.times if times is None else times) for curves in self._curves.values()
        ]
        table = pd.concat([table.drop(columns=_POOLING, errors="ignore") for table in tables], ignore_index=True)
        table = table.rename(columns={"method": "method_group"})
        table.insert(0, "method", np.repeat(list(self._curves), len(tables[0])))
        return table

    def _shown(self) -> pd.DataFrame:
        table = self.summary()
        keys = list(table.columns[1 : table.columns.get_loc("estimate")])
        cells = [
            f"{value:.3f} ({error:.3f})" for value, error in zip(table["estimate"], table["std_error"], strict=True)
        ]
        first = table.head(len(table) // len(self._curves))[keys]
        names = [name_group(first, row) for row in range(len(first))]
        return pd.DataFrame(np.reshape(cells, (len(self._curves), -1)), index=list(self._curves), columns=names)

    def plot(self, ax: Any = None) -> Any:
        """Every method's curve, in a panel for each group. Kaplan-Meier is in black, with its band.

        Args:
            ax: Matplotlib axes, one for each group; by default a new figure.

        Returns:
            The axes, or an array of them.
        """
        from jaxsurv.results import COLOURS, literal, one_or_all, panels, style

        first = next(iter(self._curves.values()))
        axes = panels(len(first._labels), ax, (7.2 if len(first._labels) == 1 else 5.2, 5.0))
        for group, panel in enumerate(axes):
            for index, (name, curves) in enumerate(self._curves.items()):
                curve = curves._curves[group]
                grid = np.unique([0.0, *thinned(curve.step_times()), curve.last_time])
                look: dict[str, Any] = style(index) | {"color": COLOURS[(index - 1) % 6], "linewidth": 1.2}
                if name == "kaplan_meier":
                    look, band = {"color": "black", "linewidth": 1.8}, curves._columns(curve, grid, 0.95)
                    panel.fill_between(grid, band["conf_low"], band["conf_high"], step="post", color="0.92")
                panel.step(grid, curve.heights(grid).mean(axis=0), where="post", label=name, **look)
            panel.set(xlabel=literal(first._time_name), ylabel="Survival probability", ylim=(0, 1.02), xlim=(0, None))
            panel.set_title(literal(name_group(first._labels, group)) if len(axes) > 1 else "")
        axes[0].legend(frameon=False, fontsize="small", loc="lower left")
        return one_or_all(axes)


@keeps_warnings
def compare_methods(
    formula: str,
    data: Frame,
    *,
    times: ArrayLike,
    by: Columns | None = None,
    seed: int = 0,
    censoring: str | None = None,
    methods: Sequence[str] | None = None,
    m: int = 100,
    visits: pd.DataFrame | None = None,
    id: str | None = None,
    visit_time: str | None = None,
    administrative: PerSubject | None = None,
    progress: bool = True,
) -> MethodComparison:
    """Estimate the marginal survival curve by Kaplan-Meier and by each method that allows for dependent censoring.

    All of them see the same subjects. A method that these data defeat is left out, with a warning that says why.

    Args:
        times: Where to tabulate the curves.
        methods: Any of "kaplan_meier", "kmi_cox", "kmi_buckley_james", "rsi", "corrected", "ipcw_cox",
            "ipcw_lognormal", "aipcw", "parametric_lognormal" and "parametric_weibull". The default is all of them,
            or with `visits` those that take visits.
        formula, data, by, seed, censoring, m, visits, id, visit_time, administrative, progress: As in
            `impute_risk_score`.

    Returns:
        The table and the picture, with each method's own result in `.curves`.

    Example:
        >>> import jaxsurv as js
        >>> options = {"times": [2000], "methods": ["kaplan_meier", "aipcw"]}
        >>> formula = "Surv(time, status == 2) ~ age + log(bili) + albumin"
        >>> comparison = js.compare_methods(formula, js.datasets.pbc(), **options)
        >>> comparison.summary()["estimate"].round(1).tolist()
        [0.7, 0.7]
    """
    grid, groups, m, seed = read_times(times), read_columns("by", by), read_imputations(m, 2), read_seed(seed)
    chosen = read_columns("methods", methods) or (tuple(_METHODS) if visits is None else _WITH_VISITS)
    for name in chosen:
        one_of("methods", name, tuple(_METHODS) if visits is None else (*_WITH_VISITS, "kmi_buckley_james"))
    auxiliaries = read_auxiliaries(formula, data, censoring, by, visits, id, visit_time)
    sample = auxiliaries.sample
    sample.require_events()
    rows = sample.table.frame if auxiliaries.given is None else auxiliaries.given
    modelled: dict[str, Any] = {"censoring": censoring, "administrative": ~auxiliaries.dropouts(administrative)}
    varying = {"visits": visits, "id": id, "visit_time": visit_time}
    random, imputing = {"seed": seed, "progress": progress}, {"m": m, "missing": "drop"}
    options: dict[Any, dict[str, Any]] = {
        impute_risk_score: modelled | varying | random | imputing,
        impute_parametric: random | imputing,
        ipcw: modelled | varying | random,
        aipcw: modelled,
    }
    curves, causes = {}, []
    for name in chosen:
        function, settings = _METHODS[name]
        try:
            if function is None:
                curves[name] = estimate_curves(DataSets(sample), groups, "log-log")
                continue
            result = function(formula, rows, by=by, **options[function], **settings)
            curves[name] = result if isinstance(result, Curves) else result.kaplan_meier(by)
        except DataError as error:
            causes.append(error)
            warn(f"{name} is left out. {error}")
    if causes and not set(curves) - {"kaplan_meier"}:
        raise causes[0]
    return MethodComparison(
        title="Survival probability (standard error) by each method",
        notes=(f"{DataSets(sample).describe(sample.event.sum())} Auxiliary variables: {sample.right.text}.",),
        times=grid,
        _curves=curves,
    )
