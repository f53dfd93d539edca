"""What an assumption or an estimand may ask of the data, by name. A frame answers, and so does a simulated data set."""

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple, Self

from jaxsurv.arrays import AnyArray, Rows
from jaxsurv.core._cohort import Cohort, Grid, Grouping, Terms
from jaxsurv.data import PerSubject, Sample
from jaxsurv.models import AftDesign
from jaxsurv.numerics import Distribution, RiskSets, Ties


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

    @abstractmethod
    def numbers(self, name: str, option: PerSubject, needed: AnyArray) -> AnyArray:
        """A per-subject option. It may be missing, and is then NaN, where it is not `needed`."""

    @abstractmethod
    def flags(self, name: str, option: PerSubject, needed: AnyArray) -> AnyArray:
        """The same for a condition. It is false where it is not `needed`."""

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
        """Each of `groups(by)` on its own."""

    @abstractmethod
    def aft(self, terms: Terms, dist: Distribution) -> AftDesign:
        """These columns, for a model of log time."""

    @abstractmethod
    def grid(self, cohort: Cohort, strata: Grouping) -> Grid:
        """Sort one outcome."""

    @abstractmethod
    def risk_sets(self, time: AnyArray, event: AnyArray, strata: Grouping, most: int) -> tuple[RiskSets, AnyArray]:
        """Sort a batch of outcomes, each with at most so many event times, and give each slot's time too."""

    @abstractmethod
    def with_references(self, references: Mapping[str, object], *, implied: bool = False) -> Self:
        """With each of these levels first in its column. An `implied` one leaves a numeric trend as it is."""

    @abstractmethod
    def factors(self) -> list[str]:
        """The terms that could be the arm: any whose control was named, or else those with few values."""

    @abstractmethod
    def refuse(self, rows: AnyArray, problem: str, remedy: str) -> None:
        """Raise if there are any such rows; in a simulation, fail the replicate."""

    def complete_in(self, terms: str | None, by: Sequence[str]) -> Self:
        """Without the rows in which an analysis would read a missing value."""
        return self

    def only(self, chosen: AnyArray) -> Self:
        """The same subjects, of whom only these are still imputed."""
        cohort, narrowed = self.cohort, copy.copy(self)
        imputed = cohort.imputed & chosen
        narrowed.cohort = dataclasses.replace(
            cohort, imputed=imputed, end=self.xp.where(imputed, cohort.end, cohort.time)
        )
        return narrowed

    def described(self, by: Sequence[str], columns: Sequence[str]) -> Cohort:
        """The cohort, with all that a user's own class may read."""
        terms, groups, real = self.terms(), self.groups(by), self.cohort.weight > 0
        return dataclasses.replace(
            self.cohort,
            stratum=terms.strata.codes,
            covariates=terms.matrix,
            group=groups.codes,
            groups=groups.count,
            columns={name: self.numbers("columns", name, real) for name in columns},
        )
