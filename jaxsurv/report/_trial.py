"""A plan joined to its data, with everything checked before any long work."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.core._follow_up import read_follow_up
from jaxsurv.data._covariates import read_covariates
from jaxsurv.data._formula import parse_right_side
from jaxsurv.data._groups import as_factor, grouping_column, with_first
from jaxsurv.data._options import per_subject_flag
from jaxsurv.data._sample import Sample, missing_in, read_sample
from jaxsurv.data._selection import chosen_rows, find_level, match_case
from jaxsurv.data._table import Table
from jaxsurv.data._untrusted import check_formula, check_terms
from jaxsurv.data._wording import listing, show
from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.report._plan import Plan
from jaxsurv.report._words import terms_in_words
from jaxsurv.sensitivity._analysis import analyse
from jaxsurv.sensitivity._imputers import reference_based
from jaxsurv.sensitivity._named_tests import check_test


@dataclass(frozen=True)
class Trial:
    """In `frame` the arm is a factor whose first level is the reference."""

    plan: Plan
    sample: Sample
    reference: Any
    treatment: Any
    term: str
    """The treatment's coefficient."""
    chosen: NDArray[np.bool_]
    """The censored subjects whom `dropout.who` chooses."""
    dropout: NDArray[np.bool_]
    """Those of them who left before `dropout.end`."""
    prior: Any
    given_arms: pd.Series
    """Before any row was dropped for a missing value."""

    @property
    def frame(self) -> pd.DataFrame:
        return self.sample.table.frame

    @property
    def left_out(self) -> int:
        """How many subjects have a missing value in the model."""
        return len(self.given_arms) - len(self.sample)

    @property
    def arms(self) -> list[Any]:
        return list(self.frame[self.plan.model.arm].cat.categories)

    def name(self, level: Any) -> str:
        """An arm, in words."""
        return level if isinstance(level, str) else f"{self.plan.model.arm} = {show(level)}"

    @cached_property
    def words(self) -> dict[str, str]:
        """The model's coefficients, as the report names them."""
        return terms_in_words(read_covariates(self.sample.right, self.sample.table))

    def dropouts_in(self, level: Any) -> NDArray[np.bool_]:
        return self.dropout & (self.frame[self.plan.model.arm] == level).to_numpy()

    @property
    def options(self) -> dict[str, Any]:
        """What every imputation takes."""
        return {"where": self.chosen, "end": self.plan.dropout.end, "seed": self.plan.seed}

    @classmethod
    def read(cls, plan: Plan, folder: Path) -> "Trial":
        model, dropout, analyses = plan.model, plan.dropout, plan.analyses
        auxiliary = getattr(analyses.risk_score, "auxiliary", None)
        stopped = getattr(analyses.reference, "stopped", None)
        check_formula(model.formula)
        check_terms(auxiliary, "analyses.risk_score.auxiliary")
        texts = model.formula, model.arm, plan.data.rows, dropout.who, dropout.reason, dropout.end, auxiliary, stopped
        frame = chosen_rows(match_case(plan.data.read(folder), [*texts, *plan.resampled_within]), plan.data.rows)
        given_arms = Table.of(frame).column(model.arm)
        frame = read_sample(model.formula, frame, by=[model.arm]).table.frame
        column = as_factor(Table.of(frame).column(model.arm)).cat.remove_unused_categories()
        reference = find_level("model.reference", model.reference, list(column.cat.categories))
        others = [level for level in column.cat.categories if level != reference]
        if not others or (model.treatment is None and len(others) > 1):
            raise DataError(f"model.treatment must name one of the other arms: {listing(others) or 'there is none'}.")
        treatment = others[0] if model.treatment is None else find_level("model.treatment", model.treatment, others)
        frame = frame.assign(**{model.arm: with_first(column, reference)})
        sample = read_sample(model.formula, frame)
        who = per_subject_flag("dropout.who", dropout.who, sample.table, ~sample.event)
        if not (left := read_follow_up(sample, who, dropout.end).imputed).any():
            raise DataError(f"dropout.who ({dropout.who}) chooses no subject who is censored before dropout.end.")
        if plan.drafted and dropout.who == "True" and dropout.end is None:
            warn(
                f"All {left.sum():,} censored subjects count as dropouts, even any who stayed to the study's end. Say "
                f"who dropped out with {spelt('where')}, or give the planned end with {spelt('end')}."
            )
        if dropout.reason is not None:
            blank = grouping_column(dropout.reason, sample.table).isna().to_numpy()[~sample.event & ~who]
            if plan.drafted and 0 < blank.sum() < blank.size:
                warn(
                    f"{dropout.reason} is blank for {blank.sum():,} of the censored, who are not counted as dropouts. "
                    f"If they may be, say so with {spelt('where')}."
                )
        for name in plan.resampled_within:
            missing = grouping_column(name, sample.table).isna().to_numpy()
            sample.table.refuse(
                missing, f"bootstrap_by ({name}) is missing", "Every analysis must see the same subjects."
            )
        term = _term(plan, sample, others.index(treatment))
        trial = cls(plan, sample, reference, treatment, term, who, left, _prior(plan), given_arms)
        trial._check_analyses(len(others))
        return trial

    def _check_analyses(self, others: int) -> None:
        analyses, sample = self.plan.analyses, self.sample
        if analyses.risk_score:
            auxiliary = parse_right_side(analyses.risk_score.auxiliary)
            for name, missing in missing_in([auxiliary], (), sample.table).items():
                sample.table.refuse(
                    missing, f"The auxiliary {name} is missing", "Every analysis must see the same subjects."
                )
            read_covariates(auxiliary, sample.table)
            if "corrected" in analyses.risk_score.methods:
                sample.require_logs()
        if analyses.reference and "copy_increments" in analyses.reference.methods:
            if sample.right.strata:
                raise DataError(
                    "analyses.reference.methods has 'copy_increments', whose Weibull models take no strata, and "
                    "model.formula has some. Remove that method, or run it in a plan without strata()."
                )
            sample.right.require_plain("Copy increments")
            sample.require_logs(sample.event | self.dropout)
        if analyses.reference and "retrieved_dropout" in analyses.reference.methods:
            assume = reference_based(
                "retrieved_dropout", self.plan.model.arm, self.reference, analyses.reference.stopped, "zero"
            )
            analyse(self.plan.model.formula, self.frame, assume=assume, **self.options)
        elif analyses.reference and analyses.reference.stopped is not None:
            raise DataError("analyses.reference.stopped goes with the method 'retrieved_dropout', which is not listed.")
        if point := analyses.tipping_point:
            check_test(point.test, point.tau, point.margin)
            if point.test != "cox" and others > 1:
                raise DataError(
                    f"analyses.tipping_point.test = {point.test!r} compares two arms. Keep two with data.rows."
                )
            longest = pd.Series(sample.time).groupby(self.frame[self.plan.model.arm].to_numpy()).max().min()
            if point.tau is not None and point.tau > longest:
                raise DataError(f"analyses.tipping_point.tau must be within each arm's follow-up: {longest:g}.")


def _term(plan: Plan, sample: Sample, place: int) -> str:
    arm, covariates = plan.model.arm, read_covariates(sample.right, sample.table)
    terms = sample.right.term_columns(sample.table)
    using = [term.replace("`", "") for term, columns in terms.items() if arm in columns]
    if len(using) != 1 or using[0] not in (arm, f"C({arm})", f"factor({arm})"):
        raise DataError(
            f"model.formula must have {arm} as a term of its own, and in no other, so that it has one effect."
        )
    places = {term.replace("`", ""): places for term, places in covariates.terms.items()}
    return covariates.names[places[using[0]][place]]


def _prior(plan: Plan) -> Any:
    if (asked := plan.analyses.bayesian) is None:
        return None
    from jaxsurv.bayes._elicit import elicit_from_lists

    return elicit_from_lists(asked.probabilities, asked.hazard_ratios)
