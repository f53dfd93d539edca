"""The public imputation kernels: checked, pure functions of arrays in any row order."""

from __future__ import annotations

import numbers
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxsurv.assumptions import Independent, Tail
from jaxsurv.core import ArraySubjects
from jaxsurv.engines.imputation import TracedImputer
from jaxsurv.errors import DataError, one_of
from jaxsurv.kernels import _arguments as check
from jaxsurv.numerics import (
    METHODS,
    MODELS,
    TIE_TOLERANCE,
    TIES,
    Method,
    Rule,
    Status,
    Ties,
    WorkingModel,
    impute_unsorted,
)


def impute_gamma(
    key: PRNGKeyArray,
    covariates: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    gamma: ArrayLike,
    end: ArrayLike,
    *,
    ties: Ties = "efron",
    tail: Tail = "followed",
    proportional: bool = False,
) -> tuple[Float[Array, " rows"], Bool[Array, " rows"], Int[Array, ""]]:
    """One γ imputation (Jackson 2014): fit Cox to a bootstrap sample, then draw each censored subject's time.

    After censoring the hazard is h₀(t) exp(xβ + γ). A draw at or before `end` is an event; otherwise the subject is
    censored at `end`. To leave a subject as they are, give their own time as their `end`.

    Args:
        key: A JAX random key. The same key gives the same bootstrap fit and uniforms for every γ.
        covariates: Shape (n, p), with no intercept.
        time: Shape (n,).
        event: Shape (n,), 0/1 or boolean.
        gamma: A number or shape (n,); it may be infinite.
        end: The end of follow-up, a number or shape (n,).
        ties: "efron" or "breslow", for the fit and its baseline hazard if `proportional`.
        tail, proportional: As in `assumptions.Independent`. The first covariate with two values makes the groups.

    Returns:
        The completed times, the completed events, and a `Status` code. Unless the code is 0 the censored subjects'
        times are NaN: draw again with another key.

    Example:
        >>> import jax, jaxsurv as js
        >>> pbc = js.datasets.pbc()
        >>> data = pbc[["age", "albumin"]].to_numpy(), pbc["time"].to_numpy(), pbc["status"].to_numpy() == 2
        >>> with jax.enable_x64(True):
        ...     keys = jax.random.split(jax.random.key(0), 5)
        ...     time, event, status = jax.vmap(lambda key: impute_gamma(key, *data, 1.0, 4600.0))(keys)
        >>> time.shape, status.tolist()
        ((5, 312), [0, 0, 0, 0, 0])
    """
    check.require_float64()
    time, event, valid = check.outcome(time, event)
    one_of("ties", ties, TIES)
    covariates, finite = check.matrix(covariates, time.size)
    gamma, end = check.per_row("gamma", gamma, time.size), check.per_row("end", end, time.size)
    valid &= finite & check.holds(
        (event | ~jnp.isnan(gamma), "`gamma` is missing for a censored subject."),
        (event | (end >= time * (1 - TIE_TOLERANCE)), "`end` is missing, or before a censored subject's time."),
        (event | jnp.isfinite(end), "`end` must be finite."),
    )
    return _impute_gamma(
        key, covariates, time, event, gamma, end, valid, ties, Independent(tail=tail, proportional=proportional)
    )


@partial(jax.jit, static_argnames=("ties", "assumption"))
def _impute_gamma(
    key: PRNGKeyArray,
    covariates: Array,
    time: Array,
    event: Array,
    gamma: Array,
    end: Array,
    valid: Array,
    ties: Ties,
    assumption: Independent,
) -> tuple[Array, Array, Array]:
    columns = {f"x{place}": column for place, column in enumerate(covariates.T)}
    subjects = ArraySubjects((time, event, end), columns, " + ".join(columns) or "1", ties, instant=gamma == jnp.inf)
    imputer = TracedImputer(subjects, assumption.lay_out(subjects).models)
    sample = imputer.sample(key, jnp.int32(0))
    drawn = imputer.draw(sample, gamma)
    status = jnp.where(valid, sample.fits[0].parameters.start.status[0, 0], Status.INVALID.value)
    return jnp.where(event | (status == 0), drawn.time[0], jnp.nan), event | (drawn.event[0] & (status == 0)), status


def impute_risk_score(
    key: PRNGKeyArray,
    covariates: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    neighbors: int = 10,
    censoring_weight: ArrayLike = 0.2,
    *,
    censoring_covariates: ArrayLike | None = None,
    end: ArrayLike | None = None,
    method: Method = "kmi",
    model: WorkingModel = "cox",
    bootstrap: bool = True,
) -> tuple[Float[Array, " rows"], Bool[Array, " rows"], Int[Array, ""]]:
    """One risk-score imputation (Hsu 2006, 2015): each censored subject draws from their nearest later neighbours.

    Args:
        key: A JAX random key.
        covariates: Shape (n, p), for the working model of the event.
        time: Shape (n,).
        event: Shape (n,), 0/1 or boolean.
        neighbors: How many donors to take, before ties. It fixes a shape, so it is static under `jit`.
        censoring_weight: The share of the squared distance that the censoring score has.
        censoring_covariates: Shape (n, q), for the working model of censoring; by default `covariates`.
        end: The end of follow-up, a number or shape (n,); by default the largest time.
        method: "kmi", "rsi" or "corrected".
        model: "cox" or "buckley_james".
        bootstrap: Whether the models and the donors come from a bootstrap sample.

    Returns:
        The completed times, the completed events, and a `Status` code. A working model cannot fail, so the code is 0
        unless invalid values were traced; the censored subjects' times are then NaN.

    Example:
        >>> import jax, jaxsurv as js
        >>> pbc = js.datasets.pbc()
        >>> data = pbc[["age", "albumin"]].to_numpy(), pbc["time"].to_numpy(), pbc["status"].to_numpy() == 2
        >>> with jax.enable_x64(True):
        ...     time, event, status = impute_risk_score(jax.random.key(0), *data)
        ...     print((time >= data[1]).all(), status)
        True 0
    """
    check.require_float64()
    time, event, valid = check.outcome(time, event)
    one_of("method", method, METHODS)
    one_of("model", model, MODELS)
    if not isinstance(neighbors, numbers.Integral) or neighbors < 1:
        raise DataError(f"`neighbors` must be a whole number above 0, and static under jit; got {neighbors!r}.")
    first, finite = check.matrix(covariates, time.size)
    second, also_finite = check.matrix(covariates if censoring_covariates is None else censoring_covariates, time.size)
    end = check.per_row("end", time.max() if end is None else end, time.size)
    weight = jnp.asarray(censoring_weight, jnp.float64).reshape(())
    needs_logs = method == "corrected" or model == "buckley_james"
    valid &= finite & also_finite
    valid &= check.holds(
        ((weight >= 0) & (weight <= 1), "`censoring_weight` must be from 0 to 1."),
        (event | (end >= time * (1 - TIE_TOLERANCE)), "`end` is missing, or before a censored subject's time."),
        (~event | (time > 0) | (not needs_logs), "An event is at time 0, whose log is undefined."),
    )
    rule = Rule(method, model, int(neighbors))
    return _impute_risk_score(key, (first, second), time, event, end, weight, valid, rule, bool(bootstrap))


@partial(jax.jit, static_argnames=("rule", "bootstrap"))
def _impute_risk_score(
    key: PRNGKeyArray,
    covariates: tuple[Array, Array],
    time: Array,
    event: Array,
    end: Array,
    censoring_weight: Array,
    valid: Array,
    rule: Rule,
    bootstrap: bool,
) -> tuple[Array, Array, Array]:
    at_baseline = [matrix[:, None] for matrix in covariates]
    drawn = impute_unsorted(key, at_baseline, None, (time, event, end), censoring_weight, rule, bootstrap)
    status = jnp.where(valid, Status.CONVERGED.value, Status.INVALID.value).astype(jnp.int32)
    return jnp.where(event | valid, drawn[0], jnp.nan), event | (drawn[1] & valid), status
