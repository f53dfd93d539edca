"""The protocol of an assumption, and the model that any class which follows it gets."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Floats, Tree
from jaxsurv.assumptions._cox_layout import Proportional
from jaxsurv.assumptions._tail import TAILS
from jaxsurv.core import (
    CELLS,
    ENTRY,
    Cohort,
    Drawn,
    Expected,
    Model,
    Modelled,
    Prepared,
    Replicates,
    Report,
    Scheme,
    Shape,
    Static,
    Subjects,
    cells,
    modelled_columns,
    require_shapes,
    settle,
    users_code,
)
from jaxsurv.data import Frame, RightSide, Sample, listing, read_columns, read_switch
from jaxsurv.errors import ConvergenceError, DataError, one_of, spelt
from jaxsurv.numerics import DISTRIBUTIONS, Accrual, reserve_under
from jaxsurv.runtime import compiled, concrete, float64, on_device, repeated, require_memory

_HALVINGS = 64
_CHOICES = {"tail": TAILS, "parameters": ("bootstrap", "normal"), "dist": DISTRIBUTIONS}


class Needs(NamedTuple):
    """What is to be read. No row may lack a value in any of it."""

    formula: str
    data: Frame
    rights: tuple[RightSide, ...] = ()
    by: tuple[str, ...] = ()


class Assumption:
    """The hazard after censoring. For one of your own, write `fit` and `cumulative_hazard` in `jax.numpy`.

    A field `by` fills `cohort.group` and keeps the bootstrap within those groups, and a field `columns` fills
    `cohort.columns`. A frozen dataclass is compiled once for all analyses. γ, `end`, the bootstrap and the draws are
    the engine's work.

    Example:
        >>> import jaxsurv as js
        >>> class ConstantRate(js.assumptions.Assumption):
        ...     def fit(self, cohort):
        ...         return cohort.weight @ cohort.event / (cohort.weight @ cohort.time)
        ...
        ...     def cumulative_hazard(self, fitted, cohort, time):
        ...         return fitted * time
        >>> js.analyse("Surv(time, event) ~ 1", js.datasets.trial(), assume=ConstantRate(), end="end").imputations().m
        200
    """

    def __post_init__(self) -> None:
        """The library's own fields are checked at once, and a list becomes a tuple, so that the whole is hashable."""
        if not type(self).__module__.startswith("jaxsurv."):
            return
        for name, value in vars(self).items():
            if name in _CHOICES:
                one_of(name, value, _CHOICES[name])
            if name == "by" and value is not None and not isinstance(value, str):
                object.__setattr__(self, name, read_columns(name, value))
            if name == "proportional":
                read_switch(name, value)
            if name == "arm" and value is not None and not isinstance(value, str):
                raise DataError("`arm` must be a column's name.")

    def fit(self, cohort: Cohort) -> Tree:
        """Estimate the parameters. A sample in which any is not finite is drawn again.

        Args:
            cohort: The observed data. Its `weight` holds a bootstrap sample's counts.

        Returns:
            Any pytree of arrays. By default there is nothing to estimate.

        Example:
            >>> import jaxsurv as js
            >>> class ConstantRate(js.assumptions.Assumption):
            ...     def fit(self, cohort):
            ...         return cohort.weight @ cohort.event / (cohort.weight @ cohort.time)
            >>> import numpy as np
            >>> time, status = np.array([1.0, 3.0]), np.array([1, 0])
            >>> cohort = js.Cohort(time=time, status=status, weight=np.ones(2), end=time, imputed=status == 0)
            >>> float(ConstantRate().fit(cohort))
            0.25
        """
        return ()

    def cumulative_hazard(self, fitted: Tree, cohort: Cohort, time: Array) -> Array:
        """Each subject's cumulative hazard at a time of their own. Only its rise after their censoring matters.

        Args:
            fitted: What `fit` returned.
            cohort: The observed data. A dropout's `time` is when they left.
            time: One for each subject.

        Returns:
            An array of the same shape, which must not fall as `time` grows.

        Example:
            >>> import numpy as np, jaxsurv as js
            >>> class Doubled(js.assumptions.Assumption):
            ...     def cumulative_hazard(self, fitted, cohort, time):
            ...         return 2 * fitted * time
            >>> time, status = np.array([1.0, 3.0]), np.array([1, 0])
            >>> cohort = js.Cohort(time=time, status=status, weight=np.ones(2), end=time, imputed=status == 0)
            >>> Doubled().cumulative_hazard(0.25, cohort, cohort.end).tolist()
            [0.5, 1.5]
        """
        raise DataError(f"{type(self).__name__} needs a method cumulative_hazard(self, fitted, cohort, time).")

    def describe(self) -> str:
        """The assumption in a few words, for a result's notes.

        Returns:
            By default the name of the class.

        Example:
            >>> import jaxsurv as js
            >>> js.assumptions.Independent(by="arm").describe()
            'Independent censoring, by a Cox model, within arm'
        """
        return type(self).__name__

    # The library's own assumptions replace the methods below, to draw exactly and faster.

    _takes: ClassVar[tuple[Shape, ...]] = ()
    _baseline = "that the assumption gives them"
    """What γ multiplies, to follow "times the hazard"."""
    _ignorable: ClassVar[bool] = False
    """Whether at γ = 0 dropouts fare as like subjects who stayed, so that it does no harm to impute completers too."""
    _fits_formula: ClassVar[bool] = False
    """Whether it fits the formula's terms, and so can take one more."""

    @property
    def _by(self) -> tuple[str, ...]:
        return read_columns("by", getattr(self, "by", None))

    @property
    def _columns(self) -> tuple[str, ...]:
        return read_columns("columns", getattr(self, "columns", None))

    @property
    def _within(self) -> str:
        shared = ", with proportional hazards" if getattr(self, "proportional", False) is True else ""
        return shared + (f", within {listing(self._by)}" if self._by else "")

    def _apart(self, subjects: Subjects) -> tuple[str, ...]:
        """The columns, besides `by`, whose groups it gives hazards of their own because they are compared."""
        return ()

    def _references(self) -> dict[str, object]:
        """The control level that it names, by column."""
        return {}

    def _arms(self) -> list[str]:
        """The columns whose value a dropout may exchange for another's."""
        return []

    def _needs(self, formula: str, data: Frame) -> Needs:
        return Needs(formula, data, by=self._by + self._columns)

    def _modelled(self, sample: Sample) -> Modelled:
        """The effects that its draws carry."""
        return modelled_columns([sample.right], self._by + self._columns, sample.table)

    def _for(self, subjects: Subjects) -> Prepared:
        """`_prepare`, unless it cannot take the shape of these data."""
        remedy = "Use an assumption that rests on a Cox model: Independent, JumpToReference or RetrievedDropout."
        require_shapes(subjects.cohort, self._takes, type(self).__name__, remedy)
        if getattr(self, "parameters", None) == "normal":
            require_shapes(subjects.cohort, [ENTRY], "parameters='normal'", "Use parameters='bootstrap'.")
        return self._prepare(subjects)

    def _proportional(self, subjects: Subjects) -> list[Proportional]:
        """For the Bayesian engine."""
        raise DataError(
            f"The Bayesian engine samples a proportional-hazards model, which this is not: {self.describe()}. Use "
            f"{spelt('engine', 'imputation')}, whose .average() also takes a prior on γ."
        )

    def _prepare(self, subjects: Subjects) -> Prepared:
        if subjects.sample is not None:
            subjects.sample.right.refuse_specials()
        return Prepared([_OwnModel(self, subjects)], lambda tallies, m: Report({}))


@compiled("assumption")
def _fit_batch(cohort: Cohort, counts: Array, assumption: Static[Assumption]) -> tuple[Tree, Array]:
    def one(counts: Array) -> tuple[Tree, Array]:
        fitted = assumption.value.fit(dataclasses.replace(cohort, weight=counts))
        first, last = (assumption.value.cumulative_hazard(fitted, cohort, at) for at in (cohort.time, cohort.end))
        finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(fitted)]
        return fitted, jnp.array([*finite, jnp.all((last - first >= 0) | ~cohort.imputed)]).all()

    return jax.vmap(one)(counts)


@compiled("assumption")
def _draw_batch(cohort: Cohort, fits: Tree, uniform: Array, gamma: Array, assumption: Static[Assumption]) -> Drawn:
    def one(fitted: Tree, reserve: Array) -> tuple[Array, Array]:
        so_far = assumption.value.cumulative_hazard(fitted, cohort, cohort.time)

        def fails_by(time: Array) -> Array:
            return assumption.value.cumulative_hazard(fitted, cohort, time) - so_far >= reserve

        def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bounds[0] + bounds[1]) / 2
            early = fails_by(middle)
            return jnp.where(early, bounds[0], middle), jnp.where(early, middle, bounds[1])

        return jax.lax.fori_loop(0, _HALVINGS, halve, (cohort.time, cohort.end))[1], fails_by(cohort.end)

    time, event = jax.vmap(one)(fits, reserve_under(jnp.log(-jnp.log(uniform[..., 0])), gamma))
    return Drawn(*settle(cohort, gamma, time, event))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _OwnLaw:
    cohort: Cohort
    edges: AnyArray
    assumption: Static[Assumption] = dataclasses.field(metadata={"static": True})

    def pieces(self, weights: Array) -> list[Accrual]:
        cohort, assumption = self.cohort, self.assumption.value
        fitted = assumption.fit(dataclasses.replace(cohort, weight=weights))
        # Whoever is not imputed is asked about a time that is surely valid, so that no gradient is undefined.
        times = jnp.where(cohort.imputed, jnp.clip(self.edges[:, None], cohort.time, cohort.end), self.edges[-1])
        hazards = jax.vmap(lambda time: assumption.cumulative_hazard(fitted, cohort, time), out_axes=1)(times)
        return [Accrual(lambda some: hazards[some] - hazards[some, :1], self.edges.size - 1, divisible=False)]


class _OwnModel(Model):
    """Draws by inverting the user's cumulative hazard."""

    def __init__(self, assumption: Assumption, subjects: Subjects) -> None:
        self.subjects, self.scheme = subjects, Scheme(assumption._by)
        self._assumption, self._name = Static(assumption), type(assumption).__name__
        self._cohort = on_device(subjects.described(assumption._by, assumption._columns))

    def begin(self, batch: int) -> AnyArray:
        failed = self.failed(self.fit(repeated(self.subjects.cohort.weight, batch)))[0]
        if self.subjects.sample is not None and failed:
            raise ConvergenceError(f"{self._name} cannot be used on these data: {self.explain(None, None, 0)}.")
        return failed

    def fit(self, counts: AnyArray) -> Tree:
        with users_code(self._name):
            return _fit_batch(self._cohort, counts, assumption=self._assumption)

    def failed(self, fits: Tree) -> AnyArray:
        return ~concrete(fits[1])

    def explain(self, fits: Tree, counts: Floats | None, place: int) -> str:
        return "its fit is not finite, or a dropout's cumulative hazard is undefined or falls"

    def draw(self, lifetimes: Replicates, gamma: AnyArray) -> Drawn:
        return _draw_batch(self._cohort, lifetimes.fits[0], lifetimes.uniform, gamma, assumption=self._assumption)

    def expected(self, landmark: float | None) -> Expected:
        edges, support = cells(self.subjects, CELLS, landmark)
        law, weight = _OwnLaw(self._cohort, edges, self._assumption), self._cohort.weight
        require_memory(
            80 * CELLS * weight.size, f"{self._name} in the analytic engine", f"Use {spelt('engine', 'imputation')}."
        )
        with float64(), users_code(f"Differentiating {self._name}, which engine='imputation' does not need,"):
            jax.eval_shape(jax.grad(lambda weights: law.pieces(weights)[0].accrued(jnp.arange(1)).sum()), weight)
        return Expected(law, [support])
