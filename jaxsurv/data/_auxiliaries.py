"""The input of the methods for dependent censoring: an outcome, a model for it and one for censoring, by group."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from jaxsurv.arrays import Flags, Rows
from jaxsurv.data._covariates import Covariates, Level, read_covariates
from jaxsurv.data._formula import RightSide, parse_formula, parse_right_side
from jaxsurv.data._frames import Frame
from jaxsurv.data._groups import Groups, read_groups
from jaxsurv.data._options import Columns, PerSubject, per_subject_flag, read_columns
from jaxsurv.data._rank import Standardised, estimable
from jaxsurv.data._sample import Sample, read_sample
from jaxsurv.data._visits import VisitLog, Visits
from jaxsurv.data._wording import listing
from jaxsurv.errors import DataError, spelt, warn

FAILURE, CENSORING = 0, 1
MODEL_NAMES = ("failure", "censoring")
_MOST_GROUPS = 10_000


class Predictors(NamedTuple):
    """One model's columns on some visits of one group."""

    columns: Standardised
    names: tuple[str, ...]
    levels: list[Level]


@dataclass(frozen=True)
class Auxiliaries:
    """Every model is fitted within each of `groups`, which `by` and any strata define."""

    sample: Sample
    rights: tuple[RightSide, RightSide]
    by: tuple[str, ...]
    groups: Groups
    visits: Visits
    given: pd.DataFrame | None
    """With a table of visits, the user's own rows; the sample's hold the values at time 0."""

    @classmethod
    def of(
        cls, sample: Sample, rights: tuple[RightSide, RightSide], by: Sequence[str], log: VisitLog | None = None
    ) -> "Auxiliaries":
        """For a sample that has no missing value in any of these; with a `log`, one that was read from its baseline."""
        sample.require_one_row_each("This method takes changing covariates as `visits`, and")
        within = tuple(dict.fromkeys([*by, *rights[FAILURE].strata, *rights[CENSORING].strata]))
        groups = read_groups(within, sample.table)
        if len(groups) > min(_MOST_GROUPS, max(len(sample) / 4, 12)):
            raise DataError(f"{listing(within)} makes {len(groups):,} groups of {len(sample):,} subjects. Use fewer.")
        if log is None:
            return cls(sample, rights, within, groups, Visits.at_baseline(sample), None)
        return cls(sample, rights, within, groups, log.of(sample), log.given(sample))

    @property
    def varying(self) -> bool:
        return self.given is not None

    @cached_property
    def _covariates(self) -> dict[str, Covariates]:
        return {}

    def predictors(self, model: int, visits: Rows) -> Predictors:
        """A column that says nothing within the group is left out: silently, if the grouping is the reason."""
        right = self.rights[model]
        if right.text not in self._covariates:
            whole = self._covariates[right.text] = read_covariates(right, self.visits.table)
            kept = estimable(whole.matrix, whole.names)[1]
            if idle := [name for place, name in enumerate(whole.names) if place not in kept]:
                warn(f"{listing(idle)} has no variance, or is a linear combination of other terms, and is left out.")
        whole = self._covariates[right.text]
        columns, kept = estimable(whole.matrix[visits], whole.names)
        levels = [Level(level.description, level.rows[visits]) for level in whole.levels]
        names = tuple(whole.names[place] for place in kept)
        return Predictors(columns, names, [level for level in levels if 0 < level.rows.sum() < visits.size])

    def dropouts(self, administrative: PerSubject | None) -> Flags:
        """The events of the censoring model: everyone censored, but for those marked as administrative."""
        censored = ~self.sample.event
        if administrative is None:
            return censored
        return censored & ~per_subject_flag("administrative", administrative, self.sample.table, censored)

    def describe(self) -> str:
        """Where the models were fitted, for a title."""
        return f", within {listing(self.by)}" if self.by else ""


def read_visit_log(
    data: object, visits: object, id: str | None, visit_time: str | None, rights: Sequence[RightSide]
) -> VisitLog | None:
    """The table of visits, if there is one."""
    if visits is None and (id is not None or visit_time is not None):
        raise DataError("`id` and `visit_time` describe `visits`, which was not given.")
    return None if visits is None else VisitLog(data, visits, id, visit_time, rights)


def read_auxiliaries(
    formula: str,
    data: Frame,
    censoring: str | None = None,
    by: Columns | None = None,
    visits: Frame | None = None,
    id: str | None = None,
    visit_time: str | None = None,
) -> Auxiliaries:
    """Check it all, and drop the subjects with a missing value in either model."""
    failure = parse_formula(formula)[1]
    rights = failure, failure if censoring is None else parse_right_side(censoring, spelt("censoring"))
    within, log = read_columns("by", by), read_visit_log(data, visits, id, visit_time, rights)
    sample = read_sample(formula, data if log is None else log.baseline(), also=rights[1:], by=within)
    return Auxiliaries.of(sample, rights, within, log)
