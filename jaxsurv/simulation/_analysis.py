"""Any estimand under any assumption, as a method. This is where a simulation enters the core and its engines."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.assumptions import Assume, Independent, read_assumption
from jaxsurv.core import (
    ENGINES,
    FEWEST_CLUSTERS,
    VARIANCES,
    ArraySubjects,
    Drawn,
    EngineName,
    Estimator,
    Quantity,
    Variance,
    Weights,
    require_refits,
    standing_for_units,
)
from jaxsurv.data import read_columns
from jaxsurv.engines.analytic import solve_traced
from jaxsurv.engines.imputation import Arranger, TracedImputer
from jaxsurv.errors import DataError
from jaxsurv.estimands import Estimand, read_estimand
from jaxsurv.numerics import Pooled, Ties
from jaxsurv.runtime import float64, require_float64
from jaxsurv.simulation._method import Data, Ready, column_names, covariates, outcome
from jaxsurv.simulation._targets import Targets, from_estimand

_INDEPENDENT = Independent()
_SHAPES_WITHOUT_VISITS = {"at_risk_from", "of_cause"}
Gamma = float | str
Shift = Gamma | Mapping[int | str, Gamma | Mapping[int, Gamma]]


@dataclass(frozen=True)
class _ByCause:
    """A γ for each of some causes."""

    parts: tuple[tuple[bool, int, Gamma], ...]
    """For each: whether it shifts the odds that an unknown cause is this one, and not its hazard; the cause; and γ."""

    def __str__(self) -> str:
        return " and ".join(
            f"{_shown(gamma)} for {'unknown cause' if odds else 'cause'} {cause}" for odds, cause, gamma in self.parts
        )


def _shown(gamma: object) -> str:
    return f"{gamma:g}" if isinstance(gamma, numbers.Real) else str(gamma)


def _read_gamma(gamma: object) -> Gamma:
    """Check that γ is a number, or the name of an entry."""
    if not isinstance(gamma, str | numbers.Real) or gamma != gamma:
        raise DataError(f"`gamma` must be a number, or the name of an entry of the data set; got {gamma!r}.")
    return cast(Gamma, gamma)


def _read_shift(gamma: object) -> Gamma | _ByCause:
    """Check one γ of a sweep, which may be a dict by cause."""
    if not isinstance(gamma, Mapping):
        return gamma if isinstance(gamma, _ByCause) else _read_gamma(gamma)
    if not isinstance(odds := gamma.get("unknown", {}), Mapping):
        raise DataError("In `gamma`, the key 'unknown' takes a dict by cause, as in {'unknown': {1: 0.5}}.")
    hazards = [(False, cause, _read_gamma(value)) for cause, value in gamma.items() if cause != "unknown"]
    return _ByCause((*hazards, *((True, cause, _read_gamma(value)) for cause, value in odds.items())))


def _entries(data: Data) -> tuple[dict[str, Array], list[str]]:
    """Return the entries that have a value for each subject, and the names of the columns of "covariates"."""
    shape = data["time"].shape
    columns = dict(zip(column_names(data), covariates(data).T, strict=True)) if "covariates" in data else {}
    named = {name: jnp.broadcast_to(entry, shape) for name, entry in data.items() if jnp.shape(entry) in ((), shape)}
    return columns | named, list(columns)


def _shapes(data: Data) -> dict[str, Any]:
    """Return the fields of the cohort that late entry, split rows, intervals, weights and competing risks set."""
    fields: dict[str, Any] = {"entry": data.get("at_risk_from"), "subject": data.get("last_row")}
    fields["seen_free"] = data.get("seen_free")
    if "seen_free" in data and _SHAPES_WITHOUT_VISITS & data.keys():
        raise DataError("Events in intervals cannot be combined with late entry, split rows or competing risks.")
    if "sampling_weight" in data:
        fields["weighting"] = Weights(scale=data["sampling_weight"] / data["sampling_weight"].mean())
    if "of_cause" in data and (causes := data["of_cause"].shape[1]) > 1:
        known = data["of_cause"] @ (1 + jnp.arange(causes))
        fields |= {"causes": causes, "status": jnp.where(known > 0, known, -1 * (data["event"] == 1)).astype(jnp.int8)}
    return fields


def with_errors(pooled: Pooled) -> tuple[Array, Array, Array]:
    """Return pooled estimates as a method does: with their standard errors and degrees of freedom."""
    return pooled.estimate, jnp.sqrt(pooled.variance), pooled.df


@dataclass(frozen=True)
class Analysis(Ready):
    """`js.analyse(...).estimate(estimand, gamma)` on each data set, batched.

    A name in the estimand or the assumption is an entry of the data set with a value for each subject, or x0, x1 and
    so on for the columns of "covariates". One that makes groups holds 0, 1 and so on. It takes the shapes that
    `generators` make: competing risks, unknown causes, late entry, weights, two rows a subject and visits.
    With the analytic engine, `jax.grad` gives the slopes of its estimates and errors in γ and in "sampling_weight".

    Args:
        estimand: One of `js.estimands`, or your own. It gives a value for each of the design's estimands.
        assume: One of `js.assumptions`, or your own; or a dict of those, whose keys are true-or-false entries.
        gamma: A number, or the name of an entry. With competing risks, also a dict of those as in `js.analyse`.
            A list of any of those is a sweep, with a row for each. They share their fits and their random numbers.
        engine, variance, m, ties: As in `js.analyse`.
        terms: The model before censoring, such as "arm + x0 + strata(site)"; by default every column of "covariates".
        where: The entry that says which of the censored are dropouts; by default all who left before "end".
        reference: The control level of each entry, if it is not 0 or the assumption's own.
        levels: How many levels an entry has, if it is not two. A data set with a value beyond them fails.
        applies_to: The entry that multiplies each subject's γ, such as the arm; by default γ is for every dropout.
        most_events: A bound on the number of distinct event times, to shorten every fit. A data set with more fails.
        event_by: The entry with a time by which each event is known to have happened; infinite or NaN where none is.
        cluster: The entry that names each subject's cluster.

    Example:
        >>> import jaxsurv as js
        >>> jump = js.assumptions.JumpToReference("x0", reference=0)
        >>> js.simulation.methods.Analysis(js.estimands.RMST(1.0, "x0"), assume=jump, m=20).engine
        'imputation'
    """

    estimand: Estimand
    assume: Assume = _INDEPENDENT
    gamma: Shift | Sequence[Shift] = 0
    engine: EngineName = "imputation"
    variance: Variance | None = None
    m: int = 10
    ties: Ties = "efron"
    terms: str | None = None
    where: str | None = None
    reference: Mapping[str, int] | tuple[tuple[str, int], ...] = ()
    levels: Mapping[str, int] | tuple[tuple[str, int], ...] = ()
    applies_to: str | None = None
    most_events: int | None = None
    event_by: str | None = None
    cluster: str | None = None
    choices: ClassVar = {"engine": ENGINES, "variance": VARIANCES}

    def __post_init__(self) -> None:
        if self.variance == "rubin" and self.cluster is None:  # it is then the default, and so the same method
            object.__setattr__(self, "variance", None)
        super().__post_init__()
        if self.engine == "bayesian":
            raise DataError(
                "NUTS runs one data set at a time. Use methods.bayesian, or give methods.on_frame a function that "
                "calls js.analyse(..., engine='bayesian')."
            )
        read_estimand(self.estimand)
        gamma: Any = np.asarray(self.gamma).tolist() if hasattr(self.gamma, "__array__") else self.gamma
        gamma = tuple(map(_read_shift, gamma)) if isinstance(gamma, list | tuple) else _read_shift(gamma)
        object.__setattr__(self, "gamma", gamma)
        if not self._shifts or len(set(self._shifts)) < len(self._shifts):
            raise DataError("A list of `gamma` needs at least one value, and none may be repeated.")
        object.__setattr__(self, "assume", read_assumption(self.assume))
        for name in ("reference", "levels"):
            object.__setattr__(self, name, tuple(dict(getattr(self, name)).items()))

    @property
    def _shifts(self) -> tuple[Gamma | _ByCause, ...]:
        """The γ of each row: one, or those of the sweep."""
        return cast(tuple[Gamma | _ByCause, ...], self.gamma if isinstance(self.gamma, tuple) else (self.gamma,))

    def _rows(self, name: str) -> tuple[str, ...]:
        if not isinstance(self.gamma, tuple):
            return (name,)
        return tuple(f"{name}, γ = {_shown(shift)}" for shift in self.gamma)

    def _values(self, gamma: Gamma, entries: Data) -> Array:
        """Return each subject's γ, multiplied by the entry `applies_to`."""
        for option, name in (("gamma", gamma), ("applies_to", self.applies_to)):
            if isinstance(name, str) and name not in entries:
                raise DataError(f"`{option}` is {name!r}, and the simulated data have no such entry.")
        values = entries[gamma] if isinstance(gamma, str) else jnp.full(entries["time"].shape, float(gamma))
        if self.applies_to is None:
            return values
        return jnp.where(entries[self.applies_to] == 0, 0.0, values * entries[self.applies_to])

    def _subjects(self, data: Data) -> tuple[ArraySubjects, Array]:
        """Return the subjects, and their γ as an array of (rows of the sweep, causes × subjects)."""
        shape, (entries, columns) = data["time"].shape, _entries(data)
        parts = [
            (place, odds, cause, self._values(value, entries))
            for place, shift in enumerate(self._shifts)
            for odds, cause, value in (shift.parts if isinstance(shift, _ByCause) else [(False, None, shift)])
        ]
        subjects = ArraySubjects(
            outcome(data, shapes=True),
            entries,
            self.terms or " + ".join(columns) or "1",
            self.ties,
            instant=jnp.any(jnp.array([jnp.zeros(shape), *(part[-1] for part in parts)]) == jnp.inf, axis=0),
            levels=dict(self.levels),
            most=self.most_events,
            shapes=_shapes(data),
            unknown_causes="cause_hidden" in data,
        )
        if self.cluster is not None:
            codes = subjects.numbers("cluster", self.cluster, subjects.cohort.weight > 0)
            order = jnp.argsort(codes)
            subjects.cohort = replace(subjects.cohort, cluster=order[jnp.searchsorted(codes[order], codes)])
            subjects.refuse(standing_for_units(subjects.cohort).sum() < FEWEST_CLUSTERS, "Too few clusters", "")
        if self.where is not None:
            subjects = subjects.only(subjects.flags("where", self.where, subjects.cohort.imputed))
        if self.event_by is not None:
            known = subjects.times("event_by", self.event_by)
            subjects.refuse((known < subjects.cohort.time) & subjects.cohort.imputed, "It is before the last visit", "")
            subjects = subjects.failing_by(known)
        subjects = read_assumption(self.assume)._settled(subjects, subjects.cohort.imputed)
        cohort, gamma = subjects.cohort, jnp.zeros((len(self._shifts), subjects.cohort.causes, *shape))
        for place, odds, cause, values in parts:
            rows = cohort.status < 0 if odds else cohort.imputed
            lanes = slice(None) if cause is None else subjects.cause(cause)[0] - 1
            gamma = gamma.at[place, lanes].add(jnp.where(rows, subjects.numbers("gamma", values, rows), 0.0))
        return subjects, gamma.reshape(len(gamma), -1)

    def _estimator(self, subjects: ArraySubjects) -> Estimator:
        """Return the estimand's estimator, with contrasts against the control levels."""
        references = read_assumption(self.assume)._references() | dict(self.reference)
        return self.estimand._for(subjects.with_references(references))

    def _targets(self, data: Data) -> Targets:
        return from_estimand(self.estimand, self._estimator(self._subjects(data)[0]).quantity)

    def __call__(self, key: Array, data: Data) -> tuple[Array, Array, Array]:
        require_float64("methods.Analysis")
        with float64():
            return self._analysed(key, jax.tree.map(jnp.asarray, dict(data)))

    def _analysed(self, key: Array, data: Data) -> tuple[Array, Array, Array]:
        subjects, gammas = self._subjects(data)
        assumption = read_assumption(self.assume)
        subjects.named = dict(self.reference)
        asked = subjects.comparing(self.estimand._compares(subjects), self.estimand._reads_curves)
        modelled = {*assumption._apart(asked), *assumption._by, *asked.strata, *asked.terms().places}
        if assumption._fits_formula and (lacking := [name for name in self.estimand._groups if name not in modelled]):
            asked = asked.with_terms([f"C({name})" for name in lacking])
        models = assumption._for(asked).models
        for model in models:
            if model.unshiftable and self._shifts != (0,):
                raise DataError(model.unshiftable)
        estimator, variance = self._estimator(subjects), self.variance or ("sampling" if self.cluster else "rubin")

        def at(gamma: Array) -> tuple[Array, Array, Array]:
            if self.engine == "analytic":
                return solve_traced(subjects, models, estimator, gamma, variance)
            require_refits(variance, [model.refits for model in models])
            return with_errors(TracedImputer(subjects, models, variance).pooled(estimator, gamma, key, self.m))

        # `vmap` repeats only what depends on γ, which the bootstrap samples, the fits and the uniforms do not.
        return jax.vmap(at)(gammas) if isinstance(self.gamma, tuple) else at(gammas[0])


def _estimator_of(estimand: Estimand, data: Data) -> Estimator:
    """Return an estimand's estimator. A model has every column of "covariates", unless its term is another entry."""
    columns, asked = _entries(data)[1], read_columns("term", getattr(estimand, "term", None))
    analysis = Analysis(estimand, terms=None if set(asked) <= set(columns) else " + ".join(asked))
    return analysis._estimator(analysis._subjects(data)[0])


def quantity_of(estimand: Estimand, data: Data) -> Quantity:
    """Return the description of what an estimand gives on these data."""
    return _estimator_of(estimand, data).quantity


def estimate_as_seen(estimand: Estimand, data: Data) -> Array:
    """Return an estimand's value on the data as they stand, with nobody imputed. It is NaN if they are not valid."""
    estimator = _estimator_of(estimand, data)
    subjects, cohort = estimator.subjects, estimator.subjects.cohort
    seen = Drawn(cohort.time[None], cohort.event[None], status=cohort.status[None] if cohort.causes > 1 else None)
    answer = estimator.analyse(Arranger([], estimator, 1)(seen, None, cohort.time.size), None)
    return jnp.where(subjects.valid, answer.estimate[0], jnp.nan)  # type: ignore[attr-defined]
