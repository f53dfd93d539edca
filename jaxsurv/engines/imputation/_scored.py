"""Risk-score imputations, which can also show their scores."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from jaxsurv.engines.imputation._imputations import Imputations

if TYPE_CHECKING:
    from jaxsurv.results import Panels


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RiskScoreImputations(Imputations):
    """Imputations from neighbours on two risk scores."""

    _scores: Callable[[Any], Any]

    def plot_scores(self, ax: "Panels | None" = None) -> "Panels":
        """The two standardised scores, in a panel for each group. A censored subject far from others has no match.

        Args:
            ax: Matplotlib axes, one for each group; by default a new figure.

        Returns:
            The axes, or an array of them.

        Example:
            >>> import jaxsurv as js
            >>> formula = "Surv(time, event) ~ arm + severity"
            >>> js.impute_risk_score(formula, js.datasets.trial(), end="end", m=10).plot_scores().has_data()
            True
        """
        return self._scores(ax)

    def plot(self, ax: "Panels | None" = None, *, j: int | None = None, terms: str | None = None) -> "Panels":
        """The two scores; or, given `j` or `terms`, Schoenfeld residuals as for any imputation.

        Args:
            ax: Matplotlib axes; by default a new figure.
            j, terms: As in `Imputations.plot`.

        Returns:
            The axes, or an array of them.

        Example:
            >>> import jaxsurv as js
            >>> formula = "Surv(time, event) ~ arm + severity"
            >>> js.impute_risk_score(formula, js.datasets.trial(), end="end", m=10).plot(j=0).shape
            (2, 2)
        """
        return self.plot_scores(ax) if j is None and terms is None else super().plot(ax, j=j or 0, terms=terms)
