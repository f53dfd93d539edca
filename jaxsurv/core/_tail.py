"""Saying so when a result leans on the hazard's stopping at the last event."""

from collections.abc import Callable

import numpy as np

from jaxsurv.arrays import Floats, Rows
from jaxsurv.core._estimator import Quantity
from jaxsurv.data import listing
from jaxsurv.errors import in_python, spelt, warn

MATERIAL = 0.25
"""The share of its standard error by which the tail must move an estimate."""


_MOST_SCREENED = 7


class Recent:
    """The estimates in each scenario of the latest question, so that the check of its tail need not find them again."""

    def __init__(self) -> None:
        self._kept: tuple[object, object, dict[bytes, Floats]] = None, None, {}

    def of(self, estimator: object, shift: object) -> dict[bytes, Floats]:
        """By the bytes of the scenario."""
        kept = self._kept
        if kept[0] is not estimator or kept[1] is not shift:
            kept = self._kept = estimator, shift, {}
        return kept[2]


def suspects(scenarios: int, events: Callable[[int], tuple[float, float]]) -> Rows:
    """The one or two scenarios worth solving again with a tail. `events` counts one's, without a tail and with it.

    Each event in the tail moves an estimate by at most about 1 / √events standard errors, so a few cannot matter. Of
    the scenarios with more, those with the fewest and the most are where the groups differ most.
    """
    places = np.unique(np.linspace(0, scenarios - 1, _MOST_SCREENED).round().astype(int))
    without, extra = np.array([events(place) for place in places.tolist()]).T
    order = [k for k in np.argsort(extra - without) if extra[k] - without[k] >= 0.8 * MATERIAL * np.sqrt(without[k])]
    return np.unique(places[order[:1] + order[-1:]])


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
