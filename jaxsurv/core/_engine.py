"""What every question asks of an engine: an estimand's value in some scenarios of γ."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol

import jax
import numpy as np
import pandas as pd

from jaxsurv.arrays import Floats, Tree
from jaxsurv.core._estimator import Estimator, Quantity
from jaxsurv.core._frame_subjects import FrameSubjects
from jaxsurv.core._shift import Shift
from jaxsurv.errors import DataError
from jaxsurv.results import Estimates

EngineName = Literal["imputation", "analytic", "bayesian"]
ENGINES = ("imputation", "analytic", "bayesian")
Variance = Literal["rubin", "sampling"]
VARIANCES = ("rubin", "sampling")
Pooling = Variance | Literal["posterior"]
"""The user chooses a variance, unless the engine is the Bayesian one."""
Details = Sequence[tuple[float, Tree]]
"""Batches of the answers' details, with a weight for each batch's mean. The completed data's own come first."""


def require_refits(variance: Pooling, refits: Sequence[bool]) -> None:
    """The sampling variance needs every model's fit to every sample."""
    if variance == "sampling" and not all(refits):
        raise DataError(
            "variance='sampling' refits the assumption to each bootstrap sample, which a supplied hazard, "
            "parameters='normal' and bootstrap=False do not allow. Use variance='rubin'."
        )


class Noise(NamedTuple):
    """The Monte Carlo covariance of an estimate and its variance."""

    of_estimate: Floats
    between: Floats
    of_variance: Floats


class Fates(NamedTuple):
    """How each subject bears on an estimate. All but the last have shape (subjects, terms)."""

    influence: Floats
    """The estimate's slope in their weight."""
    slope: Floats
    """Its slope in their γ, laid out as a `Shift` is."""
    if_staying: Floats
    """Its change if they were found to have had no event by `end`."""
    variance: Floats
    """What not knowing their fate adds to its variance."""
    chance: Floats
    """Of an event after censoring."""


def require_a_test(quantity: Quantity, within: Floats) -> None:
    """A score with no variance, in some scenario, tests nothing."""
    if quantity.score and not within.all():
        term = quantity.terms[int(np.argwhere(within == 0)[0, 1])]
        raise DataError(
            f"There is no test of {term}: no event falls while both are at risk in a stratum and some survive."
        )


class Evaluated(NamedTuple):
    """An estimand in some scenarios, as arrays of shape (scenarios, terms)."""

    estimates: Estimates
    noise: Noise
    events: Floats
    """For each scenario, how many the completed data have, on average."""
    covariance: Floats | None = None
    """Of the terms, if it is known and there is one scenario."""
    tallies: Tree = None
    """What the engine counted, if there is one scenario, for its `report`."""
    each: tuple[Floats, Floats] | None = None
    """With one scenario and Rubin's variance, each imputation's estimates and covariance, for a joint test."""
    fates: Fates | None = None
    """With one scenario, from the analytic engine."""

    def of_term(self, place: int) -> "Evaluated":
        """Return one term, as arrays of shape (scenarios,)."""
        estimates, noise = jax.tree.map(lambda values: values[:, place], (self.estimates, self.noise))
        return Evaluated(estimates, noise, self.events)

    def at(self, scenarios: np.ndarray) -> "Evaluated":
        """Return some of the scenarios."""
        return jax.tree.map(lambda values: values[scenarios], Evaluated(*self[:3]))


class Report(NamedTuple):
    """What a result says of the assumption behind it."""

    entries: Mapping[str, object]
    """For `.diagnostics`."""
    notes: tuple[str, ...] = ()

    def with_note(self, note: str) -> "Report":
        """Return the report with one more note."""
        return Report(self.entries, (*self.notes, note))


class Engine(Protocol):
    """It joins an assumption to an estimand. It fits the assumption's models once, when they are first needed."""

    subjects: FrameSubjects
    """With stand-ins for any covariates that it imputes."""
    m: int
    """How many imputations it makes; 0 if it needs no random number."""
    precision: float
    """To which a tipping point is worth solving, in γ."""

    @property
    def variance(self) -> Pooling:
        """Which one its results show."""

    def evaluate(self, estimator: Estimator, shift: Shift, scenarios: Floats) -> Evaluated:
        """Evaluate the estimand in each row of `scenarios`. It is quickest if each is near the one before."""

    def average(self, estimator: Estimator, shift: Shift, prior: Callable[[int], Floats]) -> Evaluated:
        """Average over a prior, which gives any number of scenarios that are spread evenly over it."""

    def read(self, estimator: Estimator, shift: Shift, detailed: bool) -> tuple[Details, Floats]:
        """Return the details at a fixed shift, if `detailed`, and the answer's variances."""

    def effects(self, cause: int | None) -> pd.DataFrame | None:
        """Return the size of each term's effect on a cause in the observed data, to judge a γ by."""

    @property
    def smoothed(self) -> bool:
        """Whether a model smooths a thin stretch of follow-up."""

    def describe(self) -> str:
        """How the dropouts are completed, such as "imputed 200 times"."""

    def report(self, tallies: Tree) -> Report:
        """Report on the work so far, and warn of whatever went wrong in the fits."""
