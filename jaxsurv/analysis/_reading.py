"""From the arguments of `analyse` to a `Study`."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxsurv.analysis._study import Study
from jaxsurv.assumptions import Assumption, BySubject
from jaxsurv.core import Engine, EngineName, FrameSubjects, Prepared, read_follow_up, read_shapes
from jaxsurv.data import (
    Frame,
    PerSubject,
    Table,
    is_later,
    parse_formula,
    per_subject,
    read_columns,
    read_sample,
    unless_dropped,
)
from jaxsurv.engines.analytic import AnalyticEngine
from jaxsurv.engines.imputation import (
    CovariateEngine,
    ImputationEngine,
    Missing,
    incomplete_columns,
    read_gaps,
    stand_ins,
)
from jaxsurv.errors import DataError, gathering_warnings, spelt
from jaxsurv.numerics import TIE_TOLERANCE, TINY, Ties

if TYPE_CHECKING:
    from jaxsurv.engines.bayes import OwnModel, Sampler, Settings

_NO_MODEL = Prepared([])


def read_references(reference: object) -> dict[str, object]:
    """The user's choice of each column's control level."""
    if reference is not None and not (
        isinstance(reference, Mapping) and all(isinstance(key, str) for key in reference)
    ):
        raise DataError(f"`reference` is {reference!r}. Give a column and its level, as in {{'arm': 'Placebo'}}.")
    return dict(reference or {})


class Given(NamedTuple):
    """What `analyse` is told of the data."""

    formula: str
    data: Frame
    where: PerSubject | None
    end: PerSubject | None
    weights: PerSubject | None
    id: str | None
    missing: Missing
    ties: Ties
    within: tuple[str, ...]
    named: Mapping[str, object]


def _read_subjects(given: Given, assumption: Assumption) -> tuple[FrameSubjects, list[str]]:
    """The rows that have all that is read, but for the covariates that are to be imputed; and those covariates."""
    needs, ids = assumption._needs(given.formula, given.data), read_columns("id", given.id)
    if len(ids) > 1:
        raise DataError(f"{spelt('id')} must be one column's name.")
    table, by, data, names = Table.of(needs.data), needs.by + given.within + ids, needs.data, []
    others = [*by, *assumption._references(), *(factor.expr for each in needs.rights for factor in each.factors)]
    imputable = incomplete_columns(parse_formula(needs.formula)[1], others, table)
    if given.missing == "impute" and (names := imputable):
        data = table.frame.assign(**stand_ins(names, table))
    options: dict[str, Any] = {"honours": ["offset"], "competing": True, "unknown_cause": True, "keep_empty": True}
    refusal = unless_dropped(given.missing, bool(imputable))
    sample = read_sample(needs.formula, data, also=needs.rights, by=by, refusal=refusal, **options)
    if names:
        sample = dataclasses.replace(sample, table=table.keep(sample.table.positions))
    sample, rowwise = read_shapes(sample, given.weights, next(iter(ids), None), table)
    names, final = [name for name in names if sample.table.column(name).isna().any()], rowwise.final(sample.time)
    follow_up = read_follow_up(sample, given.where, given.end, final, bool(names or (sample.status < 0).any()))
    sample.require_events()
    stayed = np.zeros(len(sample), bool)
    if given.end is not None:
        ends = per_subject("end", given.end, sample.table, follow_up.imputed)
        stayed = final & ~sample.event & ~is_later(ends, sample.time) & (ends != 0)
    if sample.start is not None:
        # Whoever leaves as they enter is at risk for an instant, which holds no observed event, so that they can fail.
        instant = follow_up.imputed & ~is_later(sample.time, sample.start)
        later = np.maximum(sample.time * (1 + 4 * TIE_TOLERANCE), TINY)
        sample = dataclasses.replace(sample, time=np.where(instant, later, sample.time))
    subjects = FrameSubjects(sample, follow_up, rowwise, given.ties, Table.of(given.data).frame, stayed)
    subjects.named = tuple({**given.named, **assumption._references()})
    subjects.missing, subjects.planned = given.missing, given.end is not None
    subjects = assumption.selected(subjects) if isinstance(assumption, BySubject) else subjects
    if not assumption._ignorable:
        subjects.require_end()
    return subjects, names


def _refuse_with_gaps(subjects: FrameSubjects, engine: EngineName, variance: str) -> None:
    imputing = spelt("missing", "impute")
    if engine != "imputation":
        name = "Bayesian" if engine == "bayesian" else engine
        raise DataError(f"The {name} engine cannot take {imputing}. Use {spelt('engine', 'imputation')}.")
    if variance == "sampling":
        raise DataError(f"{imputing} has only Rubin's variance. Use {spelt('variance', 'rubin')}.")
    for shape, present, reason in (
        ("several rows a subject", subjects.cohort.subject is not None, "It has no model of a covariate's course"),
        ("events of unknown cause", subjects.unknown_causes, "It draws each value given the subject's cause"),
    ):
        if present:
            raise DataError(
                f"{imputing} cannot take {shape}. {reason}. Leave the incomplete covariates out of the formula, or use "
                f"{spelt('missing', 'drop')}, which keeps only the rows that have them all."
            )


def read_study(
    given: Given,
    assumption: Assumption,
    engine: EngineName,
    bayesian: "tuple[OwnModel | Settings | None, Sampler] | None" = None,
    **options: Any,
) -> Study:
    """The `options` are the imputation engine's, and `bayesian` has what the Bayesian one needs besides."""
    subjects, names = _read_subjects(given, assumption)
    implied = {name: level for name, level in assumption._references().items() if name not in given.named}

    def compare(subjects: FrameSubjects) -> FrameSubjects:
        return subjects.with_references(implied, implied=True).with_references(given.named)

    options |= {"within": given.within}
    if names:
        _refuse_with_gaps(subjects, engine, options["variance"])

    def filled(subjects: FrameSubjects) -> FrameSubjects:
        return subjects.with_columns(stand_ins(names, subjects.sample.table)) if names else subjects

    def build(subjects: FrameSubjects) -> Study:
        whole, modelled = filled(subjects), None
        chosen: Engine
        if names:
            whole.design()
            with gathering_warnings():  # they would be about the values that are tried
                gaps = read_gaps(names, subjects, whole)
            prepare = assumption._for if subjects.cohort.imputed.any() else lambda _: _NO_MODEL
            chosen = CovariateEngine(whole, gaps, prepare, **options)
        elif bayesian is not None:
            from jaxsurv.engines.bayes import read_engine

            own = {name: options[name] for name in ("m", "seed", "chunk_size", "progress")}
            chosen, modelled = read_engine(subjects, assumption, *bayesian, **own)
        elif engine == "imputation":
            chosen = ImputationEngine(subjects, assumption._for(subjects), **options)
        else:
            own = {name: options[name] for name in ("variance", "progress")}
            chosen = AnalyticEngine(subjects, assumption._for(subjects), **own)
        return Study(subjects, compare(whole), compare, assumption, chosen, build, built, own_modelled=modelled)

    built: dict[object, Study] = {}
    return build(subjects)
