"""Two arms whose dropouts are given a fate by a rule, with no model of their hazard."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import numpy as np
import pandas as pd

from jaxsurv.arrays import Flags, Floats, Rows
from jaxsurv.core import FollowUp, FrameSubjects, Rowwise, read_follow_up, read_shapes, without_end
from jaxsurv.data import (
    Frame,
    PerSubject,
    Sample,
    as_factor,
    factor_source,
    find_level,
    listing,
    plural,
    read_sample,
    show,
    unless_dropped,
    with_first,
)
from jaxsurv.engines.imputation import CompletedData
from jaxsurv.errors import DataError, one_of, spelt
from jaxsurv.estimands import HazardRatio
from jaxsurv.estimators.standard import CoxDesign, Outcomes, fit_sample
from jaxsurv.numerics import TIES, Ties
from jaxsurv.results import Coefficients, find_term, pooled_coefficients

Incomplete = Literal["refuse", "drop"]
"""What becomes of a row that lacks a value, in an analysis that cannot impute it."""


def require_one_effect(sample: Sample, arm: str) -> None:
    """Refuse a model in which the arm is absent, transformed or in an interaction."""
    alone = {f"{each}" for each in sample.right.factors if factor_source(each.expr) == arm}
    using = [term for term, columns in sample.right.term_columns(sample.table).items() if arm in columns]
    if len(using) != 1 or using[0].replace("`", "") not in {each.replace("`", "") for each in alone}:
        raise DataError(
            f"{spelt('formula')} must have {arm} as a term of its own, and in no other, so that it has one effect."
        )


@dataclass(frozen=True)
class TwoArms:
    """The reference is the arm's first level. `end` is a dropout's planned end, and anyone else's own time."""

    sample: Sample
    design: CoxDesign
    term: str
    names: tuple[str, str]
    treated: Flags
    dropout: Flags
    end: Floats

    @classmethod
    def read(
        cls,
        formula: str,
        data: Frame,
        arm: str,
        reference: object,
        where: PerSubject | None,
        end: PerSubject | None,
        ties: Ties,
        missing: Incomplete = "refuse",
    ) -> "TwoArms":
        one_of("ties", ties, TIES)
        one_of("missing", missing, get_args(Incomplete))
        if not isinstance(arm, str):
            raise DataError(f"{spelt('arm')} must be a column's name.")
        sample = read_sample(formula, data, by=[arm], honours=["offset"], refusal=unless_dropped(missing, False))
        column = as_factor(sample.table.column(arm)).cat.remove_unused_categories()
        if len(levels := list(column.cat.categories)) != 2:
            raise DataError(f"This analysis compares two arms, and {arm} has {listing(levels, 12)}. Keep two.")
        follow_up, control = read_follow_up(sample, where, end), find_level(spelt("reference"), reference, levels)
        read_shapes(sample, None, None, sample.table)
        if end is None and follow_up.imputed.any():
            raise DataError(without_end(sample))
        frame = sample.table.frame.assign(**{arm: with_first(column, control)})
        sample = dataclasses.replace(sample, table=dataclasses.replace(sample.table, frame=frame))
        require_one_effect(sample, arm)
        design, treated = CoxDesign.of(sample.right, sample.table, ties, ["offset"]), (column != control).to_numpy()
        term = design.terms[find_term(arm, design.terms)]
        names = show(control), show(levels[1 - levels.index(control)])
        if not term.endswith(f"[T.{column[treated].iloc[0]}]"):
            raise DataError(f"{spelt('formula')} gives {arm} another reference than {names[0]}. Write {arm} alone.")
        return cls(sample, design, term, names, treated, follow_up.imputed, follow_up.end)

    def describe(self) -> str:
        """For a result's notes."""
        left = [plural(int(np.sum(self.dropout & side)), "dropout") for side in (self.treated, ~self.treated)]
        return f"{self.names[1]}, with {left[0]}, against {self.names[0]}, with {left[1]}."

    def completed(self, failing: Flags, free: Flags) -> Outcomes:
        """Some dropouts fail as they leave, and some stay free of the event until their end."""
        return np.where(free, self.end, self.sample.time), self.sample.event | failing

    def fit(self, time: Floats, event: Flags) -> Coefficients:
        """The model of one completed data set."""
        return fit_sample(dataclasses.replace(self.sample, time=time, event=event), self.design)

    @cached_property
    def _subjects(self) -> FrameSubjects:
        follow_up, frame = FollowUp(self.dropout, self.end), self.sample.table.frame
        return FrameSubjects(self.sample, follow_up, Rowwise(), self.design.ties, frame, np.zeros_like(self.dropout))

    def pooled(self, completed: Callable[[Rows], Outcomes], m: int) -> Coefficients:
        """By Rubin's rules. No completed time may be new, unless it is the subject's own or their end."""
        most = np.unique(self.sample.time[self.sample.event | self.dropout]).size
        estimator, run = CompletedData(self._subjects, completed, m, most).analyse(HazardRatio(None).lay_out)
        return pooled_coefficients(run.estimates[:, 0], run.covariances, title="", terms=estimator.quantity.terms)

    def row(self, fit: Coefficients, level: float) -> pd.Series:
        """The treatment's log hazard ratio."""
        return fit.summary(level).loc[self.term]
