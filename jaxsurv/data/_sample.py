"""The one way in: a formula and a frame become a checked sample."""

import ast
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxsurv.arrays import Codes, Flags, Floats, Rows
from jaxsurv.data._expressions import Memory, columns_read, evaluate_term
from jaxsurv.data._formula import Outcome, RightSide, Special, factor_columns, parse_formula
from jaxsurv.data._groups import grouping_column
from jaxsurv.data._operators import missing_rows
from jaxsurv.data._outcome import (
    is_later,
    occurring,
    place_of,
    read_causes,
    read_event,
    read_interval,
    read_time,
    refuse_stacked_endpoints,
)
from jaxsurv.data._python import needs_python
from jaxsurv.data._syntax import callee, parse, quote
from jaxsurv.data._table import Frame, Table
from jaxsurv.data._wording import listing
from jaxsurv.errors import DataError, gathering_warnings, in_python, spelt, warn

_MAY_FILL = {
    *("is.na", "isna", "isnull", "isnan", "notna", "notnull", "fillna", "coalesce"),
    *("ifelse", "if_else", "where", "pmin", "pmax", "fmin", "fmax"),
}


@dataclass(frozen=True)
class Sample:
    """Rows with no missing value in what the analysis reads, in the order given."""

    table: Table
    outcome: Outcome
    right: RightSide
    time: Floats
    event: Flags
    start: Floats | None
    unknown: Flags
    """Whose censoring indicator is missing. Only presmoothing keeps such rows, and `event` is false in them."""
    causes: tuple[object, ...] = ()
    """The labels of the competing causes that occur. `Surv()` has none."""
    cause: Codes | None = None
    """The `status` of each row, if the outcome is `Competing()`."""
    seen_free: Floats | None = None
    """If some events are known only to lie in an interval up to `time`, where it begins. Otherwise it is `time`."""

    @property
    def in_interval(self) -> Flags:
        """Mark the events whose time is not known exactly."""
        return np.zeros(len(self), bool) if self.seen_free is None else self.seen_free < self.time

    @property
    def time_name(self) -> str:
        """What an axis calls the time."""
        return "time" if self.outcome.interval else self.outcome.time

    def with_outcome(self, time: Floats, event: Flags) -> "Sample":
        """Return the same rows with these exact times and events."""
        return replace(self, time=time, event=event, seen_free=None)

    @property
    def status(self) -> Codes:
        """Return 0 for censored, 1 to K for the cause (1 in `Surv()`), and -1 for an event of unknown cause."""
        return self.event.astype(np.int32) if self.cause is None else self.cause

    def __len__(self) -> int:
        return len(self.time)

    def keep(self, rows: Flags | Rows) -> "Sample":
        """Return the sample of the rows that a mask or some positions choose."""
        start = None if self.start is None else self.start[rows]
        outcome = self.time[rows], self.event[rows], start, self.unknown[rows]
        cause = None if self.cause is None else self.cause[rows]
        seen_free = self.seen_free[rows] if self.seen_free is not None and self.in_interval[rows].any() else None
        return Sample(self.table.keep(rows), self.outcome, self.right, *outcome, self.causes, cause, seen_free)

    def cause_number(self, value: object) -> int:
        """Return the status of the cause with this label, which may be None if there is only one cause."""
        choices = listing(map(repr, self.causes), 12)
        if value is None:
            if len(self.causes) > 1:
                raise DataError(f"{self.outcome.event} has the causes {choices}. Choose one with {spelt('cause')}.")
            return 1
        if not self.outcome.competing:
            raise DataError(
                f"{spelt('cause')} is {value!r}, but Surv() has one kind of event. Write Competing(time, cause, "
                "censored=0), or leave it out."
            )
        if (place := place_of(value, self.causes)) is None:
            others = f"The causes are {choices}." if self.causes else "No cause does."
            code = "" if place_of(value, self.outcome.censored) is None else ", where that code means censored"
            raise DataError(f"The cause {value!r} does not occur in {self.outcome.event}{code}. {others}")
        return place + 1

    def of_cause(self, number: int) -> "Sample":
        """Return the sample with this cause as the event, and every other exit censored, unknown causes too."""
        if not self.outcome.competing:
            return self
        if not self.causes:
            self.require_events()
        name = quote(self.outcome.event) if self.outcome.event in self.table else f"({self.outcome.event})"
        outcome = Outcome(self.outcome.time, f"{name} == {self.causes[number - 1]!r}", self.outcome.start)
        return replace(self, outcome=outcome, event=self.status == number, causes=(), cause=None)

    def completed(self, rows: Rows, time: Floats, event: Flags) -> tuple[Floats, Flags]:
        """Return the outcomes of several data sets, in which `rows` have these (data sets, rows) times and events."""
        times, events = np.tile(self.time, (len(time), 1)), np.tile(self.event, (len(time), 1))
        times[:, rows], events[:, rows] = time, event
        return times, events

    def require_events(self) -> None:
        """Refuse a sample with no event, to which no model can be fitted."""
        if self.outcome.competing and not (self.status > 0).any():
            raise DataError(f"There are no events of a known cause in {self.outcome.event}. Check its codes.")
        if self.outcome.interval and not self.event.any():
            raise DataError(f"There are no events: the right end, {self.outcome.event}, is missing in every row.")
        if not self.event.any():
            raise DataError(f"There are no events: {self.outcome.event} is false in every row. Check the event's code.")

    def require_logs(self, rows: Flags | None = None) -> None:
        """Refuse an event at time 0, or a time of 0 in any of `rows`."""
        what = "an event at time 0" if rows is None else "a time of 0"
        self.table.refuse(
            (self.event if rows is None else rows) & (self.time == 0),
            f"The column {self.outcome.time} has {what}",
            "Its log time is undefined. Give it the small positive time that it stands for, or use a Cox model.",
        )

    def with_logs(self) -> "Sample":
        """Return the rows whose time has a log. A subject censored at 0 adds nothing to a likelihood."""
        self.require_logs()
        if (zero := self.time == 0).all():
            raise DataError(f"Every value of {self.outcome.time} is 0, whose log is undefined.")
        if zero.any():
            warn(f"Left out, since a subject censored at time 0 has no log time: {self.table.name_rows(zero)}.")
        return self.keep(~zero)

    def require_one_row_each(self, method: str, advice: str = "") -> None:
        """Refuse (start, stop] rows."""
        if self.start is not None and self.outcome.competing:
            raise DataError(f"{method} needs Competing(time, cause), with one row a subject and no late entry.")
        if self.start is not None:
            raise DataError(
                f"{method} needs Surv(time, event), with one row a subject, not Surv(start, stop, event).{advice}"
            )


def _needed(text: str, gaps: Flags, table: Table) -> Flags:
    """Return the rows among `gaps`, which lack one of an expression's columns, in which it has no value.

    As in R, `ifelse(is.na(x), 0, x)` has a value wherever `x` is missing, and so has `TRUE | x`.
    """
    if text in table or not gaps.any():
        return gaps
    nodes = list(ast.walk(parse(text)))
    names = {callee(node)[1] for node in nodes if isinstance(node, ast.Call)}
    if any(map(needs_python, nodes)) or not (names & _MAY_FILL or any(isinstance(node, ast.BoolOp) for node in nodes)):
        return gaps
    with gathering_warnings():
        return gaps & missing_rows(evaluate_term(text, table, Memory()))


def missing_in(rights: Sequence[RightSide], groupings: Sequence[str], table: Table) -> dict[str, Flags]:
    """Return, for each column that these right-hand sides and groupings read, the rows in which they miss it."""
    reads = [(factor.expr, factor_columns(factor, table)) for right in rights for factor in right.factors]
    others = [text for right in rights for text in (*right.strata, *right.offsets, *right.clusters)]
    reads += [(text, columns_read(text, table)) for text in (*others, *groupings)]
    blank = {name: table.column(name).isna().to_numpy() for name in {name for _, names in reads for name in names}}
    missing: dict[str, Flags] = {}
    for text, names in reads:
        if names:
            needed = _needed(text, np.logical_or.reduce([blank[name] for name in names]), table)
            missing |= {name: missing.get(name, False) | (blank[name] & needed) for name in names}
        elif text in groupings:
            grouping_column(text, table)
    return missing


def unless_dropped(missing: str, imputes: bool) -> str | None:
    """Return the ways on from a missing value, for an analysis that refuses one unless `missing` is "drop"."""
    dropping = f"Use {spelt('missing', 'drop')} to leave those subjects out, which can bias the result"
    imputing = f", or {spelt('missing', 'impute')} to keep them by imputing the formula's covariates"
    return None if missing == "drop" else f"{dropping}{imputing if imputes and missing != 'impute' else ''}."


def complete_rows(missing: Mapping[str, Flags], table: Table, refusal: str | None = None, advice: str = "") -> Flags:
    """Return the rows with nothing missing. The others are counted in a warning, or refused with the `refusal`."""
    dropped = np.zeros(len(table), bool)
    for mask in missing.values():
        dropped |= mask
    if dropped.any():
        causes = listing([f"{name} ({mask.sum():,})" for name, mask in missing.items() if mask.any()], 10)
        if dropped.all():
            raise DataError(f"No row is complete: values are missing in {causes}. Fill or remove those columns.")
        count, rows = f"{dropped.sum():,} of {len(table):,} rows", table.name_rows(dropped)
        if refusal is not None:
            raise DataError(f"{count} have missing values in {causes}; see {rows}. {refusal}{advice}")
        warn(f"{count} are dropped for missing values in {causes}; see {rows}.{advice}")
    return ~dropped


def read_sample(
    formula: str,
    data: Frame,
    *,
    also: Sequence[RightSide] = (),
    by: Sequence[str] = (),
    keep_unknown: bool = False,
    honours: Collection[Special] = (),
    competing: bool = False,
    unknown_cause: bool = False,
    refusal: str | None = None,
    keep_empty: bool = False,
    intervals: bool = False,
) -> Sample:
    """Check the outcome, and drop the rows with a missing value in the formula, in `also` or in `by`.

    offset() and cluster() are refused in the formula unless the caller `honours` them. So is Competing(), unless
    it takes `competing` risks, and its `unknown=`, unless it takes an `unknown_cause`. So is Interval(), unless it
    takes `intervals`. With a `refusal`, which says what to do instead, no row is dropped. A row of no length is left
    out, unless the caller will `keep_empty`.
    """
    outcome, right = parse_formula(formula)
    right.refuse_specials(honours)
    _refuse_shapes(outcome, competing, unknown_cause)
    table = Table.of(data)
    if outcome.interval and not intervals:
        others = in_python(" See kaplan_meier(), logrank(), cox(), aft() and analyse(), which do.")
        raise DataError(f"This analysis needs exact times, and does not take Interval().{others}")
    cause, causes, seen_free = None, tuple[object, ...](), None
    if outcome.interval:
        time, event, seen_free = read_interval(outcome, table)
    elif outcome.competing:
        time, (cause, causes, blank) = read_time(outcome.time, table), read_causes(outcome, table)
        event = np.where(blank, np.nan, cause != 0)
    else:
        time, event = read_time(outcome.time, table), read_event(outcome.event, table)
    start = None if outcome.start is None else read_time(outcome.start, table)
    missing, advice = {outcome.time: np.isnan(time)}, ""
    if not keep_unknown and np.isnan(event).any():
        missing[outcome.event] = np.isnan(event)
        where = in_python("presmoothed_regression() and presmoothed_kaplan_meier()", "the command jaxsurv presmooth")
        advice = f" Dropping unknown events biases a result: see {where}."
        if outcome.competing:
            advice = (
                " Dropping a blank cause biases a result. Fill the blanks with a code, and name it in censored= if "
                "those subjects had no event, or in unknown= if they had one of unknown cause."
            )
    if start is not None:
        missing[str(outcome.start)] = np.isnan(start)
    complete = complete_rows(missing | missing_in([right, *also], by, table), table, refusal, advice)
    sample = Sample(table, outcome, right, time, event == 1, start, np.isnan(event), causes, cause, seen_free)
    sample = sample.keep(complete)
    if sample.cause is not None:
        cause, causes = occurring(sample.cause, causes)
        sample = replace(sample, cause=cause, causes=causes)
    read = {name for text in by for name in columns_read(text, table)} | set(right.columns(table))
    refuse_stacked_endpoints(sample.table, read, related=start is not None or bool(right.clusters))
    return sample if sample.start is None else _check_intervals(sample, sample.start, keep_empty)


def _refuse_shapes(outcome: Outcome, competing: bool, unknown_cause: bool) -> None:
    """Refuse competing risks, or events of unknown cause, in an analysis that does not take them."""
    if outcome.competing and not competing:
        others = in_python(" See cumulative_incidence(), gray_test(), fine_gray(), cox() and analyse(), which do.")
        raise DataError(
            f"This analysis does not take Competing().{others} To treat the other causes as censored, "
            "write Surv(time, cause == 1)."
        )
    if outcome.unknown and not unknown_cause:
        raise DataError(
            f"This analysis needs the cause of every event, and cannot take unknown={outcome.unknown[0]!r}."
            f"{in_python(' js.analyse() can.')} Without unknown=, such events count as a cause of their own."
        )


def _check_intervals(sample: Sample, start: Floats, keep_empty: bool) -> Sample:
    """Refuse a row that starts after it stops, and leave out one of no length unless told to `keep_empty`."""
    names = f"{sample.outcome.start} and {sample.outcome.time}"
    first, last = ("entry", "exit") if sample.outcome.competing else ("start", "stop")
    sample.table.refuse(is_later(start, sample.time), f"In {names}, {first} is after {last}", "Correct the interval.")
    empty = ~is_later(sample.time, start)
    sample.table.refuse(
        empty & (sample.event | empty.all()),
        f"In {names}, {first} equals {last}",
        "A row is at risk on (start, stop], so when it holds an event it needs a start before its stop.",
    )
    if keep_empty:
        return sample
    if empty.any():
        warn(f"In {names}, start equals stop in {sample.table.name_rows(empty)}; never at risk, so left out.")
    return sample.keep(~empty)
