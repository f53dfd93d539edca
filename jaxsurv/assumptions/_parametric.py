"""Dropouts fare as like subjects who stayed, by a parametric model (Hsu 2015, Section 3.2; Jackson 2014, 3.5)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxsurv.assumptions._cox import Parameters
from jaxsurv.assumptions._cox_layout import Proportional, lay_out
from jaxsurv.assumptions._log_time import LogTimeBased
from jaxsurv.core import Drawn, Prepared, Report, Subjects, Tally
from jaxsurv.data import Columns
from jaxsurv.estimators.standard import NAMES
from jaxsurv.numerics import Distribution


@dataclass(frozen=True)
class Parametric(LogTimeBased):
    """After censoring, the hazard of like subjects who stayed, by an accelerated failure time model of the formula.

    Unlike a Cox model's, its hazard goes on after the last event. With competing risks each cause has such a model.

    Args:
        dist: "weibull", "exponential", "lognormal" or "loglogistic".
        by: Fit a model in each level of these columns, as in each of the formula's `strata()`.
        parameters: Each imputation takes its own from a "bootstrap" sample, or from the "normal" approximation.

    Example:
        >>> import jaxsurv as js
        >>> js.assumptions.Parametric("lognormal", by="arm").describe()
        'Log-normal imputation, within arm'
    """

    dist: Distribution = "weibull"
    by: Columns | None = None
    parameters: Parameters = field(default="bootstrap", kw_only=True)

    _ignorable = True
    _baseline = "of like subjects who stayed"

    def describe(self) -> str:
        return f"{NAMES[self.dist]} imputation{self._within}"

    def _proportional(self, subjects: Subjects) -> list[Proportional]:
        if self.dist != "weibull" and self.dist != "exponential":
            return super()._proportional(subjects)
        if subjects.sample is not None:
            subjects.sample.right.refuse_specials()
        layout = lay_out(subjects, list(dict.fromkeys([*self._by, *subjects.strata])))
        return [Proportional(subjects, layout, self.dist)]

    def lay_out(self, subjects: Subjects) -> Prepared:
        """Each group has a model, unless it has nothing to complete."""
        sample, cohort, within = subjects.sample, subjects.cohort, list(dict.fromkeys([*self._by, *subjects.strata]))
        if sample is not None:
            sample.require_logs()

        def tally(drawn: Drawn, size: int) -> Tally:
            late = np.asarray(drawn.time) > cohort.time[cohort.event].max()
            return {"past": np.sum((np.asarray(drawn.event) & late)[:size])}

        def report(tallies: Sequence[Tally] | None, m: int) -> Report:
            return Report(
                {} if tallies is None else {"draws_past_last_event": sum(int(t.get("past", 0)) for t in tallies)}
            )

        models = [
            self._model(
                members,
                terms,
                self.dist,
                members.groups(()),
                terms_of_causes=terms,
                parameters=self.parameters,
                pools=within,
                levels=terms.levels if self.parameters == "bootstrap" else (),
                name=f"The imputation model for {name}",
                tally=tally,
            )
            for name, members, terms in subjects.within(within)
            if sample is None or (members.cohort.imputed | (members.cohort.status < 0)).any()
        ]
        return Prepared(models, report)
