"""Imputing missing covariates: the values that each may take, a chain for each imputation, and their engine."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.arrays import Codes, Flags, Floats, Rows, Tree
from jaxsurv.core import Estimator, FrameSubjects, Prepared, Report, Shift, Tally, is_weighted
from jaxsurv.data import RightSide, Table, as_value, columns_read, factor_columns, listing, missing_in, plural, quote
from jaxsurv.engines.imputation._engine import ChunkResult, ImputationEngine, Question
from jaxsurv.engines.imputation._resampler import Resampler
from jaxsurv.errors import ConvergenceError, DataError, gathering_warnings, warn
from jaxsurv.estimators.standard import Outcomes, member_bytes
from jaxsurv.numerics import Chained, Incomplete, Link, Ties, first_link, next_link, replicate_key
from jaxsurv.runtime import (
    Chunk,
    choose_chunk_size,
    compiled,
    float64,
    join,
    map_chunks,
    on_device,
    pad,
    require_memory,
    to_host,
    unchanging,
)

Missing = Literal["refuse", "drop", "impute"]
MISSING = ("refuse", "drop", "impute")
_SUPPORT, _FEW_VALUES, _MOST_LEVELS = 96, 6, 30
_BEYOND = 2.0
"""So many standard deviations past the observed values, a continuous support ends."""


def incomplete_columns(right: RightSide, others: Sequence[str], table: Table) -> list[str]:
    """Return the columns of the terms that have gaps, unless strata, an offset or `others` read them too."""
    fixed = {name for text in (*right.strata, *right.offsets, *others) for name in columns_read(text, table)}
    incomplete = [name for name, gaps in missing_in([right], (), table).items() if gaps.any() and name not in fixed]
    for name in incomplete:
        _require_values(name, table.column(name))
    return incomplete


def _require_values(name: str, column: pd.Series) -> None:
    if column.isna().all():
        raise DataError(f"{name} is missing in every row, so it cannot be imputed. Remove it from the formula.")


def stand_ins(names: Sequence[str], table: Table) -> dict[str, object]:
    """Each column with observed values in its gaps, so that the formula can be read."""
    filled: dict[str, object] = {}
    for name in names:
        column = table.column(name)
        _require_values(name, column)
        gaps, places = column.isna().to_numpy(), np.arange(len(column))
        places[gaps] = np.resize(places[~gaps], gaps.sum())
        filled[name] = column.array[places]
    return filled


class Gap(NamedTuple):
    """One incomplete column."""

    name: str
    column: pd.Series
    values: pd.api.extensions.ExtensionArray
    """Its support, in the column's own units."""
    method: str
    arrays: Incomplete
    observed: Codes
    """The place in the support of each known value."""

    def filled(self, chosen: Codes) -> pd.api.extensions.ExtensionArray:
        """The column, with these places of the support in its gaps."""
        column = self.column.array.astype(self.values.dtype, copy=True)
        column[self.arrays.rows] = self.values[chosen]
        return column


def _scale(name: str, readings: Sequence[str]) -> tuple[bool, bool]:
    """Whether the formula reads only its log; and whether values beyond those observed are surely valid."""
    spelling = "|".join(map(re.escape, {name, quote(name)}))
    logged = all(re.fullmatch(rf"(np\.)?log(2|10)?\(({spelling})\)", text) for text in readings)
    return logged, logged or all(
        re.fullmatch(rf"{spelling}|I\(({spelling}) ?(\^|\*\*) ?\d\)", text) for text in readings
    )


def _support(
    name: str, column: pd.Series, readings: Sequence[str], is_factor: bool
) -> tuple[pd.api.extensions.ExtensionArray, Floats | None, Floats | Codes, str]:
    """Its values, and those and each row's on the scale of its model; and that model's name."""
    codes, levels = pd.factorize(column)
    if as_value(column).kind == "date" or pd.api.types.is_timedelta64_dtype(column):
        raise DataError(f"{name} holds dates or durations, and has gaps. Make it a number before it is imputed.")
    if len(levels) < 2:
        raise DataError(f"{name} has one value wherever it is known, so it cannot be imputed. Remove it.")
    if is_factor or not pd.api.types.is_numeric_dtype(column) or len(levels) <= _FEW_VALUES:
        if len(levels) > _MOST_LEVELS:
            raise DataError(f"{name} has {len(levels):,} levels, and at most {_MOST_LEVELS} are imputed. Merge some.")
        first = np.unique(codes, return_index=True)[1][1:]
        method = "logistic" if len(levels) == 2 else "multinomial logistic"
        return column.array[first], None, np.maximum(codes, 0).astype(np.int32), method
    (logged, free), values = _scale(name, readings), column.to_numpy(float, na_value=np.nan)
    scaled = np.log(values) if logged else values
    centre, spread = np.nanmean(scaled), np.nanstd(scaled)
    grid = np.linspace(
        np.nanmin(scaled) - free * _BEYOND * spread, np.nanmax(scaled) + free * _BEYOND * spread, _SUPPORT
    )
    method = ("normal, for its log" if logged else "normal") + ("" if free else ", within its observed range")
    support = pd.Series(np.exp(grid) if logged else grid).array
    return support, (grid - centre) / spread, np.nan_to_num((scaled - centre) / spread), method


def _read_gap(name: str, column: pd.Series, filled: FrameSubjects) -> Gap:
    table, right, design = filled.sample.table, filled.sample.right, filled.design()
    readings = [factor.expr for factor in right.factors if name in factor_columns(factor, table)]
    is_factor = any(re.match(r"(C|factor|as\.factor|relevel)\(", text) for text in readings)
    values, support, known, method = _support(name, column, readings, is_factor)
    terms = [term for term, columns in right.term_columns(table).items() if name in columns]
    places = np.array([place for term in terms for place in design.covariates.terms.get(term, ())], np.int32)
    rows, size = np.flatnonzero(column.isna()), len(values)
    require_memory(40 * rows.size * size * (len(design.terms) + 4), f"Imputing {name}", "Use fewer rows or terms.")
    read = Table(table.frame[right.columns(table)], table.positions, table.given_index).keep(np.repeat(rows, size))
    tried = dataclasses.replace(read, frame=read.frame.assign(**{name: values[np.tile(np.arange(size), rows.size)]}))
    encoded = ((design.covariates.encode(tried) - design.centre) / design.scale).reshape(rows.size, size, -1)
    changes = (encoded - np.asarray(design.matrix)[rows, None])[..., places]
    others, seen = np.setdiff1d(np.arange(len(design.terms)), places), known[column.notna().to_numpy()]
    observed = seen if support is None else np.searchsorted(support, seen).clip(0, size - 1)
    arrays = Incomplete(rows, places, others, changes, pad(known, len(design.matrix)), support)  # type: ignore[arg-type]
    return Gap(name, column, values, method, arrays, observed.astype(np.int32))


def read_gaps(names: Sequence[str], subjects: FrameSubjects, filled: FrameSubjects) -> list[Gap]:
    """`filled` are the same subjects with their `stand_ins`."""
    table = subjects.sample.table
    blank: Mapping[str, Flags] = {name: table.column(name).isna().to_numpy() for name in names}
    for term, columns in subjects.sample.right.term_columns(table).items():
        table.refuse(
            np.sum([np.zeros(len(table)), *(blank[name] for name in columns if name in blank)], axis=0) > 1,
            f"The term {term} lacks more than one of its columns",
            "Only one column of a term can be imputed for a subject. Leave those rows out, or remove the term.",
        )
    return [_read_gap(name, table.column(name), filled) for name in names]


def patterns(gaps: Sequence[Gap]) -> pd.DataFrame:
    """A row for each pattern, the commonest first: which columns are missing, and in how many `subjects`."""
    blank = pd.DataFrame({gap.name: gap.column.isna().to_numpy() for gap in gaps})
    return blank.value_counts().rename("subjects" if "subjects" not in blank else "count").reset_index()


SWEEPS, MOST_SWEEPS = 20, 160
_FEWEST_CHAINS = 16
"""With fewer imputations, more chains are run, so that a drift can be seen."""
_STREAM = 0x636F76


class Chains(NamedTuple):
    """The values at which the chains ended."""

    chosen: Sequence[Codes]
    """For each variable, (chains, gaps) places in its support."""
    sweeps: int
    unsettled: list[str]
    """What still drifts, or still remembers its past."""


@compiled("ties")
def _advance(
    data: Chained, observed: Sequence[Array], link: Link, seed: Array, members: Array, done: Array, ties: Ties
) -> tuple[Link, Array]:
    """The links after more sweeps, and after each sweep the coefficients and each variable's mean place."""

    def one(link: Link, member: Array) -> tuple[Link, Array]:
        key = jax.random.fold_in(replicate_key(seed, member, 0 * member), _STREAM)
        link = jax.tree.map(partial(jnp.where, done == 0), first_link(key, data, observed), link)

        def sweep(link: Link, number: Array) -> tuple[Link, Array]:
            link = next_link(jax.random.fold_in(key, number), data, link, ties)
            return link, jnp.concatenate([link.betas.ravel(), jnp.stack([places.mean() for places in link.chosen])])

        return jax.lax.scan(sweep, link, done + 1 + jnp.arange(SWEEPS))

    return jax.vmap(one)(link, members)


def _unsettled(trace: Floats) -> Sequence[int]:
    """Of (chains, sweeps, quantities): those that move between the second quarter and the last, or mix too slowly."""
    chains, sweeps = trace.shape[:2]
    change = trace[:, 3 * sweeps // 4 :].mean(axis=1) - trace[:, sweeps // 4 : sweeps // 2].mean(axis=1)
    middle, last = (values - values.mean(axis=0) for values in (trace[:, sweeps // 2], trace[:, -1]))
    drift = np.abs(change.mean(axis=0)) > np.maximum(4 * change.std(axis=0) / np.sqrt(chains), 0.1 * last.std(axis=0))
    memory = (middle * last).mean(axis=0) > (0.2 + 2.5 / np.sqrt(chains)) * middle.std(axis=0) * last.std(axis=0)
    return np.flatnonzero((drift | memory) & (last.std(axis=0) > 1e-9)).tolist()


def _shared(filled: FrameSubjects, gaps: Sequence[Gap]) -> Chained:
    cohort, terms = filled.cohort, filled.terms()
    fixed = [1.0 * (terms.strata.codes[:, None] == np.arange(terms.strata.count))]
    if cohort.entry is not None and np.ptp(cohort.entry[: len(filled)]) > 0:
        fixed.append((cohort.entry - cohort.entry[: len(filled)].mean()) / cohort.entry[: len(filled)].std())
    events, risk = cohort.status == np.arange(1, cohort.causes + 1)[:, None], filled.grid(cohort, terms.strata).risk
    weights = cohort.weighting.weighed(cohort.weight)
    weights = weights * weights.sum() / (weights @ weights) if is_weighted(cohort) else None
    parts: Tree = terms.matrix, terms.offset, risk, events, cohort.weight, weights, np.column_stack(fixed)
    return on_device(Chained._make([*parts, [gap.arrays for gap in gaps]]))


def run_chains(filled: FrameSubjects, gaps: Sequence[Gap], m: int, seed: int, label: str | None) -> Chains:
    """The sweeps are doubled until nothing is unsettled, or there are `MOST_SWEEPS`."""
    data, total, traces = _shared(filled, gaps), max(m, _FEWEST_CHAINS), list[Floats]()
    observed: Tree = [gap.observed for gap in gaps]
    names = [*filled.terms().names] * filled.cohort.causes + [gap.name for gap in gaps]
    tables = sum(gap.arrays.changes.nbytes for gap in gaps)
    size = min(choose_chunk_size(member_bytes(len(filled), len(names)) + 2 * tables, total), _FEWEST_CHAINS)
    with float64():
        shapes = jax.eval_shape(lambda: first_link(jax.random.key(0), data, observed))
    links = jax.tree.map(lambda leaf: np.zeros((total, *leaf.shape), leaf.dtype), shapes)

    def task(chunk: Chunk) -> tuple[Link, Floats]:
        links_of_chunk, done = jax.tree.map(lambda leaf: leaf[chunk.members], links), np.int64(SWEEPS * len(traces))
        return to_host(
            _advance(data, observed, links_of_chunk, np.int64(seed), chunk.members, done, ties=filled.ties), chunk.size
        )

    while True:
        for _ in range(max(len(traces), 1)):
            links, trace = join(map_chunks(task, total, size, label))
            traces.append(trace)
        if links.failed.any():
            raise ConvergenceError(
                f"In {links.failed.sum():,} of {total:,} chains for the missing covariates, the Cox model could not be "
                "fitted: some imputed level had no event. Merge rare levels, or remove the term."
            )
        unsettled = [names[place] for place in _unsettled(np.concatenate(traces, axis=1))]
        if not unsettled or SWEEPS * len(traces) >= MOST_SWEEPS:
            return Chains(links.chosen, SWEEPS * len(traces), list(dict.fromkeys(unsettled)))


class CovariateEngine(ImputationEngine):
    """Each imputation has an engine of its own, for its own covariates. `filled` has stand-ins in the gaps."""

    def __init__(
        self, filled: FrameSubjects, gaps: Sequence[Gap], prepare: Callable[[FrameSubjects], Prepared], **options: Any
    ) -> None:
        self._options: dict[str, Any] = options | {"chunk_size": 1}
        super().__init__(filled, prepare(filled), **self._options)
        self.gaps, self._prepare = gaps, prepare
        self._estimators: tuple[Estimator | None, list[Estimator]] = None, []
        needed = 8 * self.m * len(filled) * (6 * len(filled.terms().names) + 30)
        require_memory(needed, f"Imputing the covariates {self.m:,} times", "Lower `m`.")

    @cached_property
    def _chains(self) -> Chains:
        self._resampler.begin(1)
        return run_chains(self.subjects, self.gaps, self.m, self._options["seed"], self._label)

    def covariates(self) -> Callable[[int], dict[str, object]]:
        """Return the function from an imputation's number to the incomplete columns, as it fills them."""
        chosen = list(zip(self.gaps, self._chains.chosen, strict=True))
        return lambda j: {gap.name: gap.filled(places[j]) for gap, places in chosen}

    @cached_property
    def _engines(self) -> list[ImputationEngine]:
        every = [self.subjects.with_columns(self.covariates()(j)) for j in range(self.m)]
        with unchanging(), gathering_warnings():  # the stand-ins have given these already
            return [ImputationEngine(subjects, self._prepare(subjects), **self._options) for subjects in every]

    def _task(self, question: Question) -> Callable[[Chunk], ChunkResult]:
        asked, estimators = self._estimators
        if asked is not question.estimator:
            engines = self._engines
            with unchanging(), gathering_warnings():
                estimators = [question.estimator.again(engine.subjects) for engine in engines]
            self._estimators = question.estimator, estimators
        return lambda chunk: self._engines[chunk.members[0]]._task(
            question._replace(estimator=estimators[chunk.members[0]])
        )(chunk)

    def _begin(self) -> None:
        for engine in self._engines:
            engine._begin()

    def _outcomes(
        self, chunk: Chunk, shift: Shift, scenario: Floats, rows: Rows, keep: bool = True
    ) -> tuple[Outcomes, list[Tally]]:
        return self._engines[chunk.members[0]]._outcomes(chunk, shift, scenario, rows, keep)

    def _resamplers(self) -> list[Resampler]:
        return [engine._resampler for engine in self._engines]

    def effects(self, cause: int | None) -> pd.DataFrame | None:
        every = [table for engine in self._engines if (table := engine.effects(cause)) is not None]
        if not every:
            return None
        return every[0].assign(log_hazard_ratio=np.mean([table["log_hazard_ratio"] for table in every], axis=0))

    def report(self, tallies: Sequence[Tally] | None) -> Report:
        (entries, notes), chains, table = super().report(tallies), self._chains, patterns(self.gaps)
        methods = listing([f"{gap.name} ({gap.arrays.rows.size:,}; {gap.method})" for gap in self.gaps], 12)
        incomplete = int(table.iloc[:, -1] @ table.iloc[:, :-1].any(axis=1))
        state = f"had not settled after {chains.sweeps}" if chains.unsettled else f"settled within {chains.sweeps}"
        note = (
            f"Covariates are imputed for {plural(incomplete, 'subject')}, as missing at random and compatibly with the "
            f"Cox model: {methods}. The chains {state} sweeps."
        )
        if chains.unsettled:
            warn(
                f"The chains for the missing covariates {state} sweeps, in {listing(chains.unsettled)}: the data say "
                "too little about them, and the result may be biased. Remove a covariate that is mostly missing."
            )
        counts = {"missing_patterns": table, "chain_sweeps": chains.sweeps, "chains_settled": not chains.unsettled}
        return Report({**entries, **counts}, (note, *notes))
