"""The distributions that elicitation returns, beyond NumPyro's normal."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy import special
from jaxtyping import Array, ArrayLike

from jaxsurv.arrays import AnyArray


def bend(z: AnyArray, skew: AnyArray) -> Array:
    """(exp(skew × z) − 1) / skew, which is z at a skew of 0."""
    flat = jnp.abs(skew) < 1e-6
    return jnp.where(flat, z + skew * z * z / 2, jnp.expm1(skew * z) / jnp.where(flat, 1.0, skew))


def _invert_cdf(prior: dist.Distribution, probability: ArrayLike) -> Array:
    probability = jnp.asarray(probability, float)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        short = prior.cdf(middle) < probability
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    return jax.lax.fori_loop(0, 70, halve, (0 * probability - 1e6, 0 * probability + 1e6))[1]


class StudentT(dist.StudentT):
    """NumPyro's, with quantiles that need no further package."""

    def icdf(self, q: ArrayLike) -> Array:
        return _invert_cdf(self, q)


class ExpertPool(dist.MixtureGeneral):
    """A linear pool of priors."""

    def cdf(self, samples: ArrayLike) -> Array:
        return (
            jnp.stack([each.cdf(samples) for each in self.component_distributions], -1) @ self.mixing_distribution.probs
        )

    def icdf(self, q: ArrayLike) -> Array:
        return _invert_cdf(self, q)


class ShiftedLogNormal(dist.Distribution):
    """loc + scale × (exp(skew × Z) − 1) / skew, with Z standard normal. `loc` is the median.

    Above a skew of 0 the long tail is on the right, and no value is below loc − scale / skew; below 0, the reverse.
    """

    arg_constraints: ClassVar[dict[str, dist.constraints.Constraint]] = {  # type: ignore[misc]
        "loc": dist.constraints.real,
        "scale": dist.constraints.positive,
        "skew": dist.constraints.real,
    }
    support = dist.constraints.real

    def __init__(self, loc: float, scale: float, skew: float) -> None:
        self.loc, self.scale, self.skew = loc, scale, skew
        super().__init__(batch_shape=())

    def _normal(self, value: ArrayLike) -> tuple[Array, Array]:
        """The z of a value, and whether the value can occur."""
        inner = self.skew * (jnp.asarray(value) - self.loc) / self.scale
        return jnp.log1p(jnp.where(inner > -1, inner, 0.0)) / self.skew, inner > -1

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.loc + self.scale * bend(jax.random.normal(key, sample_shape), self.skew)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        z, possible = self._normal(value)
        return jnp.where(possible, dist.Normal().log_prob(z) - self.skew * z - jnp.log(self.scale), -jnp.inf)

    def cdf(self, value: ArrayLike) -> Array:
        z, possible = self._normal(value)
        return jnp.where(possible, special.ndtr(z), 1.0 * (self.skew < 0))

    def icdf(self, q: ArrayLike) -> Array:
        return self.loc + self.scale * bend(special.ndtri(jnp.asarray(q)), self.skew)

    @property
    def mean(self) -> Array:
        return self.loc + self.scale * jnp.expm1(self.skew**2 / 2) / self.skew

    @property
    def variance(self) -> Array:
        return (self.scale / self.skew) ** 2 * jnp.exp(self.skew**2) * jnp.expm1(self.skew**2)
