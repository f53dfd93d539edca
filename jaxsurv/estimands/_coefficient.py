"""What the estimands that are a model's coefficients share."""

from collections.abc import Sequence

import numpy as np

from jaxsurv.arrays import AnyArray, Rows
from jaxsurv.core import Answer, Subjects, Terms
from jaxsurv.data import Columns, Sample, parse_right_side, quote, read_columns
from jaxsurv.errors import DataError, in_python
from jaxsurv.estimands._base import Estimand, terms_besides
from jaxsurv.numerics import Fit, Status
from jaxsurv.results import term_places
from jaxsurv.runtime import concrete

_MOST_CROSSED = 2
"""So many of the factors that are asked about have baselines of their own together."""


class Coefficient(Estimand):
    """It has the fields `term` and `terms`."""

    ratio = True
    _reads_curves = False
    term: Columns | None
    terms: str | None

    def _asks(self, sample: Sample) -> dict[str, frozenset[str]]:
        right = sample.right if self.terms is None else parse_right_side(self.terms, "`terms`")
        return right.term_columns(sample.table)

    def _lacking(self, sample: Sample) -> list[str]:
        read = sample.right.columns(sample.table)
        wanted = read_columns("term", self.term) if self.terms is None else ()
        return [quote(name) for name in wanted if name in sample.table and name not in read]

    def _compares(self, subjects: Subjects) -> tuple[str, ...]:
        if self.term is None:
            return ()
        subjects = subjects.complete_in(self.terms, ())
        terms = subjects.terms(self.terms)
        places = set(self._places(terms).tolist())
        asked = [term for term, positions in terms.places.items() if places & set(positions)]
        return tuple(name for term in asked[:_MOST_CROSSED] for name in subjects.first_factor([term], self.terms))

    def _ignores(self, subjects: Subjects) -> list[str]:
        if subjects.sample is None or self.terms is None:
            return []
        return terms_besides(subjects, parse_right_side(self.terms, "`terms`").columns(subjects.sample.table))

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


def sides_of_column(terms: Terms, place: int) -> AnyArray:
    """Return `Estimator.sides` for a coefficient: whether a row lies above or below its column's mean.

    A factor's level is compared with the reference alone, so the rows at its other levels are on neither side.
    """
    matrix, own = concrete(terms.matrix), next((places for places in terms.places.values() if place in places), ())
    others = np.array([other for other in own if other != place], int)
    elsewhere = (abs(matrix[:, others] * terms.scale[others] + terms.centre[others] - 1) < 1e-9).any(axis=1)
    return 1.0 * (matrix[:, place] > 0) - ((matrix[:, place] < 0) & ~elsewhere)


def chosen_coefficients(fit: Fit, estimate: AnyArray, covariance: AnyArray, places: Rows) -> Answer:
    """From a fit, or a batch of them, in the user's units."""
    xp, converged = estimate.__array_namespace__(), fit.status == Status.CONVERGED.value
    chosen = xp.where(converged[..., None], estimate[..., places], xp.nan)
    return Answer(chosen, covariance[..., places, :][..., places], fit.estimate, fit)
