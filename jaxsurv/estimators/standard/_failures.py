"""Saying why a likelihood has no finite maximum."""

from collections.abc import Sequence

import numpy as np

from jaxsurv.arrays import Flags, Floats
from jaxsurv.data import Level, listing
from jaxsurv.errors import ConvergenceError, in_python, warn
from jaxsurv.numerics import MAX_ITERATIONS, Fit, Status
from jaxsurv.results import Estimates

_MERGE = "Merge rare levels with ifelse(), or remove the term. If it is the arm, the data give no hazard ratio."


def infinite_terms(fit: Fit) -> Floats:
    """+1 or −1 for each coefficient that ran off to infinity, and 0 for the others."""
    if fit.status == Status.CONVERGED:
        return np.zeros_like(fit.drift)
    return np.where(np.abs(fit.drift) > 1e-3 * np.abs(fit.drift).max(initial=0.0), np.sign(fit.drift), 0.0)


def explain_failure(fit: Fit, levels: Sequence[Level], event: Flags, terms: Sequence[str], noun: str = "event") -> str:
    """Why a fit has no finite estimate, naming the terms. `noun` is what the model counts as an event."""
    if not event.any():
        return f"there are no {noun}s"
    signs = infinite_terms(fit)
    if signs.any():
        infinite = [f"{terms[k]} is {'+' if signs[k] > 0 else '-'}infinity" for k in np.flatnonzero(signs).tolist()]
        empty = [level.description for level in levels if not event[level.rows].any()]
        reason = (
            f"there are no {noun}s where {listing(empty)}" if empty else f"the covariates order the {noun}s perfectly"
        )
        return f"{reason}, so the coefficient of {listing(infinite)}"
    if fit.status == Status.SINGULAR:
        blind = listing(terms[k] for k in np.flatnonzero(~fit.informed).tolist())
        return f"among those at risk at the {noun} times, {blind} is constant or follows from the other terms"
    largest = terms[int(np.argmax(np.abs(fit.estimate)))]
    return f"it did not converge in {MAX_ITERATIONS} iterations; look for extreme values in {largest}"


def remedy_for(levels: Sequence[Level], event: Flags) -> str:
    """What to do about that. The term at fault may be the very one under test."""
    if all(event[level.rows].any() for level in levels):
        return "Remove or recode that term, or move it into strata()."
    return (
        "If that is a rare level of a covariate, merge it with another. If it is an arm, the data hold no hazard for γ "
        "to multiply there, and no ratio: compare the arms by the log-rank test."
    )


def accept_limit(fit: Fit, model: str, cause: str, test: str = "logrank") -> None:
    """Warn of a fit whose only fault is an infinite coefficient, and refuse any other that did not converge."""
    signs = infinite_terms(fit)
    if fit.status != Status.SINGULAR or not signs.any() or (~fit.informed & (signs == 0)).any():
        raise ConvergenceError(f"The {model} cannot be fitted: {cause}. Remove or recode that term.")
    warn(
        f"In the {model} {cause}, and has no standard error, interval or p-value. Any other terms are at their "
        "limit. " + in_python(f"Merge rare levels, or use {test}(), which stays valid.", _MERGE)
    )


def at_limit(estimate: Floats, covariance: Floats, signs: Floats) -> tuple[Estimates, Floats]:
    """Estimates and their covariance, with ±∞ and NaN for the terms that have a sign."""
    finite = signs == 0
    covariance = np.where(np.outer(finite, finite), covariance, np.nan)
    return Estimates(np.where(finite, estimate, np.copysign(np.inf, signs)), np.diag(covariance)), covariance


def maximum_of(fit: Fit) -> float:
    """The log likelihood of a reduced model, which has a limit even where a coefficient is infinite."""
    if fit.status == Status.NOT_CONVERGED:
        raise ConvergenceError("A model with only the earlier terms does not converge. Use anova('wald').")
    return float(fit.log_likelihood)
