"""Each family's closest prior to a statement, and what its tails say that the expert did not."""

from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import optimize, special

from jaxsurv.arrays import Floats
from jaxsurv.engines.bayes._families import Normal, ShiftedLogNormal, StudentT, TwoPieceNormal, corner, ends

_DEGREES = (5.0, 30.0, 15.0, 10.0, 7.0, 4.0, 3.0, 2.5, 2.0)
_NO_SKEW, _MOST_SKEW, _MOST_TWO_PIECE_SKEW = 1e-4, 8.0, 0.9
_FAR = 10.0
"""A 1% or 99% quantile this many times beyond the stated hazard ratios is the family's doing, not the expert's."""
_CUT_OFF, _CUT_OFF_WITH_NO_EFFECT = 0.01, 0.001
"""A bound matters if a normal tail would put this much beyond it; the second, if it rules out a hazard ratio of 1."""


class Candidate(NamedTuple):
    """A fitted prior."""

    family: str
    prior: dist.Distribution
    gap: float
    """The largest difference between a stated probability and the fitted one."""


def candidates(probabilities: Floats, gammas: Floats) -> list[Candidate]:
    """The simplest first. Quantiles weigh by the normal density, so that errors count as probabilities."""
    z = special.ndtri(probabilities)
    density = np.exp((np.min(z * z) - z * z) / 2)

    def line(standard: Floats) -> tuple[float, float]:
        columns = np.column_stack([density, density * standard])
        loc, scale = np.linalg.lstsq(columns, density * gammas)[0].tolist()
        return loc, scale

    def skewed(family: type[ShiftedLogNormal | TwoPieceNormal], most: float) -> dist.Distribution:
        def standard(skew: float) -> Floats:
            return z * special.exprel(skew * z) if family is ShiftedLogNormal else z + skew * corner(z)

        def misses(skew: Floats) -> Floats:
            loc, scale = line(standard(skew[0]))
            return density * (loc + scale * standard(skew[0]) - gammas) / np.ptp(gammas)

        skew = 0.0
        if np.unique(z).size > 2:
            search = optimize.least_squares(
                misses, [0.0], "3-point", (-most, most), "dogbox", ftol=1e-15, xtol=1e-15, gtol=1e-15
            )
            skew = float(search.x[0])
        return Normal(*line(z)) if abs(skew) < _NO_SKEW else family(*line(standard(skew)), skew)

    priors = [
        ("normal", Normal(*line(z))),
        *(("student_t", StudentT(df, *line(special.stdtrit(df, probabilities)))) for df in _DEGREES),
        ("skewed", skewed(ShiftedLogNormal, _MOST_SKEW)),
        ("two_piece", skewed(TwoPieceNormal, _MOST_TWO_PIECE_SKEW)),
    ]
    return [Candidate(name, prior, float(np.abs(prior.cdf(gammas) - probabilities).max())) for name, prior in priors]


def as_ratio(gamma: float) -> str:
    """exp γ for a sentence, even where it would overflow."""
    return f"{np.exp(gamma):.3g}" if abs(gamma) < 700 else f"exp({gamma:.3g})"


def tail_faults(prior: dist.Distribution, probabilities: Floats, gammas: Floats) -> list[str]:
    """A hard bound near the statement, and a quantile far beyond it, as things that the prior does."""
    faults, z = [], special.ndtri(probabilities)
    for sign, bound, tail, side in zip((-1, 1), ends(prior), (0.01, 0.99), ("below", "above"), strict=True):
        # Outwards on this side, so that the last is the most extreme.
        stated, normal = (sign * gammas)[::sign], (sign * z)[::sign]
        inner = np.flatnonzero(normal < normal[-1])[-1]
        spread = (stated[-1] - stated[inner]) / (normal[-1] - normal[inner])
        cut_off = special.ndtr(-normal[-1] - (sign * bound - stated[-1]) / spread)
        if cut_off > (_CUT_OFF_WITH_NO_EFFECT if sign * bound <= 0 else _CUT_OFF):
            faults.append(f"has a hard bound, with no chance of a hazard ratio {side} {as_ratio(bound)}")
        quantile = float(prior.icdf(tail))
        if sign * quantile - stated[-1] > np.log(_FAR):
            faults.append(
                f"extrapolates far, to a {tail:.0%} quantile of {as_ratio(quantile)} when nothing {side} "
                f"{as_ratio(sign * stated[-1])} was stated"
            )
    return faults
