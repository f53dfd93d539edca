"""Showing an expert what their prior says."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.arrays import Floats
from jaxsurv.data import read_numbers, real_number
from jaxsurv.engines.bayes._elicit import Statement, as_ratio
from jaxsurv.engines.bayes._families import as_elicited, ends
from jaxsurv.engines.bayes._prior import Prior, read_single, sample_prior
from jaxsurv.errors import DataError
from jaxsurv.results import Result
from jaxsurv.runtime import float64

if TYPE_CHECKING:
    from jaxsurv.results import Panels

_GRID = (np.arange(2000) + 0.5) / 2000


def _quantiles(prior: Any, probabilities: Floats) -> Floats:
    try:
        with float64():
            return np.asarray(as_elicited(prior).icdf(probabilities), float)
    except (AttributeError, NotImplementedError, ImportError):
        return np.quantile(sample_prior(prior, 200_000, 0), probabilities)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PriorFeedback(Result):
    """A prior on γ, restated as hazard ratios and as survival."""

    _prior: Prior
    _statement: Statement | None

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The prior's quantiles, as hazard ratios.

        Args:
            level: Of the central interval whose ends are listed.

        Returns:
            The `stated` and `fitted` hazard ratio at each stated `probability`, the median, and the interval's ends.
        """
        tail = (1 - real_number("level", level, 0, 1)) / 2
        table = pd.DataFrame({"probability": np.round([tail, 0.5, 1 - tail], 12)})
        said = self._statement
        stated = pd.DataFrame(said[:2] if said else np.empty((2, 0)), index=["probability", "stated"]).T
        table = table.merge(stated, how="outer")
        return table.assign(fitted=np.exp(_quantiles(self._prior, table["probability"].to_numpy())))

    def survival(self, stayed: ArrayLike = (0.9, 0.7, 0.5), level: float = 0.9) -> pd.DataFrame:
        """What the prior means for the chance of surviving some period.

        Args:
            stayed: That chance for a subject who stayed.
            level: Of the central interval.

        Returns:
            For each of `stayed`, the `median`, `low` and `high` chance of a like subject who left.
        """
        shares, tail = read_numbers("stayed", stayed), (1 - real_number("level", level, 0, 1)) / 2
        if shares[0] <= 0 or shares[-1] >= 1:
            raise DataError("`stayed` holds probabilities, above 0 and below 1.")
        ratios = np.exp(_quantiles(self._prior, np.array([0.5, 1 - tail, tail])))
        return pd.DataFrame(
            np.column_stack([shares, shares[:, None] ** ratios]), columns=["stayed", "median", "low", "high"]
        )

    def plot(self, ax: Panels | None = None) -> Panels:
        """The fitted distribution with the stated points on it, and the survival that it implies after dropout.

        Args:
            ax: Matplotlib axes: two, or one for the distribution alone. By default a new figure.

        Returns:
            The axes, or an array of them.
        """
        from jaxsurv.results import COLOURS, GREY, one_or_all, panels, ratio_axis

        axes = panels(2 if ax is None else min(np.size(ax), 2), ax, (4.8, 3.9))
        inner = _GRID[10:-10]
        axes[0].plot(np.exp(_quantiles(self._prior, inner)), inner, color=COLOURS[0], label="Sampled")
        if self._statement:
            axes[0].plot(self._statement.ratios, self._statement.probabilities, "o", color=COLOURS[1], label="Stated")
        axes[0].axvline(1, color=GREY, linewidth=0.8, linestyle=":")
        axes[0].set(xlabel="Hazard ratio after dropping out", ylabel="Probability that it is lower")
        ratio_axis(axes[0], "x")
        for panel in axes[1:]:
            table = self.survival(np.linspace(0.01, 0.99, 99))
            panel.fill_between(table["stayed"], table["low"], table["high"], color=COLOURS[0], alpha=0.18, linewidth=0)
            panel.plot(table["stayed"], table["median"], color=COLOURS[0], label="Median, with its 90% range")
            panel.plot([0, 1], [0, 1], ":", color=GREY, label="No difference")
            panel.set(xlabel="Survival of a subject who stays", ylabel="Survival of a like subject who drops out")
        for panel in axes:
            panel.legend(frameon=False, fontsize="small")
        return one_or_all(axes)


def prior_feedback(prior: Prior) -> PriorFeedback:
    """What a prior on γ says, for the expert to confirm: stated against fitted quantiles, and the survival implied.

    Args:
        prior: A NumPyro distribution of one number, as from `elicit` or `pool_experts`.

    Returns:
        A result with `.summary()`, `.survival()` and `.plot()`.

    Example:
        >>> import jaxsurv as js
        >>> feedback = js.prior_feedback(js.elicit({0.025: 1.0, 0.975: 4.0}))
        >>> feedback.summary()["fitted"].round(1).tolist()
        [1.0, 2.0, 4.0]
    """
    prior, statement = read_single(prior), getattr(prior, "statement", None)
    middle, low, high = 100 * 0.7 ** np.exp(_quantiles(prior, np.array([0.5, 0.95, 0.05])))
    meaning = (
        f"Where 70 of 100 who stay would be event-free, so would {middle:.0f} of 100 like subjects who drop out, and "
        f"with 90% probability between {low:.0f} and {high:.0f}."
    )
    fit = [f"The {statement.family} family, off by at most {statement.gap:.3f} in probability."] if statement else []
    limits = zip(("below", "above"), ends(prior), strict=True) if isinstance(prior, dist.Distribution) else ()
    bounds = [
        f"It gives no chance to a hazard ratio {side} {as_ratio(end)}." for side, end in limits if np.isfinite(end)
    ]
    return PriorFeedback(
        title="Quantiles of the hazard ratio after dropping out",
        notes=(*fit, *bounds, meaning),
        warnings=statement.warnings if statement else (),
        _prior=prior,
        _statement=statement,
    )
