"""Saying so when a result leans on the hazard's stopping at the last event."""

import numpy as np

from jaxsurv.arrays import Floats
from jaxsurv.core._estimator import Quantity
from jaxsurv.data._wording import listing
from jaxsurv.errors import in_python, spelt, warn

MATERIAL = 0.25
"""The share of its standard error by which the tail must move an estimate."""


def few_enough(extra: float, events: float) -> bool:
    """Whether so many events in the tail cannot matter: each moves an estimate by about 1 / √events standard errors."""
    return extra < 0.8 * MATERIAL * np.sqrt(events)


def warn_of_tail(quantity: Quantity, scenarios: Floats | None, moves: Floats, errors: Floats) -> None:
    """Of the largest among (scenarios, terms) moves."""
    shares = np.abs(moves) / np.maximum(errors, 1e-300)
    scenario, term = np.unravel_index(np.argmax(shares), shares.shape)
    where = "" if scenarios is None else f" at γ = {listing(np.round(scenarios[scenario], 2))}"
    setting = in_python("`tail` to 'constant'", spelt("tail", "constant"))
    warn(
        "The fitted hazard stops at the last event, so no finite γ makes a dropout fail after it, though their "
        f"follow-up goes on. With a tail at the late rate, the {quantity.scale} for {quantity.terms[term]}{where} "
        f"would move by about {moves[scenario, term]:+.2g}, which is {shares[scenario, term]:.1f} standard errors. "
        f"Set {setting} to see that result, or give an earlier {spelt('end')}."
    )
