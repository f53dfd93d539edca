"""What the estimands that are a model's coefficients share."""

from collections.abc import Sequence

import numpy as np

from jaxsurv.arrays import AnyArray, Rows
from jaxsurv.core import Answer, Terms
from jaxsurv.data import Columns, Sample, parse_right_side, read_columns
from jaxsurv.errors import DataError, in_python
from jaxsurv.estimands._base import Estimand
from jaxsurv.numerics import Fit, Status
from jaxsurv.results import term_places


class Coefficient(Estimand):
    """It has the fields `term` and `terms`."""

    ratio = True
    term: Columns | None
    terms: str | None

    def _asks(self, sample: Sample) -> dict[str, frozenset[str]]:
        right = sample.right if self.terms is None else parse_right_side(self.terms, "`terms`")
        return right.term_columns(sample.table)

    def _places(self, terms: Terms) -> Rows:
        """The columns that `term` names."""
        if not terms.names:
            raise DataError("The model has no term to estimate. Name one, or use a Kaplan-Meier curve.")
        wanted: Sequence[str] = read_columns("term", self.term) or terms.names
        try:
            return np.array(
                [place for term in wanted for place in terms.places.get(term) or term_places(term, terms.names)]
            )
        except DataError as error:
            advice = in_python(" For a model with other terms than the formula's, give them as `terms`.")
            raise DataError(f"{error}{advice}") from None


def chosen_coefficients(fit: Fit, estimate: AnyArray, covariance: AnyArray, places: Rows) -> Answer:
    """From a fit, or a batch of them, in the user's units."""
    xp, converged = estimate.__array_namespace__(), fit.status == Status.CONVERGED.value
    chosen = xp.where(converged[..., None], estimate[..., places], xp.nan)
    return Answer(chosen, covariance[..., places, :][..., places], fit.estimate, fit)
