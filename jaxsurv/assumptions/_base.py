"""The protocol of an assumption, which the library's own follow as a user's does."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Flags, Floats, Tree
from jaxsurv.assumptions._cox_layout import Proportional, groups_apart, lay_out
from jaxsurv.assumptions._intervals import placement
from jaxsurv.assumptions._tail import TAILS
from jaxsurv.core import (
    CLUSTERS,
    UNKNOWN,
    WEIGHTS,
    Cohort,
    Continuous,
    Hazard,
    Model,
    Modelled,
    Prepared,
    Report,
    Shape,
    Subjects,
    Tally,
    modelled_columns,
    name_cause,
    refuse_shapes,
    require_ignoring_idle_rows,
    require_reading_time,
    require_reading_weights,
)
from jaxsurv.data import Frame, RightSide, Sample, listing, plural, read_columns, read_switch
from jaxsurv.errors import DataError, one_of, spelt, users_code
from jaxsurv.numerics import DISTRIBUTIONS, Fit, Status
from jaxsurv.runtime import float64, member

_Subjects = TypeVar("_Subjects", bound=Subjects)
_NOT_NORMAL: Mapping[Shape, str] = dict.fromkeys(
    (WEIGHTS, UNKNOWN, CLUSTERS),
    "The inverse information is then not the estimate's variance. Use parameters='bootstrap'.",
)
_CHOICES = {"tail": TAILS, "parameters": ("bootstrap", "normal"), "dist": DISTRIBUTIONS}
_NO_LOG_OF_0 = "Rows of padding have a time of 0, so take any log of `jnp.maximum(cohort.time, 1e-12)`."
_KNOTS_MAY_MOVE = 0.2
"""The share of the hazard that rows of weight 0 may change, since knots are rightly put at unweighted quantiles."""


class Needs(NamedTuple):
    """What is to be read. No row may lack a value in any of it."""

    formula: str
    data: Frame
    rights: tuple[RightSide, ...] = ()
    by: tuple[str, ...] = ()


class Assumption:
    """The hazard after censoring. For one of your own, write `fit` and `cumulative_hazard` in `jax.numpy`.

    A field `by` fills `cohort.group` and keeps the bootstrap within those groups, and a field `columns` fills
    `cohort.columns`. A frozen dataclass is compiled once for all analyses. γ, `end`, the bootstrap, the causes and the
    draws are the engine's work.

    An engine calls `lay_out` once, and then `fit` and `hazard_after_censoring` for each sample. By default those two
    other methods rest on `cumulative_hazard`. Replace them to draw in closed form, or to prepare arrays in advance.

    Example:
        >>> import jaxsurv as js
        >>> class ConstantRate(js.assumptions.Assumption):
        ...     def fit(self, cohort):
        ...         return cohort.weight @ cohort.event / (cohort.weight @ cohort.time)
        ...
        ...     def cumulative_hazard(self, fitted, cohort, time):
        ...         return fitted * time
        >>> js.analyse("Surv(time, event) ~ 1", js.datasets.trial(), assume=ConstantRate(), end="end").imputations().m
        200
    """

    def __post_init__(self) -> None:
        """The library's own fields are checked at once, and a list becomes a tuple, so that the whole is hashable."""
        if not type(self).__module__.startswith("jaxsurv."):
            return
        for name, value in vars(self).items():
            if name in _CHOICES:
                one_of(name, value, _CHOICES[name])
            if name == "by" and value is not None and not isinstance(value, str):
                object.__setattr__(self, name, read_columns(name, value))
            if name == "proportional":
                read_switch(name, value)
            if name == "arm" and value is not None and not isinstance(value, str):
                raise DataError("`arm` must be a column's name.")

    def fit(self, cohort: Cohort) -> Tree:
        """Estimate the parameters. A sample in which any is not finite is drawn again.

        Args:
            cohort: The observed data. Its `weight` holds a bootstrap sample's counts, or is differentiated.

        Returns:
            Any pytree of arrays. By default there is nothing to estimate.
        """
        return ()

    def cumulative_hazard(self, fitted: Tree, cohort: Cohort, time: Array) -> Array:
        """Each subject's cumulative hazard at a time of their own. Only its rise after their censoring matters.

        Args:
            fitted: What `fit` returned.
            cohort: The observed data. A dropout's `time` is when they left.
            time: One for each subject.

        Returns:
            An array of the same shape, which must not fall as `time` grows. With competing risks it has a row for each
            cause.
        """
        raise DataError(f"{type(self).__name__} needs a method cumulative_hazard(self, fitted, cohort, time).")

    def hazard_after_censoring(self, fitted: Tree, cohort: Cohort) -> Hazard:
        """Give the hazard after censoring in one of its forms.

        Args:
            fitted: What `fit` returned.
            cohort: The observed data.

        Returns:
            By default the `Continuous` form of `cumulative_hazard`.
        """

        def cumulative(rows: Array, time: Array) -> Array:
            times = jnp.full_like(cohort.end, cohort.end.max()).at[rows].set(time)
            hazards = jnp.atleast_2d(self.cumulative_hazard(fitted, cohort, times))
            if hazards.shape != (cohort.causes, times.size):
                raise DataError(
                    f"{type(self).__name__}.cumulative_hazard must give a value for each subject, and with competing "
                    f"risks a row of those for each cause. It gave the shape {hazards.shape}, and these data need "
                    f"{(cohort.causes, times.size)}."
                )
            return hazards[:, rows]

        return Continuous(cumulative, divisible=False)

    def lay_out(self, subjects: Subjects) -> Prepared:
        """Prepare, once for an analysis, whatever no sample changes.

        Args:
            subjects: The data, which give terms and groups by name.

        Returns:
            The models. By default there is one, whose methods are given the cohort as plain rows.
        """
        if subjects.sample is not None:
            subjects.sample.right.refuse_specials()
        cohort, name = subjects.described(self._by, self._columns), type(self).__name__
        with users_code(name):
            fitted = require_reading_weights(f"{name}.fit", self.fit, cohort)
            if type(self).hazard_after_censoring is Assumption.hazard_after_censoring:
                require_reading_time(f"{name}.cumulative_hazard", self.cumulative_hazard, fitted, cohort)
            require_ignoring_idle_rows(name, self._dropouts_hazard, cohort, _KNOTS_MAY_MOVE)
        model = Model(
            subjects=subjects,
            fit=self.fit,
            hazard=self.hazard_after_censoring,
            cohort=cohort,
            pools=self._by,
            name=name,
            remedy=_NO_LOG_OF_0,
            users=True,
        )
        return Prepared([model])

    def describe(self) -> str:
        """The assumption in a few words, for a result's notes.

        Returns:
            By default the name of the class.
        """
        return type(self).__name__

    # What follows tells the library what to read for an assumption, and how to speak of it.

    _cannot_take: ClassVar[Mapping[Shape, str]] = {}
    """The shapes of data for which it is not defined, each with the reason."""
    _baseline = "that the assumption gives them"
    """What γ multiplies, to follow "times the hazard"."""
    _ignorable: ClassVar[bool] = False
    """Whether at γ = 0 dropouts fare as like subjects who stayed, so that it does no harm to impute completers too."""
    _fits_formula: ClassVar[bool] = False
    """Whether it fits the formula's terms, and so can take one more."""
    _takes_intervals: ClassVar[bool] = False
    """Whether its `fit` allows for events that are known only to lie in an interval."""

    @property
    def _by(self) -> tuple[str, ...]:
        return read_columns("by", getattr(self, "by", None))

    @property
    def _columns(self) -> tuple[str, ...]:
        return read_columns("columns", getattr(self, "columns", None))

    @property
    def _within(self) -> str:
        shared = ", with proportional hazards" if getattr(self, "proportional", False) is True else ""
        return shared + (f", within {listing(self._by)}" if self._by else "")

    def _apart(self, subjects: Subjects) -> tuple[str, ...]:
        """The columns, besides `by`, whose groups it gives hazards of their own because they are compared."""
        return ()

    def _references(self) -> dict[str, object]:
        """The control level that it names, by column."""
        return {}

    def _arms(self) -> list[str]:
        """The columns whose value a dropout may exchange for another's."""
        return []

    def _needs(self, formula: str, data: Frame) -> Needs:
        return Needs(formula, data, by=self._by + self._columns)

    def _modelled(self, sample: Sample) -> Modelled:
        """Return the effects that its draws carry."""
        rights = [] if self._ignores_formula(max(len(sample.causes), 1)) else [sample.right]
        return modelled_columns(rights, self._by + self._columns, sample.table)

    def _dropouts_hazard(self, cohort: Cohort) -> Array:
        """Fit these rows, and return the hazard of each cause that all their dropouts have together."""
        hazards = self.hazard_after_censoring(self.fit(cohort), cohort).mix(cohort)
        return jnp.where(cohort.imputed, hazards, 0.0).sum(axis=-1)

    def _ignores_formula(self, causes: int) -> bool:
        """Tell whether a class of the user's can be traced on a cohort that has neither covariates nor strata."""
        if type(self).lay_out is not Assumption.lay_out:
            return False
        time, codes = np.ones(8), np.ones(8, np.int32)
        outcome: Tree = {"time": time, "status": codes, "weight": time, "end": time, "imputed": codes > 0}
        cohort = Cohort(**outcome, group=codes, groups=2, columns=dict.fromkeys(self._columns, time), causes=causes)
        with contextlib.suppress(Exception), float64():
            jax.eval_shape(self._dropouts_hazard, cohort)
            return True
        return False

    def _settled(self, subjects: _Subjects, chosen: AnyArray) -> _Subjects:
        """Return the subjects with what it decides of these dropouts before any model: who is imputed, how far."""
        return subjects

    def _ruled(self, subjects: Subjects) -> AnyArray:
        """Mark the dropouts who follow a rule, and so have no hazard for γ to multiply."""
        return subjects.cohort.imputed & False

    def _for(self, subjects: Subjects) -> Prepared:
        """Return the models of the dropouts, and then of any events that are to be placed in their intervals."""
        prepared = self._for_dropouts(subjects)
        if subjects.cohort.seen_free is None:
            return prepared
        apart = groups_apart(subjects, list(dict.fromkeys([*self._arms(), *self._by])))
        layout = lay_out(subjects, (), None if getattr(self, "proportional", False) is True else apart)
        return Prepared([*prepared.models, placement(subjects, layout)], prepared.report, prepared.picture)

    def _for_dropouts(self, subjects: Subjects) -> Prepared:
        """Lay it out, unless it cannot take the shape of these data."""
        if subjects.cohort.seen_free is not None and not self._takes_intervals:
            raise DataError(
                f"{type(self).__name__} needs exact times, and cannot take Interval(). Independent, Parametric, the "
                "reference-based assumptions, Event and NoEvent can."
            )
        refuse_shapes(subjects, self._cannot_take, type(self).__name__)
        if getattr(self, "parameters", None) == "normal":
            refuse_shapes(subjects, _NOT_NORMAL, "parameters='normal'")
        return _with_causes(self.lay_out(subjects), subjects)

    def _proportional(self, subjects: Subjects) -> list[Proportional]:
        """Describe the assumption as proportional-hazards models, which the Bayesian engine can sample."""
        raise DataError(
            f"The Bayesian engine samples a proportional-hazards model, which this is not: {self.describe()}. Use "
            f"{spelt('engine', 'imputation')}, whose .average() also takes a prior on γ."
        )


def _with_causes(prepared: Prepared, subjects: Subjects) -> Prepared:
    """Add to the report how any events of unknown cause are taken."""
    if subjects.sample is None or not (unknown := int(np.sum(subjects.sample.status < 0))):
        return prepared

    def report(tallies: Sequence[Tally] | None, m: int) -> Report:
        entries, notes = prepared.report(tallies, m)
        return Report({**entries, "events_of_unknown_cause": unknown}, notes).with_note(
            f"The cause of {plural(unknown, 'event')} is unknown. With no shift, it is like that of the known ones "
            "with the same terms and time, by a multinomial logit in those and log time."
        )

    return prepared._replace(report=report)


def explain_causes(subjects: Subjects, explain: Callable[[Fit, Flags], str], fits: Fit, counts: Floats) -> str:
    """Say why the first of the causes' fits failed. `explain` does that for one fit, given the events that it saw."""
    sample, cause = subjects.sample, int(np.argmax(fits.status != Status.CONVERGED))
    assert sample is not None
    reason = explain(member(fits, cause), (sample.status == cause + 1) & (counts[: len(sample)] > 0))
    return reason if subjects.cohort.causes == 1 else f"for {name_cause(sample, cause + 1)}, {reason}"
