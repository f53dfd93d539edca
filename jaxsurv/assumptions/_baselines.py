"""Which subjects share a baseline hazard."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsurv.arrays import AnyArray
from jaxsurv.core import Cohort, Grouping, Subjects, Terms
from jaxsurv.data import estimable, listing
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

    def kinds(self) -> AnyArray:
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
        levels = [each for each in levels if group_maxima(1.0 * ~each.rows, codes, cells.count)[codes[each.rows]].any()]
    return dataclasses.replace(terms, matrix=on_device(matrix * ~absorbed), strata=cells, levels=levels), absorbed
