"""An estimand under one assumption."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import jax
import pandas as pd

from jaxsurv.analysis._influence import ranked_dropouts
from jaxsurv.analysis._study import Context, Study
from jaxsurv.core import ByCause, Estimator, Evaluated, Fates, FrameSubjects, Quantity, Shift
from jaxsurv.data import listing, whole_number
from jaxsurv.errors import DataError, spelt
from jaxsurv.results import Coefficients, Diagnostics, find_term

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsurv.engines.bayes import GammaPrior, InferenceData


def capitalised(text: str) -> str:
    """With its first letter alone raised."""
    return text[:1].upper() + text[1:]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Estimate(Coefficients):
    """An estimand under one assumption, or averaged over a prior, with a row for each contrast.

    Attributes:
        events: How many the completed data have, on average.
        diagnostics: What happened in the fits and the draws.
    """

    events: float
    diagnostics: Diagnostics
    _quantity: Quantity
    _fates: tuple[FrameSubjects, Fates] | None
    _idata: "Callable[[], InferenceData] | None"

    @cached_property
    def idata(self) -> "InferenceData":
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

        Example:
            >>> import jaxsurv as js
            >>> trial = js.datasets.trial()
            >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", trial, end="end", engine="analytic")
            >>> analysis.estimate(js.estimands.HazardRatio("arm")).key_dropouts(3)["share"].is_monotonic_decreasing
            True
        """
        ranked = ranked_dropouts(*self._known_fates(), self._place(term))
        return ranked if count is None else ranked.head(whole_number("count", count, 1))

    def plot_key_dropouts(self, ax: "Axes | None" = None, *, count: int = 15, term: str | None = None) -> "Axes":
        """Where the estimate would stand under either fate of each of the `key_dropouts`.

        Args:
            ax: Matplotlib axes; by default a new figure.
            count, term: As in `key_dropouts`.

        Returns:
            The axes.

        Example:
            >>> import jaxsurv as js
            >>> trial = js.datasets.trial()
            >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", trial, end="end", engine="analytic")
            >>> analysis.estimate(js.estimands.HazardRatio("arm")).plot_key_dropouts().get_xlabel()
            "Hazard ratio for arm, if one dropout's fate were known"
        """
        from jaxsurv.analysis._pictures import draw_key_dropouts

        place, table = self._place(term), self.key_dropouts(count, term=term)
        if table.empty:
            raise DataError("There are no dropouts to show.")
        return draw_key_dropouts(table, float(self._estimates.value[place]), self._quantity, self.terms[place], ax)


def estimate_of(
    study: Study,
    estimator: Estimator,
    shift: Shift,
    found: Evaluated,
    context: Context,
    prior: "GammaPrior | None" = None,
) -> Estimate:
    """From the only scenario, or from the average over a `prior`."""
    quantity, subjects, posterior = estimator.quantity, study.subjects, found.estimates.mixture is not None
    return Estimate(
        title=capitalised(quantity.scale) + ", averaged over a prior on γ" * (prior is not None),
        _idata=partial(study.bayesian.inference_data, estimator, shift, prior) if posterior else None,
        terms=quantity.terms,
        _quantity=quantity,
        _fates=None if found.fates is None else (subjects, found.fates),
        events=float(found.events[0]),
        _estimates=jax.tree.map(lambda values: values[0], found.estimates),
        _covariance=found.covariance,
        _imputations=found.each,
        _references=quantity.references,
        _ratio=capitalised(quantity.label) if quantity.ratio else None,
        **context._asdict(),
    )
