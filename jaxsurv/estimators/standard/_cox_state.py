"""A fitted Cox model with its data, from which residuals, baselines and checks are computed when asked for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.data import Groups, Sample, Slots
from jaxsurv.estimators.standard._cox_design import CoxDesign
from jaxsurv.estimators.standard._failures import maximum_of
from jaxsurv.estimators.standard._sandwich import clustered
from jaxsurv.numerics import Influence, RiskSets, Ties, cox_data, influence, trend_information
from jaxsurv.runtime import compiled, to_host

_Arrays = tuple[Array, RiskSets, AnyArray, AnyArray | None, Array | None]
"""What `cox_data` takes."""


@compiled("ties", effort="least")
def _influence(beta: Array, arrays: _Arrays, ties: Ties) -> Influence:
    return influence(beta, cox_data(*arrays), ties)


@compiled("ties", effort="least")
def _along_trend(beta: Array, arrays: _Arrays, trend: Array, ties: Ties) -> tuple[Array, Array]:
    data = cox_data(*arrays)
    return influence(beta, data, ties).schoenfeld, trend_information(beta, data, trend, ties)


@dataclass(frozen=True)
class CoxState:
    """Everything is on the standardised columns, with sampling weights divided by their mean, `unit`."""

    sample: Sample
    design: CoxDesign
    slots: Slots
    padded_counts: Floats
    padded_weights: Floats | None
    unit: float
    beta: Floats
    covariance: Floats
    """The inverse of the information."""

    @property
    def counts(self) -> Floats:
        return self.padded_counts[: len(self.sample)]

    @property
    def weights(self) -> Floats:
        """Each row's count times its sampling weight."""
        return self.counts if self.padded_weights is None else self.padded_weights[: len(self.sample)]

    def _arrays(self) -> _Arrays:
        return self.design.matrix, self.slots.risk, self.padded_counts, self.padded_weights, self.design.offset

    @cached_property
    def influence(self) -> Any:
        """The kernel's `Influence`, on the host and without the padding rows."""
        found, rows = to_host(_influence(self.beta, self._arrays(), ties=self.design.ties)), len(self.sample)
        return found._replace(**{name: getattr(found, name)[:rows] for name in ("expected", "score", "schoenfeld")})

    def along_trend(self, trend: Floats) -> tuple[Floats, Floats]:
        """Schoenfeld's residuals, and the kernel's `trend_information`."""
        return to_host(_along_trend(self.beta, self._arrays(), trend, ties=self.design.ties))

    def sandwich(self, clusters: Groups | None) -> Floats:
        """Lin and Wei's covariance. The copies that a count stands for are independent, unless they share a cluster."""
        changes = self.influence.score @ self.covariance
        if clusters is None:
            return (changes.T * (self.weights**2 / self.counts)) @ changes
        return clustered(changes * self.weights[:, None], clusters)

    def log_likelihood_with(self, columns: int) -> float:
        """The greatest log partial likelihood with the first few columns. Zeros for the rest spare compiling."""
        design = replace(self.design, matrix=np.asarray(self.design.matrix) * (np.arange(self.beta.size) < columns))
        return maximum_of(design.fit(self.slots.risk, self.padded_counts, self.padded_weights))
