"""The outcomes drawn for the imputed subjects: kept, or drawn again a chunk at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurv.data import Sample
from jaxsurv.errors import spelt
from jaxsurv.estimators.standard import Outcomes
from jaxsurv.runtime import require_memory


@dataclass(frozen=True)
class Stored:
    """Shape (imputations, imputed subjects)."""

    time: NDArray[np.float64]
    event: NDArray[np.bool_]

    def __call__(self, members: NDArray[Any]) -> Outcomes:
        return self.time[members], self.event[members]


class Draws(NamedTuple):
    """All m imputations."""

    take: Callable[[NDArray[Any]], Outcomes]
    """The times and events of the imputations with these numbers."""
    events: NDArray[np.intp]
    """How many each has."""
    new_times: int
    """A bound on the event times of one imputation that are not observed ones."""

    def event_times(self, sample: Sample) -> int:
        """A bound on the distinct event times of any one completed data set."""
        return np.unique(sample.time[sample.event]).size + self.new_times

    def differ(self) -> bool:
        """Whether any imputation is unlike the first."""
        first = self.take(np.array([0]))
        return any(not np.array_equal(self.take(np.array([j])), first) for j in range(1, len(self.events)))


def require_room(m: int, imputed: int) -> None:
    """For a method that keeps all its draws."""
    require_memory(60 * m * imputed, f"Imputing {imputed:,} subjects {m:,} times", f"Lower {spelt('m')}.")
