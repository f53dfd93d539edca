"""Dropouts fare as their nearest neighbours who were followed longer (Hsu 2006, 2015)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.arrays import Rows
from jaxsurv.assumptions._base import Assumption, Needs
from jaxsurv.assumptions._donors import DonorPool, Donors, tally_donors
from jaxsurv.assumptions._working_models import MOST_COMPARED, RiskScoreGroup, WorkingModels, shared_rooms
from jaxsurv.core import (
    ENTRY,
    UNKNOWN,
    WEIGHTS,
    Cohort,
    Estimated,
    FrameSubjects,
    Model,
    Modelled,
    Prepared,
    Report,
    Subjects,
    Tally,
    modelled_columns,
)
from jaxsurv.data import (
    Auxiliaries,
    Columns,
    Frame,
    PerSubject,
    RightSide,
    Sample,
    parse_formula,
    parse_right_side,
    plural,
    read_switch,
    read_visit_log,
    real_number,
    whole_number,
)
from jaxsurv.errors import DataError, one_of, spelt, warn
from jaxsurv.numerics import (
    METHODS,
    MODELS,
    ROUNDS,
    WIDE_BLOCK,
    Arrays,
    Method,
    Rule,
    WorkingModel,
    score_sample,
    sorted_arrays,
)
from jaxsurv.runtime import on_accelerator

_TITLES = {"kmi": "Kaplan-Meier imputation", "rsi": "Risk-set imputation", "corrected": "Corrected imputation"}
_COUNTS = ("bounded_fits", "scores_without_variance", "thin_donor_sets", "draws_left_censored")


@dataclass(frozen=True, eq=False)
class RiskScore(Assumption):
    """After censoring, the curve of those who were followed longer and resemble the dropout on two risk scores.

    One score is from the formula, a working model for the event, and one from a working model for censoring. The
    estimate is consistent if either is right (Hsu, Taylor and Hu 2015). γ raises the donors' curve to the power exp γ,
    which asks what follows if both models miss something. With competing risks the first score is for an event of any
    cause, a dropout takes their donor's cause, and γ acts on each cause's part of the curve.

    Args:
        by: Fit and impute within each level of these columns, such as the arm, as within `strata()` and within the
            groups that a question compares.
        censoring: The right-hand side of the working model for censoring; by default the formula's own.
        model: "cox" or "buckley_james".
        method: "kmi" draws from the donors' Kaplan-Meier curve. "rsi" copies one donor, and takes no γ. "corrected" is
            KMI with each donor's time shifted for their difference from the recipient, drawn again while it ends
            censored.
        neighbors: How many donors to take. All who tie at the last distance are kept.
        censoring_weight: The share of the squared distance that the censoring score has.
        bootstrap: Whether models and donors come from a bootstrap sample. Without it intervals are too narrow.
        visits: A long table of measurements. Both models are then refitted at each censoring time, for each γ.
        id: The column that joins `visits` to the data.
        visit_time: The column of `visits` with the time from which each row holds.
        administrative: Censored subjects who do not count as events of the censoring model. Those censored at `end`
            never do.

    Example:
        >>> import jaxsurv as js
        >>> js.assumptions.RiskScore(by="arm").describe()
        'Kaplan-Meier imputation from 10 neighbours on Cox risk scores, within arm'
    """

    by: Columns | None = None
    censoring: str | None = None
    model: WorkingModel = "cox"
    method: Method = "kmi"
    neighbors: int = 10
    censoring_weight: float = 0.2
    bootstrap: bool = True
    visits: pd.DataFrame | None = field(default=None, repr=False)
    id: str | None = None
    visit_time: str | None = None
    administrative: PerSubject | None = None

    _baseline = "of their nearest neighbours who stayed"
    _ignorable = _fits_formula = True
    _cannot_take: ClassVar = {
        ENTRY: "Its donors must all be at risk when the dropout leaves, and a few late entrants make no curve.",
        WEIGHTS: "Its donors are a fixed number of subjects who count alike.",
        UNKNOWN: "A dropout takes their donor's cause, and such a donor has none to give.",
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("method", self.method, METHODS)
        one_of("model", self.model, MODELS)
        whole_number("neighbors", self.neighbors, 1, 2**31 - 2)
        real_number("censoring_weight", self.censoring_weight, 0, 1, closed=True)
        read_switch("bootstrap", self.bootstrap)

    def describe(self) -> str:
        return (
            f"{_TITLES[self.method]} from {plural(self.neighbors, 'neighbour')} on "
            f"{self.model.title().replace('_', '-')} risk scores{self._within}"
            f"{'' if self.bootstrap else ', without the bootstrap'}"
        )

    def _rights(self, failure: RightSide) -> tuple[RightSide, RightSide]:
        return failure, failure if self.censoring is None else parse_right_side(self.censoring, spelt("censoring"))

    def _needs(self, formula: str, data: Frame) -> Needs:
        rights = self._rights(parse_formula(formula)[1])
        log = read_visit_log(data, self.visits, self.id, self.visit_time, rights)
        return Needs(formula, data if log is None else log.baseline(), rights[1:], self._by)

    def _modelled(self, sample: Sample) -> Modelled:
        rights = self._rights(sample.right)
        return modelled_columns(rights, [*self._by, *rights[0].strata, *rights[1].strata], sample.table)

    def _apart(self, subjects: Subjects) -> tuple[str, ...]:
        return tuple(name for name in subjects.compared if name not in (*self._by, *subjects.strata))

    @staticmethod
    def fit(cohort: Cohort) -> Estimated:
        """Fit both working models, and score everyone. A fit that was cut short is no start for another."""
        pool: DonorPool = cohort.design
        counts, starts = pool.sorted(cohort.weight), cohort.replicate.start
        scored = score_sample(pool.arrays, starts, counts, pool.censoring_weight, pool.rule)
        return Estimated([jnp.where(fit.settled, fit.coefficients, 0.0) for fit in scored.fits], scored)

    @staticmethod
    def hazard_after_censoring(fitted: Estimated, cohort: Cohort) -> Donors:
        """Return the donors of this sample."""
        return Donors(cohort.design, fitted.derived)

    def _model(
        self,
        subjects: Subjects,
        arrays: Arrays,
        within: Sequence[str],
        order: Array | None = None,
        indexed: bool = False,
    ) -> Model:
        """Return the model of one group."""
        rule, corrected = Rule(self.method, self.model, int(self.neighbors)), self.method == "corrected"
        no_curve = "Risk-set imputation copies a donor, and has no curve for γ to act on. Use method='kmi'."
        return Model(
            subjects=subjects,
            fit=self.fit,
            hazard=self.hazard_after_censoring,
            design=DonorPool(arrays, np.float64(self.censoring_weight), order, rule, indexed),
            start=[np.zeros(matrix.shape[1]) for matrix in arrays.covariates],
            parameters="bootstrap" if self.bootstrap else "observed",
            pools=within,
            rounds=ROUNDS if corrected else 1,
            width=24 + (2 * min(WIDE_BLOCK, subjects.cohort.time.size) if on_accelerator() else 0),
            on_host=indexed,
            costly=True,
            new_times=Model.new_times if corrected else 0,
            unshiftable=no_curve if self.method == "rsi" else None,
            draws_only="risk scores, whose donors change by jumps",
            tally=partial(tally_donors, subjects.cohort, rule.neighbors),
        )

    def lay_out(self, subjects: Subjects) -> Prepared:
        """The kernels want the rows in order of time: a frame is sorted on the host, and a simulation under `jit`."""
        return self._on_host(subjects) if isinstance(subjects, FrameSubjects) else self._under_trace(subjects)

    def _under_trace(self, subjects: Subjects) -> Prepared:
        if self.visits is not None:
            raise DataError("In a simulation, visits go through methods.RiskScore.")
        cohort, models = subjects.cohort, []
        dropout = ~cohort.event & ~subjects.stayed
        if self.administrative is not None:
            dropout &= ~subjects.flags("administrative", self.administrative, dropout)
        within = list(dict.fromkeys([*self._by, *self._apart(subjects), *subjects.strata]))
        groups, both = subjects.groups(within), (subjects.terms(), subjects.terms(self.censoring))
        matrices = [terms.matrix[:, None, np.array(subjects.estimable(terms, groups, 0), int)] for terms in both]
        for part in subjects.within(within):
            end = subjects.xp.where(part.subjects.cohort.imputed, cohort.end, 0.0)
            arrays, order = sorted_arrays(matrices, None, (cohort.time, cohort.status, end), dropout)
            models.append(self._model(part.subjects, arrays, within, order=order))
        return Prepared(models)

    def _on_host(self, subjects: FrameSubjects) -> Prepared:
        sample, rights = subjects.sample, self._rights(subjects.sample.right)
        log = read_visit_log(subjects.given, self.visits, self.id, self.visit_time, rights)
        auxiliaries = Auxiliaries.of(sample, rights, self._by + self._apart(subjects), log)
        if self.method == "corrected" or self.model == "buckley_james":
            sample.require_logs()
        dropout, groups = auxiliaries.dropouts(self.administrative) & ~subjects.stayed, auxiliaries.groups
        parts, models = [RiskScoreGroup(auxiliaries, rows, dropout) for rows in groups.members()], []
        within = (*self._by, *self._apart(subjects), *rights[0].strata, *rights[1].strata)
        recipients: list[Rows] = []
        for group, (part, room) in enumerate(zip(parts, shared_rooms(parts), strict=True)):
            members = subjects.keep(part.rows)
            if not members.cohort.imputed.any():
                continue
            if not part.events[0].any():
                warn(f"There are no events in {groups.name(group)}: its failure score is 0, and nobody in it can fail.")
            recipients.append(part.rows[members.follow_up.imputed])
            arrays = part.arrays(np.where(members.follow_up.imputed, members.follow_up.end, 0.0), room)
            models.append(self._model(members, arrays, within, indexed=log is None and len(members) > MOST_COMPARED))
        working = WorkingModels(groups, parts, self.model)

        def report(tallies: Sequence[Tally] | None, m: int) -> Report:
            entries = {**auxiliaries.visits.counts, "working_models": working.coefficients, "scores": working.agreement}
            if tallies is None:
                return Report(entries)
            donors = _donor_table(sample, recipients, tallies, m)
            counts = {name: sum(int(tally[name]) for tally in tallies) for name in _COUNTS}
            counts["draws_without_donors"] = sum(int(tally["lacking"].sum()) for tally in tallies)
            stranded = int((donors["share_without_donors"] == 1).sum())
            note = f"Nobody was followed longer than {plural(stranded, 'subject')}, left as censored."
            return Report(counts | entries | {"donors": donors}, (note,) if stranded else ())

        return Prepared(models, report, working.plot)


def _donor_table(sample: Sample, recipients: Sequence[Rows], tallies: Sequence[Tally], m: int) -> pd.DataFrame:
    """A row for each imputed subject, in the order given."""
    rows = np.concatenate([np.zeros(0, np.intp), *recipients])
    order = np.argsort(rows)
    donors, radius, lacking = (
        np.concatenate([np.zeros(0), *(tally[name] for tally in tallies)])[order]
        for name in ("donors", "radius", "lacking")
    )
    columns = {
        "time": sample.time[rows[order]],
        "donors": donors / m,
        "distance": radius / np.where(lacking == m, np.nan, m - lacking),
        "share_without_donors": lacking / m,
    }
    return pd.DataFrame(columns, index=sample.table.frame.index[rows[order]])
