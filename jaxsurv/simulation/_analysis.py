"""Any estimand under any assumption, as a method."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.analytic import solve_traced
from jaxsurv.assumptions import Assume, BySubject, Independent, read_assumption
from jaxsurv.core import ENGINES, VARIANCES, ArraySubjects, EngineName, Variance, require_refits
from jaxsurv.errors import DataError
from jaxsurv.estimands import Estimand, read_estimand
from jaxsurv.imputation import TracedImputer
from jaxsurv.numerics import Ties
from jaxsurv.simulation._ready import Data, Ready, covariates, named_columns, outcome, shapes_of, with_errors

_INDEPENDENT = Independent()
Gamma = float | str


def _read_gamma(gamma: object) -> Gamma:
    if not isinstance(gamma, str | numbers.Real) or gamma != gamma:
        raise DataError(f"`gamma` must be a number, or the name of an entry of the data set; got {gamma!r}.")
    return cast(Gamma, gamma)


def _by_cause(gamma: Mapping[Any, Any]) -> tuple[tuple[bool, int, Gamma], ...]:
    """Whether each is on the odds of an unknown cause, its cause, and its value."""
    if not isinstance(odds := gamma.get("unknown", {}), Mapping):
        raise DataError("In `gamma`, the key 'unknown' takes a dict by cause, as in {'unknown': {1: 0.5}}.")
    hazards = [(False, cause, _read_gamma(each)) for cause, each in gamma.items() if cause != "unknown"]
    return (*hazards, *((True, cause, _read_gamma(each)) for cause, each in odds.items()))


@dataclass(frozen=True)
class Analysis(Ready):
    """`js.analyse(...).estimate(estimand, gamma)` on each data set, batched.

    A name in the estimand or the assumption is an entry of the data set with a value for each subject, or x0, x1 and
    so on for the columns of "covariates". One that makes groups holds 0, 1 and so on. It takes the shapes that
    `generators` make: competing risks, unknown causes, late entry, weights and two rows a subject.

    Args:
        estimand: One of `js.estimands`, or your own. It gives a value for each of the design's estimands.
        assume: One of `js.assumptions`, or your own; or a dict of those, whose keys are true-or-false entries.
        gamma: A number, or the name of an entry. With competing risks, also a dict of those as in `js.analyse`.
        engine, variance, m, ties: As in `js.analyse`.
        terms: The model before censoring, such as "arm + x0 + strata(site)"; by default every column of "covariates".
        where: The entry that says which of the censored are dropouts; by default all who left before "end".
        reference: The control level of each entry, if it is not 0 or the assumption's own.
        levels: How many levels an entry has, if it is not two. A data set with a value beyond them fails.

    Example:
        >>> import jaxsurv as js
        >>> jump = js.assumptions.JumpToReference("x0", reference=0)
        >>> js.simulation.methods.Analysis(js.estimands.RMST(1.0, "x0"), assume=jump, m=20).variance
        'rubin'
    """

    estimand: Estimand
    assume: Assume = _INDEPENDENT
    gamma: Gamma | Mapping[int | str, Gamma | Mapping[int, Gamma]] | tuple[tuple[bool, int, Gamma], ...] = 0
    engine: EngineName = "imputation"
    variance: Variance = "rubin"
    m: int = 10
    ties: Ties = "efron"
    terms: str | None = None
    where: str | None = None
    reference: Mapping[str, int] | tuple[tuple[str, int], ...] = ()
    levels: Mapping[str, int] | tuple[tuple[str, int], ...] = ()
    choices: ClassVar = {"engine": ENGINES, "variance": VARIANCES}

    def __post_init__(self) -> None:
        super().__post_init__()
        read_estimand(self.estimand)
        if isinstance(self.gamma, Mapping):
            object.__setattr__(self, "gamma", _by_cause(self.gamma))
        elif not isinstance(self.gamma, tuple):
            _read_gamma(self.gamma)
        object.__setattr__(self, "assume", read_assumption(self.assume))
        for name in ("reference", "levels"):
            object.__setattr__(self, name, tuple(dict(getattr(self, name)).items()))

    def _subjects(self, data: Data) -> tuple[ArraySubjects, Array]:
        """And each one's γ."""
        shape, columns = data["time"].shape, named_columns(covariates(data, None)) if "covariates" in data else {}
        entries = columns | {
            name: jnp.broadcast_to(each, shape) for name, each in data.items() if jnp.shape(each) in ((), shape)
        }
        parts = self.gamma if isinstance(self.gamma, tuple) else ((False, 0, cast(Gamma, self.gamma)),)
        for _, _, each in parts:
            if isinstance(each, str) and each not in entries:
                raise DataError(f"`gamma` is {each!r}, and the simulated data have no such entry.")
        values = [entries[each] if isinstance(each, str) else jnp.full(shape, float(each)) for _, _, each in parts]
        subjects = ArraySubjects(
            outcome(data, shapes=True),
            entries,
            self.terms or " + ".join(columns) or "1",
            self.ties,
            instant=jnp.any(jnp.array([jnp.zeros(shape), *values]) == jnp.inf, axis=0),
            levels=dict(self.levels),
            shapes=shapes_of(data),
            unknown_causes="cause_hidden" in data,
        )
        if self.where is not None:
            subjects = subjects.only(subjects.flags("where", self.where, subjects.cohort.imputed))
        subjects = self.assume.selected(subjects) if isinstance(self.assume, BySubject) else subjects
        cohort, gamma = subjects.cohort, jnp.zeros((subjects.cohort.causes, *shape))
        for (odds, cause, _), own in zip(parts, values, strict=True):
            rows = cohort.status < 0 if odds else cohort.imputed
            lanes = subjects.cause(cause)[0] - 1 if isinstance(self.gamma, tuple) else slice(None)
            gamma = gamma.at[lanes].add(jnp.where(rows, subjects.numbers("gamma", own, rows), 0.0))
        return subjects, gamma.ravel()

    def __call__(self, key: Array, data: Data) -> tuple[Array, Array, Array]:
        assumption, (subjects, gamma) = read_assumption(self.assume), self._subjects(data)
        models = assumption._for(subjects).models
        for model in models:
            if model.unshiftable and self.gamma != 0:
                raise DataError(model.unshiftable)
        estimator = self.estimand._for(subjects.with_references(assumption._references() | dict(self.reference)))
        if self.engine == "analytic":
            estimate, error = solve_traced(subjects, models, estimator, gamma, self.variance)
            return estimate, error, jnp.full_like(error, jnp.inf)
        require_refits(self.variance, [model.refits for model in models])
        return with_errors(TracedImputer(subjects, models, self.variance).pooled(estimator, gamma, key, self.m))
