"""Bounds on an estimate, and the least limit that loses a conclusion, when each dropout may differ on their own."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis._criterion import Criterion, Outcome
from jaxsurv.analysis._patterns import Patterns
from jaxsurv.analysis._study import Study
from jaxsurv.arrays import Floats
from jaxsurv.core import ByCause, Estimator, FrameSubjects, Shift
from jaxsurv.data import read_numbers, three_digits
from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.results import Diagnostics, Result, capitalised, reference_note

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LIMITS = (1, 1.25, 1.5, 2, 3, 5, 10)
_ENDS = ["low", "high", "conf_low", "conf_high"]
_STEP = 0.2
"""The slope behind the Monte Carlo error is taken this far to each side."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _UnderLimits(Result):
    term: str
    shifted: int
    diagnostics: Diagnostics
    _criterion: Criterion
    _table: pd.DataFrame
    _baseline: str
    _untested: tuple[str, ...]
    """Sentences on the dropouts, the causes and the times that no γ reached."""

    def _warn_of_level(self, level: float) -> None:
        if level not in (0.95, self._criterion.level):
            warn(f"This result is for level={self._criterion.level:g}. For another, pass `level` with the question.")

    def _premise(self, limit: float, who: str) -> str:
        if limit == np.inf:
            return f"whatever happened to the {self.shifted:,} {who}"
        return (
            f"if each of the {self.shifted:,} {who} may have up to {three_digits(limit)} times, or as little as "
            f"1/{three_digits(limit)} of, the hazard {self._baseline}"
        )

    def _plot(self, ax: Axes | None, contrast: str | None, mark: float | None) -> Axes:
        from jaxsurv.analysis._pictures import draw_bounds

        return draw_bounds(self._table, self._criterion, mark, contrast, ax)

    @abstractmethod
    def conclusion(self) -> str:
        """The result in plain words."""

    def _footer(self) -> list[str]:
        return [self.conclusion(), *reference_note(self._criterion.quantity.references), *super()._footer()]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Bounds(_UnderLimits):
    """The range of an estimate when each dropout's hazard may be multiplied by anything within a limit.

    Attributes:
        term: The contrast.
        shifted: How many dropouts may differ.
        diagnostics: What happened in the fits.
    """

    def summary(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """The bounds as a table.

        Args:
            level: It is fixed when the bounds are found, and another one here only gives a warning.
            exponentiate: Whether a ratio is given as such, and not as its log.

        Returns:
            A row for each `limit`: the lowest and the highest estimate, `low` and `high`; and the widest reach of any
            pattern's interval, `conf_low` and `conf_high`.
        """
        self._warn_of_level(level)
        if exponentiate and not self._criterion.quantity.ratio:
            raise DataError(f"The {self._criterion.quantity.label} is not a log, so it cannot be exponentiated.")
        return self._table.assign(**(np.exp(self._table[_ENDS]) if exponentiate else {}))

    def conclusion(self, *, who: str = "dropouts", contrast: str | None = None) -> str:
        """The bounds at the largest limit, in plain words.

        Args:
            who: What to call the shifted, in the plural.
            contrast: What to call the contrast; by default its term.

        Returns:
            One or two sentences.
        """
        criterion, row = self._criterion, self._table.loc[self._table["limit"].idxmax()]
        if not self.shifted:
            return f"There are no {who}, so the bounds test nothing."
        low, high, least, most = (three_digits(criterion.quantity.readable(row[name])) for name in _ENDS)
        said = (
            f"{capitalised(self._premise(row['limit'], who))}, the {criterion.subject(contrast)} lies between {low} "
            f"and {high}, and its {100 * criterion.level:g}% interval within {least} to {most}."
        )
        return " ".join([said, *self._untested])

    def plot(self, ax: Axes | None = None, *, contrast: str | None = None) -> Axes:
        """The bounds against the limit.

        Args:
            ax: Matplotlib axes; by default a new figure.
            contrast: What to call the contrast; by default its term.

        Returns:
            The axes. Their x coordinate is the log of the limit.
        """
        return self._plot(ax, contrast, None)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Robustness(_UnderLimits):
    """The least limit on the dropouts' hazards at which some pattern among them loses a conclusion.

    Attributes:
        outcome: "tips"; "tips_at_infinity"; "never_tips"; "never_significant", if there is no conclusion to lose; or
            "nobody_shifted", if nothing was tested.
        limit: The robustness value. It is infinite if no finite one loses the conclusion, and NaN in the last two.
        mc_error: Its Monte Carlo error.
        pattern: The γ of each subject there, as `gamma=` takes it: a Series, or with competing risks a dict of them.
        estimate: The estimand under that pattern, on the scale on which it is pooled.
        delay: If the conclusion is lost only when those with γ = +∞ fail late, the time at which they do; otherwise 0.
        term: The contrast.
        shifted: How many dropouts may differ.
        diagnostics: What happened in the fits.
    """

    outcome: Outcome
    limit: float
    mc_error: float
    pattern: ByCause
    estimate: float
    delay: float

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The value as a table.

        Args:
            level: It is fixed when the value is sought, and another one here only gives a warning.

        Returns:
            One row: `term`, `outcome`, `limit`, `mc_error` and `shifted`.
        """
        self._warn_of_level(level)
        return pd.DataFrame(
            [{name: getattr(self, name) for name in ("term", "outcome", "limit", "mc_error", "shifted")}]
        )

    def conclusion(self, *, who: str = "dropouts", contrast: str | None = None) -> str:
        """The result in plain words.

        Args:
            who: What to call the shifted, in the plural.
            contrast: What to call the contrast; by default its term.

        Returns:
            One or two sentences.
        """
        subject, claim = self._criterion.subject(contrast), self._criterion.claim
        if self.outcome == "never_significant":
            return f"The {subject} is not {claim} even with no shift (γ = 0), so there is no conclusion to lose."
        if self.outcome == "nobody_shifted":
            return f"There are no {who}, so nothing was tested."
        error = f" (Monte Carlo error {self.mc_error:.2f})" if self.mc_error > 0 else ""
        when = f"as near to time {self.delay:g} as they can" if self.delay else "as they leave"
        said = {
            "tips": f"The robustness value is {three_digits(self.limit)}{error}: the {subject} can stop being {claim} "
            f"{self._premise(self.limit, who)}, and under no smaller limit.",
            "tips_at_infinity": f"The {subject} stays {claim} under every finite limit on the hazards of the "
            f"{self.shifted:,} {who}, but not if some of them fail {when} and the others never do.",
            "never_tips": f"The {subject} stays {claim} {self._premise(np.inf, who)}.",
        }
        return " ".join([said[self.outcome], *self._untested])

    def plot(self, ax: Axes | None = None, *, contrast: str | None = None) -> Axes:
        """The estimate under the worst pattern and under its reverse, against the limit, with the value marked.

        Args:
            ax: Matplotlib axes; by default a new figure.
            contrast: What to call the contrast; by default its term.

        Returns:
            The axes. Their x coordinate is the log of the limit.
        """
        return self._plot(ax, contrast, self.limit if self.outcome == "tips" else None)


def _common(study: Study, estimator: Estimator, shift: Shift, criterion: Criterion) -> dict:
    """Return the fields that both results have."""
    spared = ((shift.loadings[0].reshape(shift.causes, -1) == 0) & shift.takers[0]).any()
    context = study.context(estimator, dataclasses.replace(shift, loadings=0 * shift.loadings, swept=False))
    return context._asdict() | {
        "term": criterion.term,
        "shifted": shift.shifted,
        "_criterion": criterion,
        "_baseline": study.assumption._baseline + (", for each cause" if shift.causes > 1 and not spared else ""),
        "_untested": (
            *(["The other causes were not shifted."] if spared else []),
            *study.untested(shift, estimator.landmark),
        ),
    }


def read_limits(limit: ArrayLike) -> Floats:
    """Return the limits in order. Each is a multiple of the hazard, and so at least 1."""
    limits = np.unique(read_numbers("limit", limit))
    if not (limits.size and (limits >= 1).all()):
        raise DataError(
            f"{spelt('limit')} must be at least 1. A limit of 2 lets each dropout's hazard be anything from half to "
            "twice that of like subjects who stayed; it is not a γ."
        )
    return limits


def bounds_of(study: Study, estimator: Estimator, applies_to: ByCause, criterion: Criterion, limits: Floats) -> Bounds:
    """A pattern that is within one limit is within any larger one, so the bounds only widen."""
    patterns = Patterns(study, estimator, applies_to, criterion.place)
    table = pd.DataFrame([patterns.extremes(size, criterion) for size in np.log(limits).tolist()])
    widest = {name: table[name].cummin() if name.endswith("low") else table[name].cummax() for name in _ENDS}
    return Bounds(
        title=f"Bounds on the {criterion.quantity.scale} for {criterion.term}",
        _table=pd.DataFrame({"limit": limits} | widest),
        **_common(study, estimator, patterns.shift, criterion),
    )


def _as_given(subjects: FrameSubjects, gammas: Floats) -> ByCause:
    """Return each cause's γ for every row of the user's frame."""
    sample, table = subjects.sample, subjects.sample.table
    values = np.zeros((subjects.cohort.causes, len(table.given_index)))
    values[:, table.positions] = gammas.reshape(len(values), -1)[:, : len(sample)]
    series = [pd.Series(row + 0.0, table.given_index, name="gamma") for row in values]
    return dict(zip(sample.causes, series, strict=True)) if len(series) > 1 else series[0]


def robustness_of(study: Study, estimator: Estimator, applies_to: ByCause, criterion: Criterion) -> Robustness:
    """Search, and keep the worst pattern's path for the picture."""
    patterns = Patterns(study, estimator, applies_to, criterion.place)
    criterion = criterion.facing(patterns.at(0.0, patterns.rising))
    outcome, size, signs, delay = patterns.least_limit(criterion)
    tested, error = not np.isnan(size), np.nan
    if outcome == "tips":
        near = [criterion.judge(patterns.at(size + step, signs)) for step in (-_STEP, 0.0, _STEP)]
        error = float(near[1].room_error[0] * 2 * _STEP / max(abs(near[2].room[0] - near[0].room[0]), 1e-300))
    sizes = np.linspace(0, 2 * size if outcome == "tips" else np.log(10), 5 if tested else 1)
    path = study.engine.evaluate(estimator, patterns.along(signs), np.append(-sizes[::-1], sizes)[:, None])
    both = {
        name: np.stack([values[: sizes.size][::-1], values[sizes.size :]])
        for name, values in criterion.judge(path).columns.items()
    }
    ends = both["estimate"].min(0), both["estimate"].max(0), both["conf_low"].min(0), both["conf_high"].max(0)
    table = pd.DataFrame({"limit": np.exp(sizes), **dict(zip(_ENDS, ends, strict=True))})
    common, start = _common(study, estimator, patterns.shift, criterion), table.iloc[0].map(criterion.quantity.readable)
    estimate, _, low, high = map(three_digits, start[_ENDS])
    common["notes"] = (
        f"With no shift, the {criterion.quantity.noun} is {estimate} ({low} to {high}).",
        *common["notes"],
    )
    return Robustness(
        title="Robustness value",
        outcome=outcome,
        limit=float(np.exp(size)),
        mc_error=error * float(np.exp(size)),
        pattern=_as_given(study.subjects, patterns.gammas(size if tested else 0.0, signs)),
        delay=delay,
        estimate=float(patterns.at(size, signs, delay).estimates.value[0, criterion.place]) if tested else np.nan,
        _table=table,
        **common,
    )
