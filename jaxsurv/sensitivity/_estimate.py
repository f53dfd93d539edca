"""An estimand under one assumption."""

from dataclasses import dataclass

import jax

from jaxsurv.core._engine import Evaluated
from jaxsurv.core._estimator import Quantity
from jaxsurv.results._coefficients import Coefficients
from jaxsurv.results._diagnostics import Diagnostics
from jaxsurv.sensitivity._study import Context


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


def estimate_of(quantity: Quantity, found: Evaluated, context: Context, ending: str = "") -> Estimate:
    """From the only scenario."""
    return Estimate(
        title=f"{capitalised(quantity.scale)}{ending}",
        terms=quantity.terms,
        events=float(found.events[0]),
        _estimates=jax.tree.map(lambda values: values[0], found.estimates),
        _covariance=found.covariance,
        _imputations=found.each,
        _references=quantity.references,
        _ratio=capitalised(quantity.label) if quantity.ratio else None,
        **context._asdict(),
    )
