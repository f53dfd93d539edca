"""What an assumption or an estimand may ask of the data, by name. A frame answers, and so does a simulated data set."""

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType, ModuleType
from typing import NamedTuple, Self

from jaxsurv.arrays import AnyArray, Rows
from jaxsurv.core._cohort import Cohort, Grid, Grouping, Terms
from jaxsurv.data import PerSubject, RightSide, Sample, Table, columns_read, grouping_column, listing
from jaxsurv.errors import warn
from jaxsurv.estimators.standard import AftDesign
from jaxsurv.numerics import TIE_TOLERANCE, Distribution, RiskSets, Ties

_MOST_ARMS = 3
"""A stratum with more levels is not taken for the arm, even where the formula has no other factor."""


class Part(NamedTuple):
    """One group, for a model that is fitted within it."""

    name: str
    subjects: "Subjects"
    terms: Terms
    """The formula's columns that vary within the group."""


class Subjects(ABC):
    """A cohort, and the way from names to arrays that match it."""

    cohort: Cohort
    ties: Ties
    xp: ModuleType
    """NumPy for a frame, so that bookkeeping compiles nothing, and `jax.numpy` under a trace."""
    strata: tuple[str, ...]
    """The formula's."""
    stayed: AnyArray
    """The censored who were followed to their planned end."""
    unknown_causes = False
    """Whether an event may be of unknown cause."""
    sample: Sample | None = None
    """The checked rows of a frame. A simulation has none, and its faults make a replicate fail instead."""
    rows: Rows | None = None
    """Where these subjects stand among those that they were taken from; None if they are all of them."""
    compared: tuple[str, ...] = ()
    """The columns whose groups the question in hand compares."""
    reads_curves = False
    """Whether that question needs each group's own curve, however few are left in it."""
    named: Mapping[str, object] = MappingProxyType({})
    """The control levels that the user has named, by column."""
    planned_end: AnyArray | None = None
    """The cohort's `end` as it was, if a known event has brought some of it forward."""

    @abstractmethod
    def numbers(self, name: str, option: PerSubject, needed: AnyArray) -> AnyArray:
        """A per-subject option. It may be missing where it is not `needed`."""

    @abstractmethod
    def times(self, name: str, option: PerSubject) -> AnyArray:
        """Read a later time for each subject, which is NaN where it is missing."""

    @abstractmethod
    def flags(self, name: str, option: PerSubject, needed: AnyArray) -> AnyArray:
        """Read a per-subject condition. It is false where it is not `needed`."""

    @abstractmethod
    def groups(self, by: Sequence[str]) -> Grouping:
        """The combinations of these columns."""

    @abstractmethod
    def level(self, column: str, value: object) -> int:
        """The group in `groups([column])` that has this value."""

    @abstractmethod
    def cause(self, value: object) -> tuple[int, str]:
        """The status of this cause, and its name. The value may be None where there is only one."""

    @abstractmethod
    def right(self, text: str | None) -> RightSide:
        """Parse these terms, or give the formula's."""

    @abstractmethod
    def terms(self, text: str | None = None) -> Terms:
        """The columns of a right-hand side; by default the formula's."""

    @abstractmethod
    def matrix_at(self, column: str, level: int) -> AnyArray:
        """`terms().matrix`, had everyone been in this group of `groups([column])`."""

    @abstractmethod
    def estimable(self, terms: Terms, groups: Grouping, group: int) -> list[int]:
        """The columns that can be told apart within one group."""

    @abstractmethod
    def within(self, by: Sequence[str]) -> Iterator[Part]:
        """Yield each of `groups(by)` on its own."""

    @abstractmethod
    def aft(self, terms: Terms, dist: Distribution) -> AftDesign:
        """These columns, for a model of log time."""

    @abstractmethod
    def grid(self, cohort: Cohort, strata: Grouping, points: tuple[AnyArray, AnyArray] | None = None) -> Grid:
        """Sort one outcome. `points` are further times and their strata, each of which gets a slot."""

    @abstractmethod
    def risk_sets(self, time: AnyArray, event: AnyArray, strata: Grouping, most: int) -> tuple[RiskSets, AnyArray]:
        """Sort a batch of outcomes, each with at most so many event times, and give each slot's time too."""

    @abstractmethod
    def with_references(self, references: Mapping[str, object], *, implied: bool = False) -> Self:
        """Put each of these levels first in its column. An `implied` one leaves a numeric trend as it is."""

    @abstractmethod
    def factors(self) -> list[str]:
        """The terms that could be the arm: any whose control was named, or else those with few values."""

    @abstractmethod
    def first_factor(self, terms: Sequence[str], text: str | None = None) -> tuple[str, ...]:
        """Return the column of the first among these terms that is a factor of a few levels, or has two values.

        The terms are those of the right-hand side `text`, which is by default the formula's.
        """

    @abstractmethod
    def with_terms(self, terms: Sequence[str]) -> Self:
        """Return the same subjects, with these terms added to their formula."""

    @abstractmethod
    def refuse(self, rows: AnyArray, problem: str, remedy: str) -> None:
        """Raise if there are any such rows; in a simulation, fail the replicate."""

    def complete_in(self, terms: str | None, by: Sequence[str]) -> Self:
        """Without the rows in which an analysis would read a missing value."""
        return self

    def comparing(self, columns: Sequence[str], curves: bool = False) -> Self:
        """Return the same subjects, for a question that compares the groups of these columns."""
        asked = copy.copy(self)
        asked.compared, asked.reads_curves = tuple(dict.fromkeys(columns)), curves
        return asked

    def presumed_arm(self) -> tuple[str, ...]:
        """Return the columns that stand for the compared groups until a question names some."""
        named = tuple(self.named) or self.first_factor(list(self.terms().places))
        return named or tuple(name for name in self.strata if self.groups([name]).count <= _MOST_ARMS)[:1]

    @abstractmethod
    def reads(self, expression: str, column: str) -> bool:
        """Tell whether a grouping expression depends on this column."""

    def only(self, chosen: AnyArray) -> Self:
        """Return the same subjects, of whom only these are still imputed."""
        cohort, narrowed = self.cohort, copy.copy(self)
        imputed = cohort.imputed & chosen
        narrowed.cohort = dataclasses.replace(
            cohort, imputed=imputed, end=self.xp.where(imputed, cohort.end, cohort.time)
        )
        return narrowed

    def failing_by(self, time: AnyArray) -> Self:
        """Return the subjects, whose dropouts have the event by these times. NaN, or one after `end`, says nothing."""
        xp, cohort, known = self.xp, self.cohort, copy.copy(self)
        bounded = cohort.imputed & (time <= cohort.end * (1 + TIE_TOLERANCE))
        if self.sample is not None and not bounded.any():
            return self
        end = xp.where(bounded, xp.clip(time, cohort.time, cohort.end), cohort.end)
        known.cohort = dataclasses.replace(cohort, end=end, ends_in_event=cohort.must_fail | bounded)
        known.planned_end = cohort.end if self.planned_end is None else self.planned_end
        return known

    def in_intervals(self) -> Self:
        """Return the same subjects as a model that places events sees them: last seen free, and bound to fail."""
        cohort, placing, placed = self.cohort, copy.copy(self), self.cohort.in_interval
        known = {"time": cohort.seen_free, "status": cohort.status * ~placed, "end": cohort.time, "seen_free": None}
        placing.cohort = dataclasses.replace(cohort, **known, imputed=placed, ends_in_event=placed)
        return placing

    def described(self, by: Sequence[str], columns: Sequence[str]) -> Cohort:
        """Return the cohort with all that a user's own class may read. Group 0 is at any named control level."""
        terms, real = self.terms(), self.cohort.weight > 0
        groups = self.with_references({name: self.named[name] for name in by if name in self.named}).groups(by)
        return dataclasses.replace(
            self.cohort,
            stratum=terms.strata.codes,
            covariates=terms.matrix,
            group=groups.codes,
            groups=groups.count,
            columns={name: self.numbers("columns", name, real) for name in columns},
        )


Modelled = tuple[frozenset[str], ...]
"""Sets of columns whose joint effect the imputations carry."""


def grouping_columns(expressions: Iterable[str], table: Table) -> dict[str, frozenset[str]]:
    """The columns behind each grouping expression."""
    return {text: frozenset(columns_read(str(grouping_column(text, table).name), table)) for text in expressions}


def modelled_columns(rights: Sequence[RightSide], by: Sequence[str], table: Table) -> Modelled:
    """What imputing from these models, separately within `by`, preserves."""
    within = frozenset[str]().union(*grouping_columns(by, table).values())
    effects = [columns for right in rights for columns in right.term_columns(table).values()]
    effects += [frozenset[str]().union(*grouping_columns(right.strata, table).values()) for right in rights]
    return tuple(columns | within for columns in effects)


def omitted_terms(terms: Mapping[str, frozenset[str]], modelled: Modelled) -> list[str]:
    """Return those of these terms whose effect the imputed times do not carry."""
    return [term for term, columns in terms.items() if not any(columns <= effect for effect in modelled)]


def warn_of_omitted(terms: Mapping[str, frozenset[str]], modelled: Modelled) -> None:
    """Warn where the model cannot take the term: the times are drawn already, or the assumption reads no formula."""
    if omitted := omitted_terms(terms, modelled):
        warn(
            f"The analysis uses {listing(omitted)}, which is not in the imputation model: the imputed times ignore it, "
            "so its effect is pulled towards zero. Leave it out of the analysis, or impute by a model that has it."
        )
