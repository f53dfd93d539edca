"""The one way in: from the arguments of `analyse` to an `Analysis`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from jaxsurv.analysis._analysis import Analysis
from jaxsurv.analysis._completed import RUBIN_WITH_CLUSTERS
from jaxsurv.analysis._study import Study
from jaxsurv.arrays import Floats
from jaxsurv.assumptions import Assume, Assumption, Independent, read_assumption
from jaxsurv.core import (
    ENGINES,
    VARIANCES,
    Engine,
    EngineName,
    FrameSubjects,
    Prepared,
    Variance,
    read_event_by,
    read_follow_up,
    read_imputations,
    read_shapes,
)
from jaxsurv.data import (
    Columns,
    Frame,
    PerSubject,
    Sample,
    Table,
    is_later,
    parse_formula,
    parse_right_side,
    per_subject,
    plural,
    read_columns,
    read_sample,
    read_seed,
    split_outside_brackets,
    unless_dropped,
)
from jaxsurv.engines.analytic import AnalyticEngine
from jaxsurv.engines.imputation import (
    MISSING,
    CovariateEngine,
    ImputationEngine,
    Missing,
    incomplete_columns,
    read_gaps,
    stand_ins,
)
from jaxsurv.errors import DataError, gathering_warnings, in_python, keeps_warnings, one_of, spelt, warn
from jaxsurv.numerics import TIE_TOLERANCE, TINY, Ties
from jaxsurv.runtime import pad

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
    event_by: PerSubject | None
    weights: PerSubject | None
    id: str | None
    cluster: tuple[str, ...]
    missing: Missing
    ties: Ties
    within: tuple[str, ...]
    named: Mapping[str, object]


def _without_clusters(formula: str, cluster: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    """Return the formula without any cluster(), and the columns that make the clusters."""
    if not (written := parse_formula(formula)[1].clusters):
        return formula, cluster
    if cluster and cluster != written:
        raise DataError(f"{spelt('cluster')} and the formula's cluster() name different columns. Keep one.")
    outcome, right = split_outside_brackets(formula, "~")
    terms = [term for term in split_outside_brackets(right, "+") if not parse_right_side(term).clusters]
    return f"{outcome}~{'+'.join(terms) or ' 1'}", written


def _warn_of_wide_intervals(sample: Sample) -> None:
    """Visits say little of the hazard's shape if most intervals take in half of the follow-up, as with one look."""
    assert sample.seen_free is not None
    if np.median((sample.time - sample.seen_free)[sample.event]) > np.quantile(sample.time, 0.95) / 2:
        warn(
            "Most intervals take in half of the follow-up, so the result leans on the model's smooth hazard, and may "
            f"look surer than the data are.{in_python(' Compare it with js.cox, whose baseline is free.')}"
        )


def _warn_of_unused_events(subjects: FrameSubjects, known: Floats, ends: Floats) -> None:
    """`known` has the times by which those who left early had the event. One who is not imputed stays censored."""
    dated, imputed = np.isfinite(known), subjects.follow_up.imputed
    if lost := int(np.sum(dated & ~imputed & ~is_later(known, ends))):
        warn(
            f"{spelt('event_by')} shows an event within follow-up for {plural(lost, 'censored subject')} whom "
            f"{spelt('where')} or the assumptions leave out, so it is not counted. Make them dropouts too."
        )
    elif (dated & imputed).any() and is_later(known, ends)[dated & imputed].all():
        warn(
            f"{spelt('event_by')} is after {spelt('end')} for all the dropouts who have one "
            f"({np.sum(dated & imputed):,}), so it changes nothing. Check its unit and origin."
        )


def _read_subjects(given: Given, assumption: Assumption) -> tuple[FrameSubjects, list[str]]:
    """The rows that have all that is read, but for the covariates that are to be imputed; and those covariates."""
    needs, ids = assumption._needs(given.formula, given.data), read_columns("id", given.id)
    if len(ids) > 1:
        raise DataError(f"{spelt('id')} must be one column's name.")
    table, by, data, names = Table.of(needs.data), needs.by + given.within + ids + given.cluster, needs.data, []
    others = [*by, *assumption._references(), *(factor.expr for each in needs.rights for factor in each.factors)]
    imputable = incomplete_columns(parse_formula(needs.formula)[1], others, table)
    if given.missing == "impute" and (names := imputable):
        data = table.frame.assign(**stand_ins(names, table))
    options: dict[str, Any] = {"honours": ["offset"], "competing": True, "unknown_cause": True, "keep_empty": True}
    refusal = unless_dropped(given.missing, bool(imputable))
    sample = read_sample(needs.formula, data, also=needs.rights, by=by, refusal=refusal, intervals=True, **options)
    if names:
        sample = dataclasses.replace(sample, table=table.keep(sample.table.positions))
    sample, rowwise = read_shapes(sample, given.weights, next(iter(ids), None), table, given.cluster)
    names, final = [name for name in names if sample.table.column(name).isna().any()], rowwise.final(sample.time)
    sample, known = (sample, None) if given.event_by is None else read_event_by(given.event_by, sample)
    gaps = bool(names or (sample.status < 0).any() or sample.seen_free is not None)
    follow_up = read_follow_up(sample, given.where, given.end, final, gaps)
    sample.require_events()
    stayed, ends = np.zeros(len(sample), bool), np.full(len(sample), sample.time.max())
    if given.end is not None:
        ends = per_subject("end", given.end, sample.table, follow_up.imputed)
        stayed = final & ~sample.event & ~is_later(ends, sample.time) & (ends != 0)
    if sample.start is not None:
        # Whoever leaves as they enter is at risk for an instant, which holds no observed event, so that they can fail.
        instant = follow_up.imputed & ~is_later(sample.time, sample.start)
        later = np.maximum(sample.time * (1 + 4 * TIE_TOLERANCE), TINY)
        sample = dataclasses.replace(sample, time=np.where(instant, later, sample.time))
    subjects = FrameSubjects(sample, follow_up, rowwise, given.ties, Table.of(given.data).frame, stayed)
    subjects.named = {**given.named, **assumption._references(), **given.named}
    subjects.missing, subjects.planned = given.missing, given.end is not None
    if sample.seen_free is not None:
        _warn_of_wide_intervals(sample)
    if known is not None:
        subjects = subjects.failing_by(pad(known, subjects.cohort.time.size))
        known = np.where(final & ~sample.event & ~stayed & ~assumption._ruled(subjects)[: len(sample)], known, np.nan)
    subjects = assumption._settled(subjects, subjects.cohort.imputed)
    if known is not None:
        _warn_of_unused_events(subjects, known, ends)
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
        ("Interval()", subjects.cohort.seen_free is not None, "It draws each value given the subject's exact time"),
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
    if given.cluster and engine == "imputation" and not (names or subjects.completed_rows.size):
        options["variance"] = "rubin"  # with nothing to draw that is the sandwich, and a bootstrap would only add noise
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

            settings = {name: options[name] for name in ("m", "seed", "chunk_size", "progress")}
            chosen, modelled = read_engine(subjects, assumption, *bayesian, **settings)
        elif engine == "imputation":
            chosen = ImputationEngine(subjects, assumption._for(subjects), **options)
        else:
            settings = {name: options[name] for name in ("variance", "progress")}
            needless = assumption == _INDEPENDENT and not subjects.completed_rows.size
            chosen = AnalyticEngine(subjects, _NO_MODEL if needless else assumption._for(subjects), **settings)
        return Study(subjects, compare(whole), compare, assumption, chosen, build, built, own_modelled=modelled)

    built: dict[object, Study] = {}
    return build(subjects)


_INDEPENDENT = Independent()


@keeps_warnings
def analyse(
    formula: str,
    data: Frame,
    *,
    assume: Assume = _INDEPENDENT,
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    event_by: PerSubject | None = None,
    weights: PerSubject | None = None,
    id: str | None = None,
    cluster: Columns | None = None,
    missing: Missing = "refuse",
    engine: EngineName = "imputation",
    variance: Variance | None = None,
    m: int = 200,
    ties: Ties = "efron",
    seed: int = 0,
    reference: Mapping[str, object] | None = None,
    bootstrap_by: Columns | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
    model: Callable[[], object] | None = None,
    inference: Literal["nuts", "svi"] = "nuts",
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    target_accept: float = 0.85,
) -> Analysis:
    """Join data to an assumption about their dropouts, ready for any question about any estimand.

    The input is checked at once. The models are fitted when the first question needs them, and serve all the others.

    Args:
        formula: The outcome and the model before censoring, such as `"Surv(time, event) ~ arm + age"`. Late entry is
            `Surv(entry, time, event)`, and competing risks are `Competing(time, cause, censored=0)`. With
            `Interval(left, right)`, each event is placed within its interval, and a dropout left at their last visit.
        data: A row for each subject; or with `id`, for each interval.
        assume: One of `js.assumptions`, or a dict from conditions to those. Each dropout then takes the entry that
            selects them, and one whom none selects stays censored.
        where: Which censored subjects are dropouts, to be imputed; by default all.
        end: The end of each subject's planned follow-up, which tells dropouts from those who completed the study. Any
            γ needs it, as does an assumption that departs from independent censoring. If everyone who was censored
            dropped out, give `"max(time)"`. For a horizon, give `where="time < 60", end=60`.
        event_by: A time by which the event is known to have happened, such as a later death; missing where none is
            known. A dropout who has not failed by then fails then, whatever γ. One after `end` bounds nothing.
        weights: Sampling or propensity weights, for the assumption's model and for the estimand. They are taken as
            known, and the errors are a sandwich. Subjects of weight 0 are left out.
        id: The column that names the subject of each (start, stop] row. The last row's values hold after censoring.
        cluster: The column of the units that were randomised or sampled, such as sites. The bootstrap and the
            sandwiches go by those. `cluster()` in the formula means the same.
        missing: A row that lacks a value is refused, or left out with "drop". With "impute", each imputation first
            draws the formula's missing covariates, compatibly with its Cox model.
        engine: "imputation" completes the data m times, each from a fit to a bootstrap sample. "analytic" fits the
            estimand to the expected completed data, and takes its errors by differentiation. It has no use for `m`,
            `seed`, `bootstrap_by` and `chunk_size`. "bayesian" samples a proportional-hazards model with a smooth
            baseline by NUTS, and completes the data under m of its draws. It has no use for `bootstrap_by`.
        variance: "rubin", or "sampling" for the estimate's spread over repeated trials. For that, imputation
            completes each bootstrap sample twice, and analyses it in place of the data. The default is Rubin's, or with
            clusters the sampling variance.
        m: The number of imputations; with the sampling variance, of bootstrap samples.
        ties: "efron" or "breslow", for every Cox model and its baseline hazard.
        seed: The same seed gives the same fits and uniforms, whatever γ, `m` and `chunk_size`.
        reference: The control level of each column, as in `{"arm": "Placebo"}`. By default it is the assumption's
            own `reference`, or else the first level.
        bootstrap_by: Columns within whose levels the bootstrap stays, as it does within `strata()`.
        chunk_size: How many imputations to compute at once. It changes the memory and the speed, not the result.
        progress: Whether long work shows a bar on a terminal or in a notebook.
        model: For the Bayesian engine, a `survival_model` with another baseline or other priors; or a NumPyro model of
            your own, of no arguments, that calls one.
        inference: "nuts", or "svi" for a fast normal approximation to the posterior.
        chains, warmup, draws, target_accept: Of its NUTS; `warmup` and `draws` are for each chain.

    Returns:
        An `Analysis`, whose methods are the questions.

    Example:
        >>> import jaxsurv as js
        >>> from jaxsurv import assumptions, estimands
        >>> assume = {
        ...     "reason == 'withdrew'": assumptions.JumpToReference("arm", reference=0),
        ...     "reason == 'lost'": assumptions.Independent(),
        ... }
        >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), assume=assume, end="end")
        >>> analysis.estimate(estimands.RMST(24, "arm")).terms
        ('arm = 1 minus arm = 0',)
    """
    one_of("engine", engine, ENGINES)
    formula, clusters = _without_clusters(formula, read_columns("cluster", cluster))
    variance = variance or ("sampling" if clusters and engine != "bayesian" else "rubin")
    one_of("variance", variance, VARIANCES)
    if clusters and (engine, variance) == ("imputation", "rubin"):
        warn(RUBIN_WITH_CLUSTERS)
    one_of("missing", missing, MISSING)
    assumption, named, seed = read_assumption(assume), read_references(reference), read_seed(seed)
    given = Given(
        formula,
        data,
        where,
        end,
        event_by,
        weights,
        id,
        clusters,
        missing,
        ties,
        read_columns("bootstrap_by", bootstrap_by),
        named,
    )
    bayesian = None
    if engine == "bayesian":
        from jaxsurv.engines.bayes import Sampler

        if variance == "sampling":
            raise DataError(f"A posterior has no sampling variance. For that, use {spelt('engine', 'analytic')}.")
        bayesian = model, Sampler.read(inference, chains, warmup, draws, target_accept)
    elif model is not None:
        raise DataError("`model` is a NumPyro model, which needs engine='bayesian'.")
    study = read_study(
        given, assumption, engine, bayesian, m=read_imputations(m), seed=seed, variance=variance,
        chunk_size=chunk_size, progress=progress,
    )  # fmt: skip
    return Analysis(title=study.assumed, notes=(study.describe(), *study.shape_notes), _parts=study, _seed=seed)
