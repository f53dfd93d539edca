"""The prior on γ: whom each of its parts applies to, and draws from it."""

import contextlib
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import numpyro.distributions as dist
import scipy
from scipy import special

from jaxsurv.arrays import Codes, Flags, Floats
from jaxsurv.data import Table, as_factor, grouping_column, listing, real_number, show
from jaxsurv.engines.bayes._families import draw
from jaxsurv.errors import DataError, spelt
from jaxsurv.runtime import float64

Prior: TypeAlias = dist.Distribution | float
Priors: TypeAlias = Prior | Mapping[Any, Prior]
"""One for everyone, or one for each level."""

_OVERSAMPLING = 16


def sample_prior(prior: Prior, count: int, seed: int) -> Floats:
    """Independent draws from a distribution, or copies of a number."""
    if not isinstance(prior, dist.Distribution):
        return np.full(count, float(prior))
    try:
        draws = np.asarray(draw(prior, count, seed), float)
    except NotImplementedError:
        raise DataError(
            f"{type(prior).__name__} cannot be sampled. The data say nothing of γ: its prior must be proper."
        ) from None
    if not np.isfinite(draws).all():
        raise DataError(f"The prior, a {type(prior).__name__}, gives draws that are not finite. Check its parameters.")
    return draws


def _even_sample(prior: Prior, count: int, seed: int) -> Floats:
    return np.sort(sample_prior(prior, count * _OVERSAMPLING, seed))[_OVERSAMPLING // 2 :: _OVERSAMPLING]


def _quantiles(prior: Prior, count: int) -> Floats:
    """Return the quantiles at the middles of equal shares. They are exact if the distribution can give them."""
    if isinstance(prior, dist.Distribution):
        # Some need a package that may not be there.
        with contextlib.suppress(NotImplementedError, ImportError, AttributeError), float64():
            if np.isfinite(exact := np.asarray(prior.icdf((np.arange(count) + 0.5) / count), float)).all():
                return np.sort(exact)
    return _even_sample(prior, count, 0)


def read_single(prior: Any, name: str = "`prior`") -> Prior:
    """A distribution of one number, or a number."""
    if isinstance(prior, dist.Distribution):
        if prior.shape() != ():
            raise DataError(
                f"{name} has shape {prior.shape()}, and needs shape (): one γ. For several, use {spelt('prior_by')}."
            )
        return prior
    if not isinstance(prior, numbers.Real) and getattr(prior, "shape", None) != ():
        raise DataError(
            f"{name} must be a NumPyro distribution or a number, not {type(prior).__name__}. See js.elicit()."
        )
    return real_number(name.strip("`"), prior if isinstance(prior, numbers.Real) else float(prior))


@dataclass(frozen=True)
class GammaPrior:
    """A γ for each level of `by` that has a shifted subject, or one for everyone."""

    by: str | None
    levels: tuple[object, ...]
    codes: Codes
    """Each subject's level; 0 for one who is not shifted."""
    parts: tuple[Prior, ...]
    """A prior for each level, or one of them all jointly."""
    correlation: float

    @classmethod
    def read(cls, prior: object, by: str | None, correlation: float, table: Table, shifted: Flags) -> "GammaPrior":
        correlation = real_number("correlation", correlation, -1, 1, closed=True)
        if by is None:
            if isinstance(prior, Mapping) or correlation:
                raise DataError(
                    f"A dict of priors, or a `correlation`, needs {spelt('prior_by')}: the column that has the levels."
                )
            return cls(None, (None,), np.zeros(len(table), np.int32), (read_single(prior),), 0.0)
        if not isinstance(by, str):
            raise DataError(f"{spelt('prior_by')} must be one column's name, or an expression.")
        column = as_factor(grouping_column(by, table))
        codes, known = column.cat.codes.to_numpy(), list(column.cat.categories)
        table.refuse(
            shifted & (codes < 0), f"{spelt('prior_by')} ({by}) is missing", "Each shifted subject needs a level."
        )
        used = np.unique(codes[shifted if shifted.any() else codes >= 0])
        levels = tuple(known[code] for code in used)
        if isinstance(prior, Mapping):
            if strangers := [key for key in prior if key not in known]:
                raise DataError(f"{by} has no level {listing(map(repr, strangers))}. Its levels: {listing(known, 12)}.")
            if absent := [level for level in levels if level not in prior]:
                raise DataError(f"There is no prior for {by} = {listing(absent)}. Give one; 0 means no shift.")
            parts = tuple(read_single(prior[level], f"The prior for {by} = {show(level)}") for level in levels)
        elif isinstance(prior, dist.Distribution) and prior.shape() != ():
            if prior.shape() != (len(levels),) or correlation:
                raise DataError(
                    f"`prior` has shape {prior.shape()}. A joint prior takes no `correlation`, and needs shape "
                    f"({len(levels)},), for {by} = {listing(levels, 12)} in that order."
                )
            parts = (prior,)
        else:
            parts = (read_single(prior),) * len(levels)
        if correlation * (len(levels) - 1) < -1:
            raise DataError(f"{len(levels)} priors cannot all have a correlation of {correlation:g}.")
        return cls(by, levels, np.where(shifted, np.searchsorted(used, codes), 0).astype(np.int32), parts, correlation)

    def names(self) -> list[str]:
        """Return the name of each γ."""
        return ["γ"] if self.by is None else [f"γ for {self.by} = {show(level)}" for level in self.levels]

    def describe(self) -> str:
        """Describe each γ's prior in words, as hazard ratios."""
        parts, quantiles = [], np.exp(np.quantile(self.draw(10_000, 0), [0.05, 0.5, 0.95], 0).T)
        for name, (low, middle, high) in zip(self.names(), quantiles, strict=True):
            spread = f" (90% prior interval {low:.2g} to {high:.2g})" if high > low else ""
            parts.append(f"{middle:.2g}{spread}{name.removeprefix('γ')}")
        return listing(parts, len(parts))

    @property
    def _joint(self) -> bool:
        return isinstance(self.parts[0], dist.Distribution) and self.parts[0].shape() != ()

    def _joined(self, margins: list[Floats], normal: Floats) -> Floats:
        """Sorted margins, by a Gaussian copula that is made from independent normals."""
        mean, shared = normal.mean(axis=1, keepdims=True), 1 + self.correlation * (len(self.levels) - 1)
        normal = np.sqrt(1 - self.correlation) * (normal - mean) + np.sqrt(shared) * mean
        return np.take_along_axis(np.stack(margins, axis=1), normal.argsort(axis=0).argsort(axis=0), axis=0)

    def draw(self, count: int, seed: int) -> Floats:
        """Return (count, levels) draws, in which each margin is spread evenly over its quantiles."""
        random = np.random.default_rng(seed % 2**64)
        seeds = random.integers(2**62, size=len(self.levels))
        if self._joint:
            return sample_prior(self.parts[0], count, seeds[0])
        margins = [_even_sample(part, count, seed) for part, seed in zip(self.parts, seeds, strict=True)]
        return self._joined(margins, random.normal(size=(count, len(self.levels))))

    def spread(self, count: int) -> Floats:
        """Return such draws with no seed, on Sobol's points. `count` is a power of two."""
        normal = special.ndtri(scipy.stats.qmc.Sobol(len(self.levels), scramble=False).random(count) + 0.5 / count)
        if isinstance(prior := self.parts[0], dist.MultivariateNormal):
            return np.asarray(prior.loc, float) + normal @ np.asarray(prior.scale_tril, float).T
        return (
            self.draw(count, 0)
            if self._joint
            else self._joined([_quantiles(part, count) for part in self.parts], normal)
        )
