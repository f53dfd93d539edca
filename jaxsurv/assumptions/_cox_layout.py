"""The rows to which a Cox model is fitted, who shares a baseline, and where each dropout stands after censoring."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Codes
from jaxsurv.assumptions._tail import Tail
from jaxsurv.core import Cohort, Grouping, Model, Subjects, Terms, is_weighted, last_rows
from jaxsurv.data import MOST_TERMS, Level, estimable, listing
from jaxsurv.errors import DataError, in_python, spelt
from jaxsurv.numerics import group_maxima, group_sums
from jaxsurv.runtime import concrete, on_device

FEWEST_EVENTS = 20
"""A stratum keeps a baseline of its own only if it has so many events in every group."""
_CONSTANT = 1e-10
"""A standardised column that varies by less within the baselines is constant there."""


class Baselines(NamedTuple):
    """Each group has a baseline in each large stratum, and one for all its small strata together."""

    strata: Grouping
    """The formula's, without the columns of `groups`."""
    groups: Grouping
    """The levels that have a model or a stratum of their own, crossed with the `arms`."""
    arms: Grouping
    """The compared groups that differ by a term of the formula, and by the shape of their baseline."""
    after: AnyArray
    """Each subject's group after censoring."""
    small: AnyArray | None = None
    """Which of the strata share, if any may."""

    def with_small_strata(self, subjects: Subjects, rows: Cohort) -> "Baselines":
        """Mark the strata that have too few events. If they have too few together, the next smallest joins them."""
        xp, strata, groups = subjects.xp, self.strata, self.groups
        if strata.count == 1:
            return self
        cells, size = strata.cross(groups), (strata.count, groups.count)
        events = group_sums(rows.weight * rows.event, cells.codes, cells.count).reshape(size)
        members = group_sums(rows.weight, cells.codes, cells.count).reshape(size)
        leavers = group_sums(1.0 * subjects.cohort.imputed, self.after_in(strata.codes), cells.count).reshape(size)
        needed = (members > 0) | (leavers > 0)
        fewest = xp.where(needed, events, np.inf).min(axis=1)
        small = fewest < FEWEST_EVENTS
        short = ((small @ events < FEWEST_EVENTS) & (small @ (1.0 * needed) > 0)).any()
        small |= short & (xp.arange(strata.count) == xp.argmin(xp.where(small, np.inf, fewest)))
        return self if subjects.sample is not None and small.sum() < 2 else self._replace(small=small)

    def after_in(self, stratum: AnyArray) -> AnyArray:
        """Cross each subject's stratum with their group after censoring."""
        return stratum[: self.after.size] * self.groups.count + self.after

    def kinds(self) -> Codes:
        """Number the strata so that the small ones are all 0, and each other has a number of its own."""
        if self.small is None:
            return np.arange(self.strata.count, dtype=np.int32)
        xp = self.small.__array_namespace__()
        return xp.where(self.small, 0, xp.cumsum(~self.small) - 1 + self.small.any()).astype(np.int32)

    def separate(self) -> Grouping:
        """Return the strata as they have baselines. In a simulation some of them may be empty."""
        if self.small is None:
            return self.strata
        kinds = self.kinds()

        def name(kind: int) -> str:
            return self.strata.name(int(np.argmax(kinds == kind))) if kind else "the small strata"

        count = int(kinds.max()) + 1 if isinstance(kinds, np.ndarray) else kinds.size
        return Grouping((f"the large strata of {listing(self.strata.by)}",), kinds[self.strata.codes], count, name)

    def levels(self) -> Grouping:
        """Return the groups without the arms."""
        groups, arms = self.groups, self.arms
        by = groups.by[: len(groups.by) - len(arms.by)]

        def name(level: int) -> str:
            return groups.name(level * arms.count).removesuffix(f", {arms.name(0)}") if by else "the whole sample"

        return Grouping(by, groups.codes // arms.count, groups.count // arms.count, name)

    def cells(self) -> tuple[Grouping, AnyArray]:
        """Return each row's baseline, and each subject's after censoring."""
        separate = self.separate()
        return separate.cross(self.groups), self.after_in(separate.codes)

    def describe(self) -> tuple[str, ...]:
        """Say who has a baseline of their own, for a result's notes."""
        notes = [f"Each level of {listing(self.arms.by)} has its own baseline hazard."] if self.arms.by else []
        if self.small is not None:
            notes.append(
                f"Of the {self.strata.count:,} strata, {self.small.sum():,} have too few events for a baseline hazard "
                "each. They share one, with a shrunken effect for each stratum."
            )
        return tuple(notes)


def within_cells(subjects: Subjects, rows: Cohort, terms: Terms, cells: Grouping) -> tuple[Terms, AnyArray]:
    """Stratify a model by its baselines, and mark the columns whose effects those take over, such as the arm's.

    Such a column is set to 0 and not removed, so that this fit and the analysis's share one compiled program.
    """
    xp, matrix, weight = subjects.xp, concrete(terms.matrix), rows.weight
    sizes = xp.maximum(group_sums(weight, cells.codes, cells.count), 1.0)
    means = group_sums(weight[:, None] * matrix, cells.codes, cells.count) / sizes[:, None]
    centred = weight[:, None] * (matrix - means[cells.codes])
    absorbed = xp.sum(centred**2, axis=0) < _CONSTANT * weight.sum()
    levels = terms.levels
    if subjects.sample is not None:
        absorbed = ~np.isin(np.arange(absorbed.size), estimable(centred * ~absorbed, terms.names)[1])
        codes = cells.codes[: len(subjects.sample)]
        levels = [
            level for level in levels if group_maxima(1.0 * ~level.rows, codes, cells.count)[codes[level.rows]].any()
        ]
    return dataclasses.replace(terms, matrix=on_device(matrix * ~absorbed), strata=cells, levels=levels), absorbed


class CoxLayout(NamedTuple):
    """The first rows are the subjects themselves."""

    cohort: Cohort
    terms: Terms
    baselines: Baselines
    proportional: bool
    """Whether this is the formula's model as it stands, with the jumps that belong to the rule for ties."""
    after: AnyArray | None = None
    """Each subject's columns after censoring, if they change."""
    move: "Move | None" = None
    extra: AnyArray | None = None
    """If every subject has a second row, its weight."""

    def by_cell(self, after: bool = False) -> Terms:
        """Return the terms, before censoring or after it, with a stratum for each group in each of the strata."""
        baselines, terms = self.baselines, self.terms
        strata = baselines.strata.cross(baselines.groups)
        if not after:
            return dataclasses.replace(terms, strata=strata)
        strata = dataclasses.replace(strata, codes=baselines.after_in(baselines.strata.codes))
        return dataclasses.replace(terms, matrix=terms.matrix if self.after is None else self.after, strata=strata)

    def effects(self, cohort: Cohort, estimate: AnyArray) -> pd.DataFrame:
        """Return each term's log hazard ratio for one step: between its two values, or one standard deviation."""
        terms, real = self.terms, self.cohort.weight > 0
        matrix = np.asarray(terms.matrix)[real]
        binary = ((matrix == matrix.min(axis=0)) | (matrix == matrix.max(axis=0))).all(axis=0)
        step = np.where(binary, "between its two values", "one standard deviation")
        step = np.where(
            np.array([name.count("[T.") == 1 for name in terms.names], bool) & binary, "from the reference level", step
        )
        spread: AnyArray = 1.0
        if cohort.subject is not None or is_weighted(cohort):
            weight, columns = cohort.weighting.weighed(last_rows(cohort)), np.asarray(terms.matrix)[: cohort.time.size]
            spread = np.sqrt(np.average((columns - np.average(columns, 0, weight)) ** 2, 0, weight))
        sizes = estimate * np.where(binary, np.ptp(matrix, axis=0), spread)
        return pd.DataFrame({"step": step, "log_hazard_ratio": sizes}, index=pd.Index(terms.names, name="term"))


class Proportional(NamedTuple):
    """An assumption as a proportional-hazards model, which the Bayesian engine gives a baseline and samples."""

    subjects: Subjects
    layout: CoxLayout
    baseline: Literal["weibull", "exponential"] | None = None
    """If the assumption names one."""
    continuous: bool = False
    """Whether the hazard after censoring is scaled to meet the subject's own as they leave."""
    tail: Tail = "constant"
    rule: Model | None = None
    """If the dropouts follow a rule that no posterior changes, its model."""


class Move(NamedTuple):
    """After censoring, everyone is in this level of this column."""

    arm: str
    level: int


def groups_apart(subjects: Subjects, arms: Sequence[str]) -> tuple[str, ...]:
    """Return the columns whose groups get baselines of their own: an assumption's `arms`, and the compared ones."""
    asked = subjects.compared or tuple(subjects.named) or (() if arms else subjects.presumed_arm())
    return (*arms, *(name for name in asked if not any(subjects.reads(name, arm) for arm in arms)))


def _groups_after(subjects: Subjects, by: Sequence[str], move: Move | None) -> tuple[Grouping, AnyArray]:
    """The groups, and each subject's after the move."""
    if move is None or move.arm not in by:
        groups = subjects.groups(by)
        return groups, groups.codes
    others, arms = subjects.groups([name for name in by if name != move.arm]), subjects.groups([move.arm])
    return others.cross(arms), others.codes * arms.count + move.level


def _baselines(subjects: Subjects, by: Sequence[str], apart: Sequence[str], move: Move | None) -> Baselines:
    held = list(dict.fromkeys([*by, *(name for name in apart if name in subjects.strata)]))
    (levels, later), (arms, later_arm) = (
        _groups_after(subjects, columns, move) for columns in (held, [name for name in apart if name not in held])
    )
    strata = subjects.groups([name for name in subjects.strata if name not in held])
    return Baselines(strata, levels.cross(arms), arms, later * arms.count + later_arm)


def _stranded(subjects: Subjects, baselines: Baselines) -> AnyArray:
    """Mark the dropouts who move to a baseline that nobody has."""
    cells, after = baselines.cells()
    return subjects.cohort.imputed & (group_sums(subjects.cohort.weight, cells.codes, cells.count)[after] == 0)


def read_baselines(
    subjects: Subjects, by: Sequence[str], apart: Sequence[str] | None, move: Move | None = None
) -> Baselines:
    """Give a baseline to each level of `by` and of the columns that are kept `apart`.

    With None for those, the baselines are the formula's own, and no strata share one.
    """
    baselines = _baselines(subjects, by, apart or (), move)
    if apart is not None:
        baselines = baselines.with_small_strata(subjects, subjects.cohort)
    if move is None:
        return baselines
    if subjects.sample is not None and apart and list(apart) != [move.arm] and _stranded(subjects, baselines).any():
        # A column that only relabels the arms cannot keep its value after the move.
        return read_baselines(subjects, by, [move.arm], move)
    subjects.refuse(
        _stranded(subjects, baselines),
        "The reference arm has nobody in the dropout's stratum",
        in_python("Merge small strata, or leave the arm out of `by`.", "Merge small strata."),
    )
    return baselines


def lay_out(
    subjects: Subjects, by: Sequence[str], apart: Sequence[str] | None = None, move: Move | None = None
) -> CoxLayout:
    """A model in each level of `by` is one model, stratified by it, in which each level has its own columns."""
    terms, after = subjects.terms(), None if move is None else subjects.matrix_at(*move)
    xp, cohort, (groups, later) = subjects.xp, subjects.cohort, _groups_after(subjects, by, move)
    if groups.count > MOST_TERMS / max(len(terms.names), 1):
        raise DataError(
            f"{spelt('by')} makes {groups.count:,} groups, each with a model of its own. Use fewer, or strata()."
        )
    whole = CoxLayout(cohort, terms, read_baselines(subjects, by, apart, move), apart is None, after, move)
    if not by:
        return whole
    kept = [subjects.estimable(terms, groups, group) for group in range(groups.count)]
    if subjects.sample is not None:
        for group in np.flatnonzero(np.bincount(groups.codes, cohort.event, groups.count) == 0).tolist():
            kept[group] = []

    def blocks(matrix: AnyArray, codes: AnyArray) -> Array:
        parts = [matrix[:, np.array(places, int)] * (codes == group)[:, None] for group, places in enumerate(kept)]
        return on_device(xp.concatenate(parts, axis=1))

    places = np.array([place for places in kept for place in places], int)
    separate = Terms(
        names=tuple(f"{terms.names[k]} in {groups.name(group)}" for group, places in enumerate(kept) for k in places),
        matrix=blocks(concrete(terms.matrix), groups.codes),
        centre=terms.centre[places],
        scale=terms.scale[places],
        strata=terms.strata,
        offset=terms.offset,
        levels=[level for group, places in enumerate(kept) if places for level in _levels_within(terms, groups, group)],
    )
    return whole._replace(terms=separate, after=None if after is None else blocks(after, later))


def _levels_within(terms: Terms, groups: Grouping, group: int) -> list[Level]:
    levels = []
    for level in terms.levels:
        members = groups.codes[: level.rows.size] == group
        if 0 < np.sum(level.rows & members) < members.sum():
            levels.append(Level(f"{level.description} in {groups.name(group)}", level.rows & members))
    return levels


def split_at_stopping(
    subjects: Subjects, whole: CoxLayout, stopped: AnyArray, off: AnyArray, groups: dict[str, AnyArray]
) -> CoxLayout:
    """A second row for the time before treatment stopped, and a term in each of `groups` for being `off` it."""
    xp, cohort, terms = subjects.xp, subjects.cohort, subjects.terms()
    nothing = xp.zeros_like(cohort.time)
    entry = nothing if cohort.entry is None else cohort.entry
    since = xp.where(off, xp.maximum(stopped, entry), entry)
    extra = 1.0 * (since > entry)
    rows = Cohort(
        time=xp.concatenate([cohort.time, since]),
        status=xp.concatenate([cohort.status, 0 * cohort.status]),
        weight=xp.concatenate([cohort.weight, extra]),
        entry=xp.concatenate([since, entry]),
        end=xp.concatenate([cohort.end, since]),
        imputed=xp.concatenate([cohort.imputed, nothing > 0]),
        causes=cohort.causes,
        seen_free=None
        if cohort.seen_free is None
        else xp.append(xp.maximum(cohort.seen_free, since), xp.minimum(cohort.seen_free, since)),
        weighting=jax.tree.map(lambda values: xp.tile(values, 2), cohort.weighting),
    )

    def columns(is_off: AnyArray) -> AnyArray:
        return xp.column_stack([concrete(terms.matrix), *(members * is_off for members in groups.values())])

    def twice(grouping: Grouping) -> Grouping:
        return dataclasses.replace(grouping, codes=xp.tile(grouping.codes, 2))

    split = Terms(
        names=(*terms.names, *groups),
        matrix=on_device(xp.concatenate([columns(1.0 * off), columns(nothing)])),
        centre=xp.append(terms.centre, np.zeros(len(groups))),
        scale=xp.append(terms.scale, np.ones(len(groups))),
        strata=twice(terms.strata),
        offset=None if terms.offset is None else xp.tile(concrete(terms.offset), 2),
    )
    strata, every, arms, after, small = whole.baselines
    baselines = Baselines(twice(strata), twice(every), twice(arms), after, small)
    return CoxLayout(rows, split, baselines, whole.proportional, on_device(columns(nothing + 1)), extra=extra)
