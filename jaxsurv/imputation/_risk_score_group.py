"""Risk-score imputation within one group: its rows in order of time, and the kernel run over a chunk."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsurv.data._auxiliaries import CENSORING, FAILURE, Auxiliaries
from jaxsurv.data._outcome import distinct_times
from jaxsurv.data._slots import assign_slots, row_counts
from jaxsurv.kernels._risk_score import (
    ROUNDS,
    History,
    Rule,
    WorkingFit,
    fit_working,
    impute_at_landmarks,
    impute_from_scores,
    standardised_score,
)
from jaxsurv.kernels._risk_sets import TIE_TOLERANCE, RiskSets
from jaxsurv.models._batches import member_bytes, read_chunk_size
from jaxsurv.models._bootstrap import Bootstrap, Resampled
from jaxsurv.runtime._padding import pad, padded_rows
from jaxsurv.runtime._scope import compiled, member, on_device


class Arrays(NamedTuple):
    """What every imputation of the group shares. Pairs are for the failure model and the censoring model."""

    covariates: tuple[Array, Array]
    """At time 0."""
    risks: tuple[RiskSets, RiskSets]
    time: Array
    end: Array
    """0 for a subject who is not imputed."""
    history: History | None


@compiled("model")
def _fit_observed(arrays: Arrays, counts: Array, model: Any) -> list[Array]:
    fits = (
        fit_working(matrix, risk, arrays.time, counts, jnp.zeros(matrix.shape[1]), model)
        for matrix, risk in zip(arrays.covariates, arrays.risks, strict=True)
    )
    return [jnp.where(fit.settled, fit.coefficients, 0.0) for fit in fits]


@compiled("rule")
def impute_batch(arrays: Arrays, starts: list[Array], counts: Array, uniform: Array, weight: Array, rule: Rule) -> Any:
    """Each imputation of a chunk, with how many of its fits were cut short and how many scores had no variance."""

    def one(counts: Array, uniform: Array) -> Any:
        fits: list[WorkingFit] = [
            fit_working(matrix, risk, arrays.time, counts, start, rule.model)
            for matrix, risk, start in zip(arrays.covariates, arrays.risks, starts, strict=True)
        ]
        bounded = sum(~fit.settled for fit in fits)
        if arrays.history is not None:
            imputed, tally = impute_at_landmarks(
                arrays.history, arrays.risks, arrays.time, counts, (fits[0], fits[1]), arrays.end, uniform, weight, rule
            )
            return imputed, tally.at[0].add(bounded)
        scores = jnp.stack(
            [standardised_score(x, fit.coefficients, counts) for x, fit in zip(arrays.covariates, fits, strict=True)]
        )
        rows = jnp.arange(counts.size, dtype=jnp.int32)
        event = arrays.risks[0].event
        imputed = impute_from_scores(scores, arrays.time, event, counts, rows, arrays.end, uniform, weight, rule)
        return imputed, jnp.stack([bounded, jnp.sum(~scores.any(axis=1))])

    return jax.vmap(one)(counts, uniform)


class RiskScoreGroup:
    """`rows` are the group's subjects in order of time, with events first at a tie."""

    def __init__(self, auxiliaries: Auxiliaries, rows: NDArray[np.intp], dropout: NDArray[np.bool_]) -> None:
        sample, visits = auxiliaries.sample, auxiliaries.visits
        values, place = distinct_times(sample.time[rows])
        clock = 2 * place + ~sample.event[rows]
        order = np.argsort(clock, kind="stable")
        self.rows, self.time, self.clock = rows[order], values[place][order], clock[order].astype(float)
        self.events = sample.event[self.rows], dropout[self.rows]
        first, stop = (np.searchsorted(visits.subject, self.rows, side) for side in ("left", "right"))  # type: ignore[call-overload]
        self._baseline = np.cumsum(stop - first) - (stop - first)
        self._owner = np.repeat(np.arange(rows.size), stop - first)
        chosen = np.arange(self._owner.size) + (first - self._baseline)[self._owner]
        self._visit_time = visits.time[chosen] if auxiliaries.varying else None
        self.predictors = auxiliaries.predictors(FAILURE, chosen), auxiliaries.predictors(CENSORING, chosen)

    def at_baseline(self, model: int) -> NDArray[np.float64]:
        """A model's standardised columns at time 0."""
        return self.predictors[model].columns.matrix[self._baseline]

    def risk_sets(self, model: int) -> RiskSets:
        """With a leading axis of length 1."""
        return assign_slots(self.clock, self.events[model], np.zeros(self.rows.size, np.int32)).risk

    def _arrays(self, end: NDArray[np.float64]) -> Arrays:
        size, history = padded_rows(self.rows.size), None
        if self._visit_time is not None:
            width = padded_rows(self._owner.size)
            key = self._owner * size + np.searchsorted(self.time, self._visit_time * (1 - TIE_TOLERANCE))
            matrices: Any = tuple(pad(each.columns.matrix, width, axis=0) for each in self.predictors)
            history = History(on_device(pad(key, width, size * size)), matrices)
        covariates = tuple(pad(self.at_baseline(model), size, axis=0) for model in (FAILURE, CENSORING))
        risks = tuple(member(self.risk_sets(model), 0) for model in (FAILURE, CENSORING))
        return Arrays(*on_device((covariates, risks, pad(self.time, size, self.time[-1]), pad(end, size), history)))

    def impute(
        self,
        end: NDArray[np.float64],
        rule: Rule,
        weight: float,
        bootstrap: bool,
        run: tuple[int, int, int | None, str | None],
    ) -> Any:
        """The kernel's output for the rows whose `end` is above 0, with imputations on the first axis."""
        seed, m, chunk_size, label = run
        arrays, everyone, wanted = self._arrays(end), row_counts(self.rows.size), np.flatnonzero(end)
        starts = _fit_observed(arrays, everyone, model=rule.model)
        size = read_chunk_size(chunk_size, member_bytes(self.rows.size, 24))

        def finish(drawn: Resampled) -> Any:
            counts = drawn.counts if bootstrap else np.tile(everyone, (size, 1))
            imputed, tally = impute_batch(arrays, starts, counts, drawn.uniform, np.float64(weight), rule=rule)
            return jax.tree.map(lambda values: np.asarray(values)[:, wanted], imputed), tally

        draws = ROUNDS if rule.method == "corrected" else 1
        return Bootstrap.of_all(self.events[0], (), seed, draws).map(lambda _: (None, {}), finish, m, size, label)[0]
