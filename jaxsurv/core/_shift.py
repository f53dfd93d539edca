"""Whose hazard γ multiplies, and by how much."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsurv.arrays import Codes, Flags, Floats
from jaxsurv.core._cells import Profile
from jaxsurv.core._frame_subjects import FrameSubjects
from jaxsurv.core._reading import read_loading
from jaxsurv.data import PerSubject, label, listing, per_subject, show
from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.runtime import pad

ByCause = PerSubject | Mapping[object, PerSubject | Mapping[object, PerSubject]]


class Target(NamedTuple):
    """What one part of a shift multiplies."""

    cause: str | None = None
    """None for every cause."""
    odds: bool = False
    """Whether it is the odds that an event of unknown cause was of this one, and not a dropout's hazard."""
    number: int | None = None
    """The cause's status, if it is just one."""

    @property
    def words(self) -> str:
        """Such as "the hazard of relapse"."""
        if self.odds:
            return f"the odds that an unknown cause is {self.cause}"
        return "the hazard" + (f" of {self.cause}" if self.cause else "")


class _Part(NamedTuple):
    target: Target
    values: Floats


def _parts(name: str, option: Mapping[object, object], subjects: FrameSubjects) -> list[_Part]:
    sample, parts = subjects.sample, []
    if not sample.outcome.competing or not option:
        raise DataError(f"{spelt(name)} is a dict, which needs Competing(time, cause), and a cause for each key.")
    for key, value in option.items():
        odds = bool(sample.outcome.unknown) and (key == "unknown" or key in sample.outcome.unknown)
        if odds != isinstance(value, Mapping):
            raise DataError(
                f"In {spelt(name)}, a cause takes a number or an expression, and with Competing(..., unknown=...) the "
                f"key 'unknown' takes a dict of the causes whose log odds it shifts, as in "
                f"{{'unknown': {{{sample.causes[0]!r}: 1}}}}. Check {key!r}."
            )
        rows = sample.status < 0 if odds else subjects.follow_up.imputed
        for cause, each in value.items() if isinstance(value, Mapping) else [(key, value)]:
            (number, words), values = subjects.cause(cause), per_subject(name, each, sample.table, rows)
            parts.append(_Part(Target(words, odds, number), np.where(rows, values, 0.0)))
    if len({part.target for part in parts}) < len(parts):
        raise DataError(f"{spelt(name)} names a cause twice. Keep one.")
    return parts


def _laid_out(parts: Sequence[_Part] | Floats, subjects: FrameSubjects) -> Floats:
    """The rows once for each cause. Plain values go to every one."""
    cohort = subjects.cohort
    if isinstance(parts, np.ndarray):
        return np.tile(pad(parts, cohort.time.size), cohort.causes)
    lanes = np.zeros((cohort.causes, cohort.time.size))
    for target, values in parts:
        lanes[(target.number or 1) - 1, : values.size] += values
    return lanes.ravel()


def _read_values(name: str, option: ByCause, subjects: FrameSubjects) -> list[_Part] | Floats:
    if isinstance(option, Mapping):
        return _parts(name, option, subjects)
    return subjects.follow_up.of_imputed(name, option, subjects.sample)


def _read_loading(option: ByCause, subjects: FrameSubjects) -> tuple[Floats, Target]:
    if not isinstance(option, Mapping):
        if not subjects.cohort.imputed.any() and (subjects.sample.status < 0).any():
            raise DataError(
                f"{spelt('applies_to')} shifts dropouts, and none is imputed. To shift the odds of the unknown causes, "
                f"give {{'unknown': {{{subjects.sample.causes[0]!r}: 1}}}}."
            )
        return _laid_out(read_loading(option, subjects.sample, subjects.follow_up), subjects), Target()
    parts = _parts("applies_to", option, subjects)
    for part in parts:
        problem = f"{spelt('applies_to')} is infinite"
        subjects.sample.table.refuse(np.isinf(part.values), problem, "It only says who takes γ, which may be infinite.")
    if not (moving := [part.target for part in parts if part.values.any()]):
        warn(f"{spelt('applies_to')} shifts nobody who is imputed, so γ changes nothing. Check it.")
    if len({target.odds for target in moving}) > 1:
        raise DataError(
            f"One γ cannot be both a log hazard ratio and a log odds ratio. Fix one with {spelt('gamma_offset')}, or "
            "give each its own axis of a tipping map."
        )
    if len(moving) == 1:
        return _laid_out(parts, subjects), moving[0]
    named = " and ".join(str(target.cause) for target in moving) or None
    return _laid_out(parts, subjects), Target(named, any(target.odds for target in moving))


def _require_end(values: Floats, subjects: FrameSubjects) -> None:
    if ((values != 0).reshape(-1, subjects.cohort.time.size) & subjects.cohort.imputed).any():
        subjects.require_end()


def _span(values: Floats) -> str:
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    return f"γ = {show(low)}" if low == high else f"γ from {show(low)} to {show(high)}"


def _describe(parts: Sequence[_Part]) -> str:
    return listing([f"{_span(values[values != 0])} on {target.words}" for target, values in parts if values.any()], 12)


@dataclass(frozen=True)
class Shift:
    """A scenario has a γ for each row of `loadings`, and in it subject i gets offset[i] + Σ γ × loadings[:, i].

    With competing risks the subjects come once for each cause, and an event of unknown cause has γ on its log odds.
    """

    offset: Floats
    loadings: Floats
    profile: Profile | None = None
    swept: bool = True
    """False if the loadings are themselves each subject's γ."""
    causes: int = 1
    targets: tuple[Target, ...] = ()
    """Of each γ of a swept shift."""
    words: str = ""
    """What is fixed, if it was given by cause."""
    spread: float = 0.0
    """The standard deviation of each subject's own γ about the one that they share."""
    delay: float = 0.0
    """A dropout whose γ is +∞ fails at this time, but not before they leave or after their `end`."""

    @classmethod
    def read(
        cls,
        subjects: FrameSubjects,
        applies_to: Sequence[ByCause],
        gamma_offset: ByCause = 0,
        profile: Profile | None = None,
    ) -> "Shift":
        """Read a shift that has a γ for each of `applies_to`."""
        fixed = _read_values("gamma_offset", gamma_offset, subjects)
        loadings, targets = zip(*(_read_loading(chosen, subjects) for chosen in applies_to), strict=True)
        words, offset = _describe(fixed) if isinstance(fixed, list) else "", _laid_out(fixed, subjects)
        _require_end(np.stack([offset, *loadings]), subjects)
        return cls(offset, np.stack(loadings), profile, True, subjects.cohort.causes, targets, words)

    @classmethod
    def fixed(cls, subjects: FrameSubjects, gamma: ByCause, profile: Profile | None = None) -> "Shift":
        """Each subject's own γ, which is what they get in the scenario `ONCE`."""
        found = _read_values("gamma", gamma, subjects)
        values = _laid_out(found, subjects)
        _require_end(values, subjects)
        if profile is not None:
            problem = f"{label('gamma', gamma)} is infinite"
            subjects.refuse(np.isinf(values), problem, "With a profile it must be finite.")
        words = _describe(found) if isinstance(found, list) else ""
        return cls(np.zeros(values.size), values[None], profile, False, subjects.cohort.causes, (), words)

    def by_level(self, codes: Codes, levels: int) -> "Shift":
        """The same subjects, with a γ of its own for each level."""
        members = np.tile(pad(codes, self.offset.size // self.causes), self.causes) == np.arange(levels)[:, None]
        return dataclasses.replace(self, loadings=self.loadings[0] * members)

    def require_finite(self, gammas: Floats) -> None:
        """A profile cannot multiply an infinite γ."""
        if self.profile is not None and np.isinf(gammas).any():
            raise DataError("With a profile, `gammas` must be finite. Sweep the infinite ones without it.")

    @property
    def _moved(self) -> Flags:
        return (self.loadings != 0) & np.isfinite(self.offset)

    @property
    def takers(self) -> Flags:
        """For each γ of a scenario, the subjects whom it moves."""
        return self._moved.reshape(len(self.loadings), self.causes, -1).max(axis=1)

    @property
    def shifted(self) -> int:
        """How many subjects some γ moves."""
        return int(np.count_nonzero(self.takers.any(axis=0)))

    def scaled(self, scenario: Floats) -> Floats:
        """The part that is not the offset. A loading of 0 wins over an infinite γ."""
        return (np.where(self.loadings != 0, scenario[..., None], 0.0) * self.loadings).sum(axis=-2)

    def gammas(self, scenario: Floats) -> Floats:
        """Return each subject's γ, for one scenario or several. An infinite offset wins over any shift."""
        return self.offset + np.where(np.isinf(self.offset), 0.0, self.scaled(scenario))

    def scatter(self, seed: int, imputation: int) -> Floats:
        """Return what the spread adds to each subject's γ in one imputation. It is the same for all their causes."""
        normal = np.random.default_rng([seed % 2**64, imputation, 2]).standard_normal(self.offset.size // self.causes)
        return self.spread * self.loadings.sum(axis=0) * np.tile(normal, self.causes)

    def of_shifted(self, scenario: Floats) -> Floats:
        """The γ of those who are shifted, their offset included."""
        return self.gammas(scenario)[self._moved.any(axis=0)]

    def describe(self, imputed: Flags) -> str:
        """A `fixed` shift in words, such as "γ = 2" or "γ from 0 to 2"."""
        size = self.words or _span(self.loadings[0, : imputed.size][imputed])
        return size + (self.profile.describe() if self.profile else "")


ONCE = np.ones((1, 1))
"""The only scenario of a fixed shift."""
