"""γ as a function of time (Jackson 2014, Sections 3.3 and 6)."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurv.data import show
from jaxsurv.errors import DataError, one_of
from jaxsurv.runtime import float64

Clock = Literal["since_censoring", "study"]
ProfileFunction = Callable[[NDArray[np.float64]], Any]


class Profile(NamedTuple):
    """The shape of γ over time: a subject's log hazard ratio is their γ times this."""

    function: ProfileFunction
    clock: Clock

    def at(self, time: NDArray[np.float64], censored_at: NDArray[np.float64]) -> NDArray[np.float64]:
        """The shape at these study times, for subjects censored at those."""
        argument = time - censored_at if self.clock == "since_censoring" else time
        try:
            with float64():
                values = np.broadcast_to(np.asarray(self.function(argument), dtype=float), argument.shape)
        except (TypeError, ValueError) as error:
            raise DataError(
                "`profile` must take an array of times and return a number for each, for example "
                f"lambda t: np.where(t < 90, 1, 0). It failed with: {error}"
            ) from error
        for place in np.flatnonzero(~np.isfinite(values))[:1]:
            raise DataError(f"`profile` is {values[place]} at time {show(argument[place])}; it must be finite.")
        return values

    def describe(self) -> str:
        """For a result's title."""
        return f", times a profile in {'time since censoring' if self.clock == 'since_censoring' else 'study time'}"


def read_profile(function: ProfileFunction | None, clock: Clock | None) -> Profile | None:
    """Check the two options, which go together."""
    if function is None:
        if clock is not None:
            raise DataError("`clock` says which time `profile` is a function of, and no `profile` was given.")
        return None
    if not callable(function):
        raise DataError("`profile` must be a function of time, such as lambda t: np.exp(-t / 365).")
    if clock is None:
        raise DataError("Say which time γ is a function of: clock='since_censoring' or clock='study'.")
    one_of("clock", clock, ("since_censoring", "study"))
    return Profile(function, clock)
