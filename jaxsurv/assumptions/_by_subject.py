"""A different assumption for different dropouts."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from jaxsurv.arrays import AnyArray
from jaxsurv.assumptions._base import Assumption, Needs
from jaxsurv.assumptions._cox_layout import Proportional
from jaxsurv.core import Modelled, Prepared, Report, Subjects, Tally
from jaxsurv.data import Frame, Sample, plural
from jaxsurv.errors import DataError, warn

_Subjects = TypeVar("_Subjects", bound=Subjects)
Assume = Assumption | Mapping[str, Assumption]


def read_assumption(assume: object) -> Assumption:
    """Read one assumption, or a dict from conditions to assumptions."""
    if isinstance(assume, Mapping) and assume:
        for condition in assume:
            if not isinstance(condition, str):
                raise DataError(f"A key of `assume` is a condition, such as \"reason == 'lost'\", not {condition!r}.")
        return BySubject(tuple((condition, _single(assumption)) for condition, assumption in assume.items()))
    return _single(assume)


def _single(assume: object) -> Assumption:
    if isinstance(assume, type) and issubclass(assume, Assumption):
        raise DataError(f"`assume` is the class {assume.__name__}. Call it, as in {assume.__name__}(...).")
    if not isinstance(assume, Assumption):
        raise DataError(
            f"`assume` must be one of js.assumptions, such as Independent(), or a dict of them; got {assume!r}."
        )
    return assume


@dataclass(frozen=True)
class BySubject(Assumption):
    """Each dropout by the entry whose condition selects them."""

    entries: tuple[tuple[str, Assumption], ...]
    _takes_intervals = True

    @property
    def distinct(self) -> list[Assumption]:
        """Equal assumptions share their fits."""
        found: list[Assumption] = []
        for _, assumption in self.entries:
            if assumption not in found:
                found.append(assumption)
        return found

    def describe(self) -> str:
        return "; ".join(f"Where {condition}: {assumption.describe()}" for condition, assumption in self.entries)

    def selections(self, subjects: Subjects) -> list[AnyArray]:
        """The dropouts of each entry."""
        masks = [subjects.flags("assume", condition, subjects.cohort.imputed) for condition, _ in self.entries]
        conditions = [condition for condition, _ in self.entries]
        for (first, one), (second, other) in itertools.combinations(zip(conditions, masks, strict=True), 2):
            subjects.refuse(
                one & other,
                f"In `assume`, both ({first}) and ({second}) hold",
                "Each dropout can have one assumption. Narrow one of the two.",
            )
        return masks

    def _settled(self, subjects: _Subjects, chosen: AnyArray) -> _Subjects:
        """Whom no entry selects stays censored."""
        masks = self.selections(subjects)
        if subjects.sample is not None:
            for (condition, _), mask in zip(self.entries, masks, strict=True):
                if not mask.any():
                    warn(f"In `assume`, ({condition}) selects no dropout, so that assumption changes nothing.")
        for (_, assumption), mask in zip(self.entries, masks, strict=True):
            subjects = assumption._settled(subjects, mask)
        return subjects.only(functools.reduce(subjects.xp.logical_or, masks))

    def _ruled(self, subjects: Subjects) -> AnyArray:
        entries = zip(self.selections(subjects), self.entries, strict=True)
        return functools.reduce(subjects.xp.logical_or, (mask & one._ruled(subjects) for mask, (_, one) in entries))

    def _references(self) -> dict[str, object]:
        named = [pair for assumption in self.distinct for pair in assumption._references().items()]
        # Entries that name different controls imply none.
        return {name: level for name, level in named if all(level == other for key, other in named if key == name)}

    def _arms(self) -> list[str]:
        return [arm for assumption in self.distinct for arm in assumption._arms()]

    @property
    def _ignorable(self) -> bool:  # type: ignore[override]
        return all(assumption._ignorable for assumption in self.distinct)

    @property
    def _fits_formula(self) -> bool:  # type: ignore[override]
        return any(assumption._fits_formula for assumption in self.distinct)

    def _apart(self, subjects: Subjects) -> tuple[str, ...]:
        first, *others = ((*assumption._by, *assumption._apart(subjects)) for assumption in self.distinct)
        return tuple(name for name in first if all(name in other for other in others))

    def _needs(self, formula: str, data: Frame) -> Needs:
        whole = Needs(formula, data)
        for assumption in self.distinct:
            needs = assumption._needs(whole.formula, whole.data)
            whole = needs._replace(rights=whole.rights + needs.rights, by=whole.by + needs.by)
        return whole

    def _modelled(self, sample: Sample) -> Modelled:
        every = itertools.product(*(assumption._modelled(sample) for assumption in self.distinct))
        return tuple({frozenset.intersection(*effects) for effects in every})

    def _shares(self, subjects: Subjects) -> list[tuple[Assumption, Subjects]]:
        """Return each distinct assumption that has any dropouts, with those alone imputed."""
        masks, shares = self.selections(subjects), []
        for assumption in self.distinct:
            own = [mask for mask, (_, entry) in zip(masks, self.entries, strict=True) if entry == assumption]
            chosen = functools.reduce(subjects.xp.logical_or, own)
            if subjects.sample is None or chosen.any():
                shares.append((assumption, subjects.only(chosen)))
        return shares

    def _proportional(self, subjects: Subjects) -> list[Proportional]:
        shares = self._shares(subjects) or [(self.distinct[0], subjects)]
        # A posterior is of one model, so each entry tells apart the groups that any of them does.
        apart = [name for assumption, _ in shares for name in assumption._apart(subjects)]
        return [model for assumption, chosen in shares for model in assumption._proportional(chosen.comparing(apart))]

    def lay_out(self, subjects: Subjects) -> Prepared:
        masks = self.selections(subjects)
        subjects.refuse(
            subjects.cohort.status < 0,
            "A dict of assumptions has no one model for an unknown cause, as",
            "Give one assumption, and a γ for each reason.",
        )
        parts = [assumption._for_dropouts(chosen) for assumption, chosen in self._shares(subjects)]

        def report(tallies: Sequence[Tally] | None, m: int) -> Report:
            entries: dict[str, object] = {}
            counts = [
                f"{plural(np.sum(mask), 'dropout')} where {key}"
                for mask, (key, _) in zip(masks, self.entries, strict=True)
            ]
            notes, first = [f"There are {'; '.join(counts)}."], 0
            for part in parts:
                reported = part.report(tallies and tallies[first : first + len(part.models)], m)
                first += len(part.models)
                for name, value in reported.entries.items():
                    earlier = entries.get(name, 0)
                    entries[name] = earlier + value if isinstance(earlier, int) and isinstance(value, int) else value
                notes += reported.notes
            return Report(entries, tuple(dict.fromkeys(notes)))

        return Prepared([model for part in parts for model in part.models], report)
