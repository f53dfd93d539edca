"""The protocol of an estimand, which the library's own follow as a user's does."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.arrays import Flags, Rows
from jaxsurv.core import (
    Answer,
    Cohort,
    Estimator,
    Grouping,
    Lift,
    Quantity,
    RowFunctional,
    Subjects,
    grouping_columns,
    is_weighted,
    require_ignoring_idle_rows,
    require_reading_weights,
)
from jaxsurv.data import Sample, columns_read, listing, read_columns
from jaxsurv.errors import DataError, users_code
from jaxsurv.estimands._clusters import few_clusters
from jaxsurv.runtime import Static

_MAY_MOVE = 0.02, 0.4
"""The shares of an estimate and of its variance that rows of weight 0 may change, as through a grid or random draws."""


class Estimand:
    """An analysis of complete data. For one of your own, write `estimate` in `jax.numpy`.

    A field `by` fills `cohort.group`, and a field `columns` fills `cohort.columns`. A frozen dataclass is compiled once
    for all analyses. For a function of survival curves, `FromCurves` is shorter, and finds the variance for you.

    An engine calls `lay_out` once, and by default that rests on `estimate`. Under sampling weights, and in the analytic
    engine, the estimate is differentiated in the weights.

    Attributes:
        label: What it is, in words, such as "rate ratio". By default it is the name of the class.
        ratio: Whether the estimate is the log of what people read. A margin is then given as a ratio.
        null: The estimate if there is no difference; None if it compares nothing.

    Example:
        >>> import jaxsurv as js
        >>> class ShareFailed(js.estimands.Estimand):
        ...     label, null = "share who fail", None
        ...
        ...     def estimate(self, cohort):
        ...         size = cohort.weight.sum()
        ...         share = cohort.weight @ cohort.event / size
        ...         return share, share * (1 - share) / size
        >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
        >>> analysis.estimate(ShareFailed()).estimates.round(1).tolist()
        [0.5]
    """

    label: ClassVar[str] = ""
    ratio: ClassVar[bool] = False
    null: ClassVar[float | None] = 0.0

    def estimate(self, cohort: Cohort) -> tuple[Array, Array]:
        """Analyse one completed data set.

        Args:
            cohort: The data. Weigh each row by `weight`, which may be a count, a fraction or negative.

        Returns:
            An estimate and its variance. With `by`, give an array of each: an element for each later group against
            the first, or for every group. The second may also be their covariance matrix.
        """
        raise DataError(f"{type(self).__name__} needs a method estimate(self, cohort).")

    def lay_out(self, subjects: Subjects) -> Estimator:
        """Prepare, once for an analysis, whatever no completed data set changes.

        Args:
            subjects: The data, which give terms and groups by name.

        Returns:
            The estimator. By default it calls `estimate` on plain rows.
        """
        return _OwnEstimator(self, subjects.complete_in(None, self._by + self._columns))

    def _answer(self, cohort: Cohort) -> Answer:
        """Call `estimate`, and check what it returns."""
        name = type(self).__name__
        with users_code(name):
            answer = self.estimate(cohort)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise DataError(f"{name}.estimate must return an estimate and its variance.")
        estimate, variance = (jnp.atleast_1d(jnp.asarray(part, jnp.float64)) for part in answer)
        if estimate.ndim != 1 or variance.shape not in (estimate.shape, 2 * estimate.shape):
            raise DataError(
                f"{name}.estimate returned shapes {estimate.shape} and {variance.shape}. They must be alike and flat, "
                "or the second a covariance matrix."
            )
        return Answer(estimate, only_variances(variance) if variance.ndim == 1 else variance)

    def _with_variances(self, cohort: Cohort) -> tuple[Array, Array]:
        answer = self._answer(cohort)
        return answer.estimate, jnp.diag(answer.covariance)

    # What follows tells the library what to read for an estimand, and how to speak of it.

    _reads_curves: ClassVar[bool] = True
    """See `Subjects.reads_curves`. It is false for an estimand that sums over all times, as a model or a test does."""
    _benefit: ClassVar[int] = 0
    """See `Quantity.benefit`."""

    @property
    def _by(self) -> tuple[str, ...]:
        return read_columns("by", getattr(self, "by", None))

    @property
    def _columns(self) -> tuple[str, ...]:
        return read_columns("columns", getattr(self, "columns", None))

    def _asks(self, sample: Sample) -> dict[str, frozenset[str]]:
        """The effects that it estimates, and the columns behind each."""
        return grouping_columns(self._groups, sample.table)

    @property
    def _groups(self) -> tuple[str, ...]:
        """The columns that make its groups."""
        return self._by

    def _compares(self, subjects: Subjects) -> tuple[str, ...]:
        """Return the columns whose groups it compares, each of which is to have a hazard of its own."""
        return self._groups

    def _lacking(self, sample: Sample) -> list[str]:
        """Return the terms that it names, that it would take from the formula, and that the formula does not have."""
        return []

    def _ignores(self, subjects: Subjects) -> list[str]:
        """Return the formula's terms for which it does not adjust."""
        return terms_besides(subjects, (*self._groups, *self._columns)) if self._groups else []

    def _less_confounded(self, subjects: Subjects) -> Estimand | None:
        """Return its standardised form, if it is unadjusted and the groups differ enough for that to matter."""
        return None

    def _for(self, subjects: Subjects) -> Estimator:
        """Lay it out, and note what it leaves out of account."""
        estimator = self.lay_out(subjects)
        notes, ignored = list(estimator.quantity.notes), self._ignores(subjects)
        if ignored:
            notes.append(unadjusted_note(ignored))
        if subjects.cohort.causes > 1 and estimator.cause is None and not isinstance(estimator, _OwnEstimator):
            notes.append("An event of any cause counts.")
        estimator.quantity = dataclasses.replace(
            estimator.quantity,
            notes=tuple(notes),
            unadjusted=bool(ignored and self._groups and not estimator.quantity.adjusted),
            benefit=self._benefit,
            clusters=few_clusters(estimator, self._groups),
        )
        return estimator


def terms_besides(subjects: Subjects, expressions: Sequence[str]) -> list[str]:
    """Return the formula's terms that read a column which these expressions do not. A simulation has no notes."""
    if (sample := subjects.sample) is None:
        return []
    read = {name for text in expressions for name in columns_read(text, sample.table)}
    return [term for term, columns in sample.right.term_columns(sample.table).items() if not columns <= read]


def unadjusted_note(ignored: Sequence[str]) -> str:
    """Say that a comparison leaves these terms of the formula out."""
    return f"This is not adjusted for {listing(ignored, 12)}. The formula uses that only to complete the dropouts."


def read_estimand(estimand: object) -> Estimand:
    """Refuse anything else."""
    if isinstance(estimand, type) and issubclass(estimand, Estimand):
        raise DataError(f"The estimand is the class {estimand.__name__}. Call it, as in {estimand.__name__}(...).")
    if not isinstance(estimand, Estimand):
        raise DataError(f"The estimand must be one of js.estimands, such as HazardRatio('arm'); got {estimand!r}.")
    return estimand


def chosen_cause(subjects: Subjects, value: object) -> tuple[int | None, str]:
    """Its status and " of" its name; or None and nothing, if no other competes with it."""
    number, name = subjects.cause(value)
    return (number, f" of {name}") if subjects.cohort.causes > 1 else (None, "")


def contrast_names(groups: Grouping, word: str) -> tuple[str, ...]:
    """Each later group against the reference, such as "arm = 1 minus arm = 0"."""
    return tuple(f"{groups.name(group)} {word} {groups.name(0)}" for group in range(1, groups.count))


def sides_of(groups: Grouping, place: int) -> Rows:
    """Return `Estimator.sides` for the contrast of a later group with the first."""
    return 1 * (groups.codes == place + 1) - (groups.codes == 0)


def only_variances(variances: Array) -> Array:
    """A covariance matrix of which only the diagonal is known."""
    return jnp.where(jnp.eye(variances.size, dtype=bool), variances, jnp.nan)


class RowEstimator(Estimator):
    """An estimator that is a function of plain rows."""

    def __init__(self, subjects: Subjects, cohort: Cohort, estimate: Callable[[Cohort], Answer]) -> None:
        self.subjects, self._cohort, self._estimate = subjects, cohort, Static(estimate)

    def functional(self, lift: Lift) -> RowFunctional:
        design, rows = self._cohort.design, dataclasses.replace(self._cohort, design=None)
        return RowFunctional(dataclasses.replace(jax.tree.map(lift, rows), design=design), self._estimate)


class _OwnEstimator(RowEstimator):
    def __init__(self, estimand: Estimand, subjects: Subjects) -> None:
        super().__init__(subjects, subjects.described(estimand._by, estimand._columns), estimand._answer)
        self.users = type(estimand).__name__
        name = f"{self.users}.estimate"
        size = require_reading_weights(name, estimand._answer, self._cohort).estimate.size
        require_ignoring_idle_rows(name, estimand._with_variances, self._cohort, *_MAY_MOVE)
        groups, label = subjects.groups(estimand._by), estimand.label or type(estimand).__name__
        if size == groups.count - 1:
            names = contrast_names(groups, "against")
        elif size == groups.count:
            names = tuple(map(groups.name, range(size)))
        else:
            names = tuple(f"element {place}" for place in range(size)) if size > 1 else ("the whole sample",)
        self._groups = groups if size == groups.count - 1 else None
        self.quantity = Quantity(label=label, terms=names, ratio=estimand.ratio, null=estimand.null)

    def sides(self, place: int) -> Rows | None:
        return None if self._groups is None else sides_of(self._groups, place)

    def explain(self, answer: Answer, event: Flags) -> str:
        reason = super().explain(answer, event)
        if self._cohort.entry is not None:
            reason += " With late entry the weights add up to 0, so it must be made of rates or of sums over risk sets."
        if is_weighted(self._cohort) or jnp.isfinite(answer.estimate).all():
            reason += " Sampling weights and the analytic engine need it to have a slope in `cohort.weight`."
        return reason
