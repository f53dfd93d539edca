"""Dropouts fare as like subjects who stayed."""

from __future__ import annotations

from dataclasses import dataclass, field

from jaxsurv.assumptions._cox import CoxBased, Parameters
from jaxsurv.assumptions._tail import Tail
from jaxsurv.data import Columns


@dataclass(frozen=True)
class Independent(CoxBased):
    """After censoring, the hazard of like subjects who stayed, by the formula's Cox model (Jackson et al. 2014).

    Each group that a question compares has its own baseline hazard, and the groups share the other coefficients.

    Args:
        by: Fit a whole model in each level of these columns.
        tail: With "followed", a small hazard goes on after the last event for as long as anyone like the dropout was
            followed, and the dropout is censored then. With "zero" there is none. With "constant" it goes on until
            `end`, at the rate of the last fifth of the events.
        parameters: "normal" is a shortcut for very large data: β is drawn from its normal approximation and nothing
            is resampled, so the baseline's own uncertainty is left out and intervals are a little narrow.
        proportional: Whether to take the formula's Cox model as it stands, with one baseline for all the groups in
            each stratum. With `tail="zero"` that is Jackson's published method.

    Example:
        >>> import jaxsurv as js
        >>> js.assumptions.Independent(by="arm", tail="constant").describe()
        'Independent censoring, by a Cox model, within arm'
    """

    by: Columns | None = None
    tail: Tail = "followed"
    parameters: Parameters = field(default="bootstrap", kw_only=True)
    proportional: bool = field(default=False, kw_only=True)

    _baseline = "of like subjects who stayed"
    _ignorable = True

    def describe(self) -> str:
        return f"Independent censoring, by a Cox model{self._within}"
