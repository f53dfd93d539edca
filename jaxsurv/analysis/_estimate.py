"""An estimand under one assumption."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv.analysis._completed import curves_of
from jaxsurv.analysis._study import Context, Study
from jaxsurv.arrays import Floats
from jaxsurv.core import ByCause, Estimator, Evaluated, Fates, FrameSubjects, Quantity, Shift
from jaxsurv.data import Columns, listing, read_columns, real_number, three_digits, whole_number
from jaxsurv.errors import DataError, gathering_warnings, keeps_warnings, spelt
from jaxsurv.results import Coefficients, Curves, Diagnostics, capitalised, find_term

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsurv.engines.bayes import GammaPrior, InferenceData, OwnModel, Priors
    from jaxsurv.results import Panels


class Belief(NamedTuple):
    """A question that is averaged over a prior. The `shift` has one γ for all the prior's levels."""

    study: Study
    estimator: Estimator
    shift: Shift
    prior: GammaPrior
    seed: int
    name: str = "estimate"
    """What ArviZ calls the estimand."""

    @property
    def by_level(self) -> Shift:
        """The shift with a γ for each level."""
        return self.shift.by_level(self.prior.codes, len(self.prior.levels))

    def points(self, count: int) -> Floats:
        """Return so many scenarios that are spread evenly over the prior. For imputations their order is random."""
        return self.prior.draw(count, self.seed) if self.study.engine.m else self.prior.spread(count)

    def factor(self) -> str:
        """Describe the prior on the multiple of the hazard."""
        powers, text = self.shift.loadings[self.shift.loadings != 0], self.prior.describe()
        if (powers != 1).any():
            text += ", raised to a power of " + " to ".join(f"{x:g}" for x in np.unique([powers.min(), powers.max()]))
        if spread := self.shift.spread:
            text += f", varying between subjects with a standard deviation of {spread:g} in its log"
        return text

    def note(self) -> str:
        """Say what the prior is on."""
        (target,) = self.shift.targets
        return f"The multiple of {target.words}{'' if target.odds else ' after censoring'} is {self.factor()}."

    def estimate(self, points: Callable[[int], Floats] | None = None) -> Estimate:
        """Average over the prior, or over other `points`."""
        study, estimator, shift = self.study, self.estimator, self.by_level
        evaluated = study.engine.average(estimator, shift, points or self.points)
        context = study.context(estimator, shift, evaluated)
        context = context._replace(notes=(context.notes[0], self.note(), *context.notes[1:]))
        return estimate_of(study, estimator, shift, evaluated, context, self)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Estimate(Coefficients):
    """An estimand under one assumption, or averaged over a prior, with a row for each contrast.

    Attributes:
        events: How many the completed data have, on average.
        shifted: How many subjects γ applies to.
        diagnostics: What happened in the fits and the draws.
    """

    events: float
    shifted: int
    diagnostics: Diagnostics
    _quantity: Quantity
    _fates: tuple[FrameSubjects, Fates] | None
    _idata: "Callable[[], InferenceData] | None"
    _belief: Belief | None

    @cached_property
    def idata(self) -> InferenceData:
        """From the Bayesian engine, for ArviZ: `estimate` and any `gamma`, beside the model before censoring.

        On first use it completes the data under every draw, so its means differ from `summary()` by Monte Carlo error.
        """
        if self._idata is None:
            raise DataError(f"There is no posterior. Use {spelt('engine', 'bayesian')}.")
        return self._idata()

    def probability(
        self,
        term: str | None = None,
        *,
        below: float | None = None,
        above: float | None = None,
        ratio: bool | None = None,
    ) -> float:
        """From the Bayesian engine: the posterior probability that a contrast lies within one bound or two.

        Args:
            term: Which contrast, if there are several.
            below: The upper bound.
            above: The lower bound. Give either or both.
            ratio: For a ratio, True if the bounds are ratios, and False if they are logs. A bound of 0 or less can only
                be a log, and needs neither.

        Returns:
            The probability.

        Example:
            >>> import jaxsurv as js
            >>> trial = js.datasets.trial()
            >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", trial, end="end", engine="bayesian")
            >>> analysis.estimate(js.estimands.HazardRatio("arm")).probability(below=1, ratio=True) > 0.9
            True
        """
        return self._probability(self.terms[self._place(term)], below, above, ratio)

    def _known_fates(self) -> tuple[FrameSubjects, Fates]:
        if self._fates is None:
            raise DataError(
                f"Influence is for `estimate` at one γ, by the analytic engine. Use {spelt('engine', 'analytic')}."
            )
        return self._fates

    def _place(self, term: str | None) -> int:
        if term is None and len(self.terms) > 1:
            raise DataError(f"There are several contrasts. Give `term`, one of {listing(map(repr, self.terms), 12)}.")
        return 0 if term is None else find_term(term, self.terms)

    @property
    def influence(self) -> pd.DataFrame:
        """From the analytic engine: the estimate's slope in each subject's weight, with a column for each contrast.

        Leaving a subject out changes the estimate by about minus their influence. The rows have the data's own labels,
        and their squares add up to the sampling variance. A subject with several rows stands under their last.
        """
        subjects, fates = self._known_fates()
        table = pd.DataFrame(fates.influence.copy(), index=subjects.sample.table.frame.index, columns=self._index())
        return table[subjects.final]

    def slope(self, applies_to: ByCause = 1) -> pd.Series:
        """From the analytic engine: how fast the estimate moves as γ rises from where it is, which is 0 by default.

        Args:
            applies_to: Who takes the shift, as in `Analysis.sweep`; by default every dropout.

        Returns:
            The derivative in γ of each contrast, on the scale of `estimates`.

        Example:
            >>> import jaxsurv as js
            >>> trial = js.datasets.trial()
            >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", trial, end="end", engine="analytic")
            >>> bool(analysis.estimate(js.estimands.HazardRatio("arm")).slope("arm == 1")["arm"] > 0)
            True
        """
        subjects, fates = self._known_fates()
        (loadings,) = Shift.read(subjects, [applies_to]).loadings
        return pd.Series(loadings @ fates.slope, index=self._index(), name="slope")

    def key_dropouts(self, count: int | None = 10, *, term: str | None = None) -> pd.DataFrame:
        """From the analytic engine: the dropouts whose unknown fate matters most, and so is most worth finding out.

        Args:
            count: How many; None for all.
            term: Which contrast, if there are several.

        Returns:
            A row for each, under the data's own label: when they left, their `end`, and their `chance_of_event` by
            then. `if_event` and `if_no_event` are how far the estimate would move, on the scale of `estimates`, if
            that were found to be their fate; the first is a mean over the event's time. The ranking is by
            `uncertainty`, the standard deviation of that move. `share` is their part of all the dropouts' variance,
            and `influence` is as in the attribute.
        """
        ranked = _ranked_dropouts(*self._known_fates(), self._place(term))
        return ranked if count is None else ranked.head(whole_number("count", count, 1))

    def plot_key_dropouts(self, ax: Axes | None = None, *, count: int = 15, term: str | None = None) -> Axes:
        """Where the estimate would stand under either fate of each of the `key_dropouts`.

        Args:
            ax: Matplotlib axes; by default a new figure.
            count, term: As in `key_dropouts`.

        Returns:
            The axes.
        """
        from jaxsurv.analysis._pictures import draw_key_dropouts

        place, table = self._place(term), self.key_dropouts(count, term=term)
        if table.empty:
            raise DataError("There are no dropouts to show.")
        return draw_key_dropouts(table, float(self._estimates.value[place]), self._quantity, self.terms[place], ax)

    def _believed(self) -> Belief:
        if self._belief is None:
            raise DataError(
                "This needs a posterior over a prior on γ. Use js.analyse(..., engine='bayesian').average(...). "
                "Any other estimate has .summary(), and a robustness value or a tipping point has a conclusion."
            )
        return self._belief

    @property
    def model(self) -> OwnModel:
        """From the Bayesian engine's `average`: the NumPyro model of the hazard before censoring."""
        sampled = self._believed().study.bayesian.fitted
        return sampled.own or sampled.model

    def with_prior(self, prior: Priors, *, correlation: float | None = None, spread: float | None = None) -> Estimate:
        """From the Bayesian engine's `average`: the same under another prior on γ, with the same posterior draws.

        Args:
            prior: As in `Analysis.average`, with the same `prior_by`.
            correlation, spread: As there; by default this result's.

        Returns:
            A new result.
        """
        old, joint = self._believed(), getattr(prior, "event_shape", ()) != ()
        correlation = (0.0 if joint else old.prior.correlation) if correlation is None else correlation
        table = old.study.subjects.sample.table
        other = old.prior.read(prior, old.prior.by, correlation, table, old.shift.takers[0, : len(table)])
        shift = (
            old.shift if spread is None else replace(old.shift, spread=real_number("spread", spread, 0, closed=True))
        )
        with gathering_warnings():  # they are those of this result
            return replace(old._replace(prior=other, shift=shift).estimate(), warnings=self.warnings)

    def _row(self, term: str | None, level: float) -> pd.Series:
        """Return one contrast as people read it, which for a ratio is not its log."""
        return self.summary(level, exponentiate=self._quantity.ratio).iloc[self._place(term)]

    def compare_priors(
        self, priors: Mapping[str, Priors], term: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """From the Bayesian engine's `average`: one contrast under each of several priors on γ.

        Args:
            priors: A dict from names to priors, each as in `with_prior`.
            term: Which contrast, if there are several.
            level: Of the intervals.

        Returns:
            A row for each prior, with the probability of a ratio `below_1`, or of a difference `below_0`. A ratio is
            given as such, and not as its log.
        """
        if not isinstance(priors, Mapping) or not priors:
            raise DataError(
                "`priors` must be a dict from names to priors, such as {'independent': 0, 'expert': prior}."
            )
        rows = {}
        for label, prior in priors.items():
            estimate = self.with_prior(prior)
            rows[label] = dict(estimate._row(term, level))
            rows[label][f"below_{int(self._quantity.ratio)}"] = estimate.probability(term, below=0)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("prior")

    @keeps_warnings
    def kaplan_meier(self, by: Columns | None = None) -> Curves:
        """From the Bayesian engine's `average`: the posterior of the curves with no censoring before `end`.

        Args:
            by: The columns that make the groups; by default there is one.

        Returns:
            Each group's curve, which also gives medians, RMST and its difference.
        """
        belief = self._believed()
        study = belief.study.comparing(read_columns("by", by))
        engine = study.bayesian.given(belief.points(study.engine.m))
        curves = curves_of(replace(study, engine=engine), belief.by_level, by, "plain")
        return replace(curves, notes=(*curves.notes, belief.note()), warnings=self.warnings)

    def conclusion(
        self,
        term: str | None = None,
        level: float = 0.95,
        *,
        who: str = "censored subjects",
        contrast: str | None = None,
    ) -> str:
        """From the Bayesian engine's `average`: the result for one contrast, in words fit for a paper.

        Args:
            term: Which contrast, if there are several.
            level: Of the interval.
            who: What to call the shifted, in the plural.
            contrast: What to call the term.

        Returns:
            A sentence.
        """
        belief, quantity, row = self._believed(), self._quantity, self._row(term, level)
        (target,), shown = belief.shift.targets, "{:.2f}".format if quantity.ratio else three_digits
        when = "" if target.odds else " after censoring"
        whose = f"{target.words} {'of' if target.cause is None else 'for'} {self.shifted:,} {who}"
        premise = f"Allowing {whose} to change{when} by a factor of {belief.factor()}"
        if not self.shifted:
            premise = f"There are no {who} for the prior to act on, so this tests nothing about them. With no shift"
        said = (
            f"{premise}, the {quantity.noun} for {contrast or row.name} is {shown(row['estimate'])} "
            f"({100 * level:g}% credible interval {shown(row['conf_low'])} to {shown(row['conf_high'])})"
        )
        if quantity.null is None:
            return f"{said}."
        below = self.probability(term, below=quantity.null, ratio=False if quantity.ratio else None)
        side, chance = ("below", below) if below >= 0.5 else ("above", 1 - below)
        chance_in_words = "over 0.999" if chance > 0.999 else f"{chance:.3f}"
        return (
            f"{said}, and the probability that it is {side} {quantity.readable(quantity.null):g} is {chance_in_words}."
        )

    def plot(
        self, ax: Panels | None = None, *, level: float = 0.95, term: str | None = None, contrast: str | None = None
    ) -> Panels:
        """A forest plot; or, for the Bayesian engine's `average`, one contrast against each γ, above its prior.

        Args:
            ax: Matplotlib axes, one for each γ; by default a new figure.
            level: Of the intervals.
            term: Which contrast goes against γ; by default the first.
            contrast: What to call it; by default its term.

        Returns:
            The axes, or an array of them.
        """
        if (belief := self._belief) is None:
            return super().plot(ax, level=level)
        from jaxsurv.engines.bayes import draw_effect

        name, quantity = self.terms[0 if term is None else self._place(term)], self._quantity

        def given(place: int, value: float) -> pd.Series:
            fixed = np.arange(len(belief.prior.levels)) == place
            with gathering_warnings():
                return belief.estimate(lambda count: np.where(fixed, value, belief.points(count)))._row(name, level)

        curves, many = [], belief.prior.draw(4000, belief.seed)
        for place, label in enumerate(belief.prior.names()):
            low, high = np.quantile(many[:, place], [0.005, 0.995])
            grid = np.linspace(min(low, 0) - 0.25, max(high, 0) + 0.25, 9)
            curves.append((label, pd.DataFrame([given(place, value) for value in grid], index=grid), many[:, place]))
        label = f"{capitalised(quantity.noun)} for {contrast or name}"
        null = None if quantity.null is None else quantity.readable(quantity.null)
        return draw_effect(curves, self._row(name, level), label, null, quantity.ratio, ax)

    def plot_priors(
        self, priors: Mapping[str, Priors], term: str | None = None, ax: Axes | None = None, *, level: float = 0.95
    ) -> Axes:
        """A forest plot of `compare_priors`.

        Args:
            priors, term, level: As in `compare_priors`.
            ax: Matplotlib axes; by default a new figure.

        Returns:
            The axes.
        """
        from jaxsurv.results import forest, literal

        name = self.terms[self._place(term)]
        label = f"{capitalised(self._quantity.noun)} for {name} ({100 * level:g}% credible interval)"
        return forest(self.compare_priors(priors, term, level), literal(label), self._quantity.ratio, ax)

    def plot_fit(self, by: Columns | None = None, ax: Axes | None = None) -> Axes:
        """From the Bayesian engine's `average`: the model's curve before censoring, over Kaplan-Meier's.

        They should agree unless censoring is dependent.

        Args:
            by: The columns that make the groups; by default there is one.
            ax: Matplotlib axes; by default a new figure.

        Returns:
            The axes.
        """
        from jaxsurv.engines.bayes import draw_fit

        return draw_fit(self._believed().study.bayesian.fitted, read_columns("by", by), ax)


def _ranked_dropouts(subjects: FrameSubjects, fates: Fates, place: int) -> pd.DataFrame:
    """Return all the dropouts, from the one whose fate adds most to the doubt about one term. Any id comes first."""
    sample, follow_up = subjects.sample, subjects.follow_up
    chance, variance, if_staying = fates.chance, fates.variance[:, place], fates.if_staying[:, place]
    with np.errstate(divide="ignore", invalid="ignore"):
        if_event = np.where(chance > 1e-9, -if_staying * (1 - chance) / chance, np.nan)
    columns = {name: sample.table.frame[name].array for name in sample.table.id_columns()[:1]} | {
        "left_at": sample.time,
        "end": follow_up.end,
        "chance_of_event": chance,
        "if_event": if_event,
        "if_no_event": np.where(subjects.cohort.must_fail[: len(sample)], np.nan, if_staying),
        "uncertainty": np.sqrt(variance),
        "share": variance / (variance.sum() or 1.0),
        "influence": fates.influence[:, place],
    }
    table = pd.DataFrame(columns, index=sample.table.frame.index)
    return table[follow_up.imputed].sort_values("uncertainty", ascending=False, kind="stable")


def estimate_of(
    study: Study,
    estimator: Estimator,
    shift: Shift,
    found: Evaluated,
    context: Context,
    belief: Belief | None = None,
) -> Estimate:
    """Make the result of the only scenario, or of the average over a prior."""
    quantity, subjects, posterior = estimator.quantity, study.subjects, found.estimates.mixture is not None
    over = (None,) if belief is None else (belief.prior, belief.name)
    approximate = " (SVI approximation)" if posterior and study.bayesian.fitted.sampler.inference == "svi" else ""
    model = estimator.cox_terms
    return Estimate(
        _strata=model.strata.by if model is not None and model.names == quantity.terms else None,
        title=capitalised(f"{quantity.adjusted} {quantity.scale}".lstrip())
        + ("" if belief is None else ", averaged over a prior on γ")
        + approximate,
        _idata=partial(study.bayesian.inference_data, estimator, shift, *over) if posterior else None,
        _belief=belief if posterior else None,
        shifted=shift.shifted,
        terms=quantity.terms,
        _quantity=quantity,
        _fates=None if found.fates is None else (subjects, found.fates),
        events=float(found.events[0]),
        _estimates=jax.tree.map(lambda values: values[0], found.estimates),
        _covariance=found.covariance,
        _imputations=found.each,
        _clustered=quantity.clusters is not None,
        _references=quantity.references,
        _ratio=capitalised(quantity.label) if quantity.ratio else None,
        **context._asdict(),
    )
