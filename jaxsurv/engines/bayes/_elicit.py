"""From what an expert says about the hazard ratio after dropout to a prior on its log, γ."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np
import numpyro.distributions as dist
from scipy import optimize, special

from jaxsurv.arrays import Floats
from jaxsurv.data import real_number
from jaxsurv.engines.bayes._families import ExpertPool, Normal, ShiftedLogNormal, StudentT, TwoPieceNormal, corner, ends
from jaxsurv.errors import DataError, JaxsurvWarning, in_python, one_of, spelt, warn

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


Family = Literal["best", "normal", "student_t", "skewed", "two_piece"]
_AS_GOOD, _POOR = 0.001, 0.05
"""Gaps between stated and fitted probabilities: one too small to choose a family by, and one worth a warning."""


class Statement(NamedTuple):
    """What the expert said. An elicited prior keeps it as `.statement`."""

    probabilities: Floats
    ratios: Floats
    family: str
    gap: float
    """The largest difference between a stated probability and the fitted one."""
    warnings: tuple[JaxsurvWarning, ...]


def _quantiles(hazard_ratio: object) -> tuple[Floats, Floats]:
    if not isinstance(hazard_ratio, Mapping) or len(hazard_ratio) < 2:
        example = in_python(", as in {0.05: 0.8, 0.5: 1.5, 0.95: 3.0}")
        raise DataError(f"{spelt('hazard_ratio')} needs at least two quantiles{example}.")
    pairs = sorted(
        (
            real_number(in_python("a probability in hazard_ratio", "probabilities"), p, 0, 1),
            real_number(f"the hazard ratio at {p}", ratio, 0),
        )
        for p, ratio in hazard_ratio.items()
    )
    for (p, ratio), (later, larger) in itertools.pairwise(pairs):
        if larger <= ratio:
            raise DataError(
                f"Quantiles must increase, but the hazard ratio is {ratio:g} at {p:g} and {larger:g} at {later:g}."
            )
    return np.array([p for p, _ in pairs]), np.array([ratio for _, ratio in pairs])


def _chips(chips: object) -> tuple[Floats, Floats]:
    if not isinstance(chips, Mapping) or not all(isinstance(key, tuple) and len(key) == 2 for key in chips):
        raise DataError("`chips` maps ranges of the hazard ratio to counts, as in {(0.5, 1): 2, (1, 2): 6, (2, 4): 2}.")
    bins = sorted(
        (*(real_number("a hazard ratio in chips", x, 0) for x in key), real_number("a count", n, 0, closed=True))
        for key, n in chips.items()
    )
    low, high, counts = np.array(bins).reshape(-1, 3).T
    if (high <= low).any() or (low[1:] < high[:-1]).any():
        raise DataError("The ranges in `chips` must each increase, and must not overlap.")
    if np.count_nonzero(counts) < 3:
        raise DataError("Chips in fewer than three ranges give fewer than two quantiles. Use narrower ranges.")
    low, high, shares = low[counts > 0], high[counts > 0], np.cumsum(counts[counts > 0])[:-1] / counts.sum()
    ratios, first = np.unique(np.append(high[:-1], low[1:]), return_index=True)
    return np.tile(shares, 2)[first], ratios


def _closest(fits: list[Candidate], *families: str) -> Candidate:
    """Return the distribution that fits the quantiles best; of two that fit alike, the simpler."""
    allowed = [fit for fit in fits if fit.family in families]
    least = min(fit.gap for fit in allowed)
    return next(fit for fit in allowed if fit.gap <= least + _AS_GOOD)


def _choose(family: Family, probabilities: Floats, gammas: Floats) -> Candidate:
    fits = candidates(probabilities, gammas)
    if family != "best":
        return _closest(fits, family)
    best = _closest(fits, "normal", "student_t", "skewed")
    if best.family == "skewed" and tail_faults(best.prior, probabilities, gammas):
        return _closest(fits, "normal", "two_piece")
    return best


def elicit(
    hazard_ratio: Mapping[float, float] | None = None,
    *,
    chips: Mapping[tuple[float, float], float] | None = None,
    family: Family = "best",
) -> dist.Distribution:
    """Fit a NumPyro distribution on γ to a statement about exp γ, the hazard ratio after dropping out.

    Args:
        hazard_ratio: Its quantiles, such as `{0.05: 0.8, 0.5: 1.5, 0.95: 3.0}`.
        chips: Or a histogram: how many chips the expert put on each range, such as `{(1, 1.5): 4, ...}`.
        family: "normal", "student_t", "skewed" (a shifted log-normal, which has a hard bound) or "two_piece" (normal
            tails of different spreads). "best" takes the closest of the first three, and the simpler of two that fit
            alike. It turns to the two-piece normal if that is a log-normal whose tails would get a warning.

    Returns:
        The distribution, which prints its family and parameters. Its `.statement` keeps what was said, for
        `prior_feedback`. A poor fit, a hard bound near the statement, or a tail far beyond it gives a warning.

    Example:
        >>> import jaxsurv as js
        >>> prior = js.elicit(hazard_ratio={0.025: 1.0, 0.975: 4.0})
        >>> type(prior).__name__, round(float(prior.mean), 3)
        ('Normal', 0.693)
    """
    one_of("family", family, get_args(Family))
    if (hazard_ratio is None) == (chips is None):
        raise DataError("Give either `hazard_ratio`, a dict of quantiles, or `chips`, a histogram.")
    probabilities, ratios = _quantiles(hazard_ratio) if chips is None else _chips(chips)
    name, prior, gap = _choose(family, probabilities, np.log(ratios))
    given = []
    if gap > _POOR:
        remedy = in_python(
            "Go over js.prior_feedback(prior) with the expert; a belief with two peaks is two priors, joined by "
            "js.pool_experts().",
            (
                f"Go over {spelt('hazard_ratio')} with the expert; for a belief with two peaks, run the analysis once "
                "for each."
            ),
        )
        given.append(
            f"{'No family fits' if family == 'best' else f'The {family} family does not fit'} this statement: the "
            f"closest is off by {gap:.2f} in probability. {remedy}"
        )
    if faults := tail_faults(prior, probabilities, np.log(ratios)):
        other = "" if family in ("best", "normal", "two_piece") else in_python(', or use family="two_piece"')
        given.append(
            f"The prior on γ, {prior}, {', and '.join(faults)}. Ask the expert for more extreme quantiles, such as "
            f"those at 1% and 99%{other}."
        )
    for message in given:
        warn(message)
    prior.statement = Statement(probabilities, ratios, name, gap, tuple(map(JaxsurvWarning, given)))
    return prior


def pool_experts(priors: Sequence[dist.Distribution], weights: Sequence[float] | None = None) -> dist.Distribution:
    """The mixture of several experts' priors on γ, which keeps their disagreement.

    Args:
        priors: A NumPyro distribution for each expert, as from `elicit`.
        weights: How much each counts; by default equally. They need not sum to 1.

    Returns:
        A NumPyro distribution, which prints each expert's share, family and parameters.

    Example:
        >>> import jaxsurv as js
        >>> doubtful, gloomy = js.elicit({0.025: 0.5, 0.975: 2.0}), js.elicit({0.025: 2.0, 0.975: 8.0})
        >>> round(float(js.pool_experts([doubtful, gloomy]).mean), 2)
        0.69
    """
    if not isinstance(priors, list | tuple) or not priors:
        raise DataError("`priors` must be a list of distributions, such as those that js.elicit() returns.")
    if not all(isinstance(prior, dist.Distribution) and prior.shape() == () for prior in priors):
        raise DataError("Each expert's prior must be a NumPyro distribution of one number, with shape ().")
    given = [1.0] * len(priors) if weights is None else np.atleast_1d(weights)
    shares = np.array([real_number("weights", weight, 0, closed=True) for weight in given])
    if shares.size != len(priors) or not shares.any():
        raise DataError(f"`weights` needs a number for each of the {len(priors)} experts, and not all 0.")
    return ExpertPool.of(list(priors), shares / shares.sum())


def elicit_from_lists(probabilities: Sequence[float], hazard_ratios: Sequence[float]) -> dist.Distribution:
    """`elicit`, from quantiles as a plan or a command gives them."""
    if not len(hazard_ratios) == len(probabilities) == len(set(probabilities)):
        raise DataError(
            f"There are {len(hazard_ratios)} hazard ratios for {len(set(probabilities))} distinct probabilities. "
            f"Give one for each of {spelt('probabilities')}."
        )
    return elicit(dict(zip(probabilities, hazard_ratios, strict=True)))
