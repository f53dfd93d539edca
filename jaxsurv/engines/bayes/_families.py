"""The distributions that elicitation returns.

Each prints its family and parameters. Outside a trace its quantiles and probabilities come from SciPy, so that looking
at a prior compiles nothing.
"""

from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike
from numpyro.distributions import constraints
from scipy import special

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.runtime import compiled, float64

_CORNER = 0.25
"""The width, in standard deviations, over which a two-piece normal passes from one spread to the other."""
_NODES = np.linspace(-12, 12, 481)
_MASSES = special.softmax(-(_NODES**2) / 2)


def _on_host(*given: object) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given))


def _libraries(*given: object) -> tuple[ModuleType, ModuleType]:
    """NumPy and SciPy's special functions, or JAX's if anything is traced."""
    return (np, special) if _on_host(given) else (jnp, jax.scipy.special)


def _number(value: object) -> str:
    if not _on_host(value) or np.asarray(value).dtype.kind not in "fiu":
        return str(value)
    return (
        f"{float(np.asarray(value)):.4g}"
        if np.ndim(np.asarray(value)) == 0
        else np.array2string(np.asarray(value), precision=4, separator=", ")
    )


def _written(prior: dist.Distribution) -> str:
    """The family, with its parameters."""
    parameters = (f"{name}={_number(vars(prior)[name])}" for name in prior.arg_constraints if name in vars(prior))
    return f"{type(prior).__name__}({', '.join(parameters)})"


def _invert_cdf(prior: dist.Distribution, probability: ArrayLike, xp: ModuleType) -> AnyArray:
    probability = xp.asarray(probability, float)

    def halve(_: object, ends: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        middle = (ends[0] + ends[1]) / 2
        short = prior.cdf(middle) < probability
        return xp.where(short, middle, ends[0]), xp.where(short, ends[1], middle)

    ends = xp.full_like(probability, -1e6), xp.full_like(probability, 1e6)
    if xp is jnp:
        return jax.lax.fori_loop(0, 70, halve, ends)[1]
    for step in range(70):
        ends = halve(step, ends)
    return ends[1]


class _Elicited(dist.Distribution):
    """loc + scale × a rising function of a standard normal, which is 0 at 0."""

    loc: ArrayLike
    scale: ArrayLike

    def __repr__(self) -> str:
        return _written(self)

    def _bend(self, z: AnyArray, xp: ModuleType) -> AnyArray:
        return z

    def _straighten(self, x: AnyArray, xp: ModuleType) -> AnyArray:
        return x

    def _standard(self, value: ArrayLike, xp: ModuleType) -> AnyArray:
        return (xp.asarray(value, float) - xp.asarray(self.loc)) / xp.asarray(self.scale)

    def _in_units(self, x: AnyArray, xp: ModuleType) -> AnyArray:
        return xp.asarray(self.loc) + xp.asarray(self.scale) * x

    def _from_normal(self, z: AnyArray) -> AnyArray:
        xp = _libraries(self, z)[0]
        return self._in_units(self._bend(xp.asarray(z), xp), xp)

    def cdf(self, value: ArrayLike) -> AnyArray:  # type: ignore[override]
        xp, functions = _libraries(self, value)
        return functions.ndtr(self._straighten(self._standard(value, xp), xp))

    def icdf(self, q: ArrayLike) -> AnyArray:  # type: ignore[override]
        xp, functions = _libraries(self, q)
        return self._in_units(self._bend(functions.ndtri(xp.asarray(q, float)), xp), xp)


class Normal(_Elicited, dist.Normal):  # type: ignore[misc]
    """NumPyro's normal."""


class StudentT(_Elicited, dist.StudentT):  # type: ignore[misc]
    """NumPyro's, with quantiles that need no further package."""

    def __init__(self, df: ArrayLike, loc: ArrayLike, scale: ArrayLike) -> None:
        # NumPyro's own constructor compiles four programs to broadcast these numbers.
        self.df, self.loc, self.scale, self._chi2 = df, loc, scale, dist.Chi2(df)
        dist.Distribution.__init__(self, batch_shape=())

    def cdf(self, value: ArrayLike) -> AnyArray:  # type: ignore[override]
        if _on_host(self, value):
            return special.stdtr(np.asarray(self.df, float), self._standard(value, np))
        return dist.StudentT.cdf(self, value)

    def icdf(self, q: ArrayLike) -> AnyArray:  # type: ignore[override]
        if _on_host(self, q):
            return self._in_units(special.stdtrit(np.asarray(self.df, float), np.asarray(q, float)), np)
        return _invert_cdf(self, q, jnp)


class _Skewed(_Elicited):
    """`loc` is the median. Above a skew of 0 the longer tail is on the right."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {  # type: ignore[misc]
        "loc": constraints.real,
        "scale": constraints.positive,
        "skew": constraints.real,
    }

    def __init__(self, loc: float, scale: float, skew: float) -> None:
        self.loc, self.scale, self.skew = loc, scale, skew
        super().__init__(batch_shape=())

    def _log_slope(self, z: Array) -> Array:
        raise NotImplementedError

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        return jax.device_put(self._from_normal(jax.random.normal(key, sample_shape)))

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        z = self._straighten(self._standard(value, jnp), jnp)
        within = jnp.where(jnp.isinf(z), 0.0, z)
        density = jax.scipy.stats.norm.logpdf(within) - self._log_slope(within) - jnp.log(self.scale)
        return jnp.where(jnp.isinf(z), -jnp.inf, density)


class ShiftedLogNormal(_Skewed):
    """loc + scale × (exp(skew × Z) − 1) / skew, with Z standard normal. Its short side ends at loc − scale / skew."""

    pytree_aux_fields = ("_has_floor",)

    def __init__(self, loc: float, scale: float, skew: float) -> None:
        self._has_floor = bool(skew > 0)
        super().__init__(loc, scale, skew)

    @property
    def bound(self) -> ArrayLike:
        """The least possible value if the skew is above 0, and the greatest if not."""
        return self.loc - self.scale / self.skew  # type: ignore[operator]

    @constraints.dependent_property(is_discrete=False, event_dim=0)  # type: ignore[arg-type]
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return (constraints.greater_than if self._has_floor else constraints.less_than)(self.bound)

    def _bend(self, z: AnyArray, xp: ModuleType) -> AnyArray:
        skew = xp.asarray(self.skew)
        return xp.expm1(skew * z) / skew

    def _straighten(self, x: AnyArray, xp: ModuleType) -> AnyArray:
        skew = xp.asarray(self.skew)
        beyond = skew * x <= -1
        return xp.where(
            beyond, -xp.inf if self._has_floor else xp.inf, xp.log1p(xp.where(beyond, 0.0, skew * x)) / skew
        )

    def _log_slope(self, z: Array) -> Array:
        return self.skew * z

    @property
    def mean(self) -> AnyArray:  # type: ignore[override]
        xp = _libraries(self)[0]
        return self._in_units(xp.expm1(self.skew**2 / 2) / self.skew, xp)

    @property
    def variance(self) -> AnyArray:  # type: ignore[override]
        xp = _libraries(self)[0]
        return (self.scale / self.skew) ** 2 * xp.exp(self.skew**2) * xp.expm1(self.skew**2)


def corner(z: AnyArray, xp: ModuleType = np) -> AnyArray:
    """|z|, rounded off near 0."""
    return xp.hypot(z, _CORNER) - _CORNER


class TwoPieceNormal(_Skewed):
    """Normal tails, of spread scale × (1 − skew) on the left and scale × (1 + skew) on the right, joined smoothly."""

    support = constraints.real

    def _bend(self, z: AnyArray, xp: ModuleType) -> AnyArray:
        bent = xp.where(xp.isinf(z), 0.0, z)
        return z + xp.asarray(self.skew) * corner(bent, xp)

    def _straighten(self, x: AnyArray, xp: ModuleType) -> AnyArray:
        skew = xp.asarray(self.skew)
        moved, room = x + skew * _CORNER, 1 - skew**2
        return (moved - skew * xp.sqrt(xp.where(xp.isinf(x), 0.0, moved) ** 2 + room * _CORNER**2)) / room

    def _log_slope(self, z: Array) -> Array:
        return jnp.log1p(self.skew * z / jnp.hypot(z, _CORNER))

    @property
    def mean(self) -> AnyArray:  # type: ignore[override]
        return self.loc + self.scale * self.skew * (_MASSES @ corner(_NODES))

    @property
    def variance(self) -> AnyArray:  # type: ignore[override]
        return self.scale**2 * (1 + self.skew**2 * np.cov(corner(_NODES), aweights=_MASSES, ddof=0))


def as_elicited(prior: dist.Distribution) -> dist.Distribution:
    """NumPyro's normal or Student t as ours, and any other distribution as it is."""
    if type(prior) is dist.Normal:
        return Normal(prior.loc, prior.scale)
    return StudentT(prior.df, prior.loc, prior.scale) if type(prior) is dist.StudentT else prior


def ends(prior: dist.Distribution) -> tuple[float, float]:
    """The least and the greatest value that a prior allows."""
    low, high = getattr(prior.support, "lower_bound", -np.inf), getattr(prior.support, "upper_bound", np.inf)
    return float(low), float(high)


class ExpertPool(dist.MixtureGeneral):
    """A linear pool of priors."""

    @classmethod
    def of(cls, priors: list[dist.Distribution], shares: Floats) -> "ExpertPool":
        """The support reaches as far as that of any expert who has a share."""
        support: constraints.Constraint = constraints.real
        if _on_host(priors):
            lows, highs = zip(*(ends(prior) for prior, share in zip(priors, shares, strict=True) if share), strict=True)
            low, high = min(lows), max(highs)
            if low > -np.inf:
                support = constraints.interval(low, high) if high < np.inf else constraints.greater_than(low)
            elif high < np.inf:
                support = constraints.less_than(high)
        return cls(dist.CategoricalProbs(shares), list(map(as_elicited, priors)), support=support)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        shares, priors = self.mixing_distribution.probs, self.component_distributions
        parts = (
            f"{_number(shares[k])} × {prior if isinstance(prior, ExpertPool) else _written(prior)}"
            for k, prior in enumerate(priors)
        )  # type: ignore[index]
        return f"ExpertPool({' + '.join(parts)})"

    def _library(self, value: ArrayLike) -> ModuleType:
        ours = all(
            isinstance(component, _Elicited) or (isinstance(component, ExpertPool) and component._library(value) is np)
            for component in self.component_distributions
        )
        return np if ours and _on_host(self, value) else jnp

    def cdf(self, samples: ArrayLike) -> AnyArray:  # type: ignore[override]
        xp = self._library(samples)
        shares = xp.stack([prior.cdf(samples) for prior in self.component_distributions], -1)
        return shares @ xp.asarray(self.mixing_distribution.probs)

    def icdf(self, q: ArrayLike) -> AnyArray:  # type: ignore[override]
        return _invert_cdf(self, q, self._library(q))


@compiled("size")
def _standard_normals(seed: Array, size: int) -> Array:
    return jax.random.normal(jax.random.key(seed), (size,))


def draw(prior: dist.Distribution, count: int, seed: int) -> AnyArray:
    """Sample a prior. A longer run of normals begins with the shorter one, so one program serves any usual count."""
    if isinstance(prior, Normal | _Skewed):
        return prior._from_normal(np.asarray(_standard_normals(np.int64(seed), size=max(count, 2**18)))[:count])
    with float64():
        return prior.sample(jax.random.key(np.int64(seed)), (count,))
