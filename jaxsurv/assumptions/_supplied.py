"""The hazard after censoring from a model of the user's own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.assumptions._base import Assumption
from jaxsurv.assumptions._tail import Tail
from jaxsurv.core import COMPETING, Cohort, Continuous, Estimated, Model, Prepared, Report, Subjects, Tally
from jaxsurv.data import in_days, is_later, plural, show
from jaxsurv.errors import DataError, one_of, warn
from jaxsurv.numerics import LATE_SHARE, TIE_TOLERANCE, first_slot
from jaxsurv.runtime import pad

_MOST_CHECKED, _FAR = 20, 10
"""How many draws are set against the observed events, and the ratio to those that suggests a mistake."""
_AFTER_THE_LAST_TIME = {
    "followed": "is unknown, and so dropouts are censored,",
    "zero": "stops",
    "constant": "goes on at its late rate",
}


def _finite(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"`{name}` must be an array of numbers.") from None
    if array.size == 0 or not np.isfinite(array).all():
        raise DataError(f"`{name}` must hold finite numbers, and none may be missing.")
    array.flags.writeable = False
    return array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Hazards:
    """The supplied arrays, for the rows in use. The times start at 0."""

    times: AnyArray
    hazard: AnyArray
    """Shape (draws, 1 or rows, times)."""
    log_risk: AnyArray
    """Shape (draws, 1 or rows)."""
    goes_on: AnyArray
    linear: bool = field(metadata={"static": True})


@dataclass(frozen=True, eq=False, repr=False)
class Supplied(Assumption):
    """After censoring, the hazard that your own model gives: a network, a forest or a posterior.

    Imputation j takes draw j, and starts again from the first when they run out. The draws carry the doubt about the
    model, so they should be its fits to bootstrap samples, or posterior draws.

    Args:
        times: Ascending, on the outcome's clock. The cumulative hazard is 0 at time 0, unless it is given there.
        cumulative_hazard: At those times, of shape (draws, times) or (draws, subjects, times). The subjects are the
            rows of the data, in order.
        log_risk: Of shape (draws, subjects). Each subject's hazard is multiplied by its exponential.
        interpolation: Between the times the cumulative hazard is "linear", or a "step", as Breslow's is.
        tail: With "followed", a dropout is censored at the last of the times. Otherwise they are followed to `end`,
            and the hazard after that time is "zero", or "constant" at its mean over the last fifth of the time.

    Example:
        >>> import jaxsurv as js
        >>> js.assumptions.Supplied([12, 24, 36], [[0.3, 0.6, 0.9], [0.2, 0.5, 1.0]]).describe()
        'A supplied hazard, with 2 draws'
    """

    times: ArrayLike
    cumulative_hazard: ArrayLike = field()  # type: ignore[assignment]
    log_risk: ArrayLike | None = None
    interpolation: Literal["linear", "step"] = field(default="linear", kw_only=True)
    tail: Tail = field(default="followed", kw_only=True)

    _cannot_take: ClassVar = {COMPETING: "It is one hazard, and does not say which cause an event would have."}

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("interpolation", self.interpolation, ("linear", "step"))
        times, hazard = (
            _finite("times", in_days("times", self.times)),
            np.atleast_2d(_finite("cumulative_hazard", self.cumulative_hazard)),
        )
        if times.ndim != 1 or times[0] < 0 or times[-1] == 0 or (np.diff(times) <= 0).any():
            raise DataError("`times` must be a flat list that rises, and starts at 0 or later.")
        if hazard.ndim > 3 or hazard.shape[-1] != times.size:
            raise DataError(
                f"`cumulative_hazard` has shape {hazard.shape}. For {times.size:,} times it needs (draws, "
                f"{times.size}) or (draws, subjects, {times.size})."
            )
        if (np.diff(hazard, prepend=0.0) < -1e-6 * np.abs(hazard)).any():
            raise DataError("`cumulative_hazard` is negative or falls. If it is a survival curve, pass -log of it.")
        risk = None if self.log_risk is None else np.atleast_2d(_finite("log_risk", self.log_risk))
        if risk is not None and (risk.ndim != 2 or len(risk) != len(hazard)):
            raise DataError(f"`log_risk` has shape {risk.shape}, and needs ({len(hazard)}, subjects): a row a draw.")
        for name, value in (("times", times), ("cumulative_hazard", hazard), ("log_risk", risk)):
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return (
            f"Supplied({plural(np.shape(self.cumulative_hazard)[0], 'draw')} at {plural(np.size(self.times), 'time')})"
        )

    def describe(self) -> str:
        return f"A supplied hazard, with {plural(np.shape(self.cumulative_hazard)[0], 'draw')}"

    def lay_out(self, subjects: Subjects) -> Prepared:
        """Nothing is fitted, and nothing is resampled."""
        times, hazard = np.asarray(self.times), np.maximum.accumulate(np.asarray(self.cumulative_hazard), -1)
        hazard = hazard[:, None] if hazard.ndim == 2 else _of_subjects("cumulative_hazard", hazard, subjects)
        if times[0] > 0:
            times, hazard = np.append(0.0, times), np.pad(hazard, ((0, 0), (0, 0), (1, 0)))
        risk = np.zeros((len(hazard), 1))
        if self.log_risk is not None:
            risk = _of_subjects("log_risk", np.asarray(self.log_risk), subjects)
        table, cohort = (
            _Hazards(times, hazard, risk, self.tail == "constant", self.interpolation == "linear"),
            subjects.cohort,
        )

        def report(tallies: Sequence[Tally] | None, m: int) -> Report:
            notes = [_against_the_data(table, subjects)]
            if later := int(np.sum(cohort.imputed & is_later(cohort.end, times[-1]))):
                notes.append(
                    f"The supplied hazard {_AFTER_THE_LAST_TIME[self.tail]} after {show(times[-1])}. That touches "
                    f"{plural(later, 'imputed subject')} whose follow-up ends later."
                )
            if len(hazard) == 1:
                notes.append(
                    "With one draw the supplied hazard is taken as known: intervals leave out any doubt about it."
                )
            return Report({"subjects_followed_past_last_time": later}, tuple(notes))

        model = Model(
            subjects=subjects,
            fit=self.fit,
            hazard=self.hazard_after_censoring,
            design=table,
            reach=subjects.xp.clip(times[-1] if self.tail == "followed" else np.inf, cohort.time, cohort.end),
            parameters="observed",
            not_differentiable="a supplied hazard, which it cannot refit",
        )
        return Prepared([model], report)

    @staticmethod
    def fit(cohort: Cohort) -> Estimated:
        """Choose this imputation's draw."""
        return Estimated(None, cohort.replicate.number % len(cohort.design.hazard))

    @staticmethod
    def hazard_after_censoring(fitted: Estimated, cohort: Cohort) -> Continuous:
        """Return that draw's hazard, between the supplied times and in any tail."""
        table: _Hazards = cohort.design
        times, everyone, last = table.times, jnp.arange(cohort.time.size), table.times.size - 1
        risk = jnp.broadcast_to(jnp.exp(table.log_risk[fitted.derived].clip(-400, 400)), everyone.shape)

        def at_knot(rows: Array, knot: Array | int) -> Array:
            return table.hazard[fitted.derived, rows % table.hazard.shape[1], knot]

        def knot_of(time: Array) -> Array:
            return jnp.searchsorted(times, time * (1 + TIE_TOLERANCE), side="right").astype(jnp.int32) - 1

        def tabled(rows: Array, time: Array) -> Array:
            knot, later = knot_of(time), jnp.minimum(knot_of(time) + 1, last)
            share = jnp.where(table.linear & (later > knot), (time - times[knot]) / (times[later] - times[knot]), 0.0)
            return at_knot(rows, knot) + share * (at_knot(rows, later) - at_knot(rows, knot))

        late = at_knot(everyone, last) - tabled(everyone, times[last] * (1 - LATE_SHARE))
        late *= table.goes_on / (times[last] * LATE_SHARE)

        def cumulative(rows: Array, time: Array) -> Array:
            return (risk[rows] * (tabled(rows, time) + late[rows] * jnp.maximum(time - times[last], 0.0)))[None]

        def inverse(amount: Array) -> Array:
            so_far, target = tabled(everyone, cohort.time), amount[0] / risk
            first, final = knot_of(cohort.time), jnp.full(everyone.size, last, jnp.int32)
            knot, failed = first_slot(lambda knot: at_knot(everyone, knot) - so_far, target, first, final)
            surplus = at_knot(everyone, knot) - so_far - target
            slope = (at_knot(everyone, knot) - at_knot(everyone, knot - 1)) / (times[knot] - times[knot - 1])
            in_tail = jnp.maximum(times[last], cohort.time) + jnp.where(late > 0, -surplus / late, jnp.inf)
            return jnp.where(failed, times[knot] - (surplus / slope if table.linear else 0.0), in_tail)[None]

        return Continuous(cumulative, inverse)


def _of_subjects(name: str, values: Floats, subjects: Subjects) -> Floats:
    """Return the second axis for the rows in use, and pad it."""
    sample, size = subjects.sample, subjects.cohort.time.size
    given = size if sample is None else len(sample.table.given_index)
    if values.shape[1] != given:
        raise DataError(f"`{name}` has {values.shape[1]:,} subjects, and the data have {given:,} rows.")
    return values if sample is None else pad(values[:, sample.table.positions], size, axis=1)


def _expected_events(table: _Hazards, cohort: Cohort) -> float:
    """Return the events that the hazard would have given, had it held while the subjects were observed."""
    times, hazard, rows = table.times, table.hazard[:_MOST_CHECKED], np.arange(cohort.time.size) % table.hazard.shape[1]

    def at(time: Floats) -> Floats:
        place = np.interp(time * (1 + TIE_TOLERANCE), times, np.arange(times.size))
        knot, later = np.floor(place).astype(int), np.ceil(place).astype(int)
        return hazard[:, rows, knot] + table.linear * (place - knot) * (hazard[:, rows, later] - hazard[:, rows, knot])

    accrued = at(cohort.time) - at(0 * cohort.time if cohort.entry is None else cohort.entry)
    return float(np.mean((accrued * np.exp(table.log_risk[:_MOST_CHECKED].clip(max=600))) @ cohort.weight))


def _against_the_data(table: _Hazards, subjects: Subjects) -> str:
    """Return a note on how well the hazard predicts the observed events, and warn of a likely mistake."""
    cohort, sample = subjects.cohort, subjects.sample
    assert sample is not None
    rows, shared = len(sample.table.given_index), table.hazard.shape[1] == table.log_risk.shape[1] == 1
    events, expected = cohort.event.sum(), _expected_events(table, cohort)
    if shared and len(table.hazard) == rows:
        warn(
            f"`cumulative_hazard` has {rows:,} rows, as the data do, and each is taken as a draw for everyone. If "
            "they are the subjects' own curves, pass cumulative_hazard[None], of shape (1, subjects, times)."
        )
    if _FAR * table.times[-1] < (usual := np.median(cohort.time[cohort.weight > 0])):
        last = show(table.times[-1])
        warn(f"The supplied `times` end at {last}, and the median time is {usual:.4g}. Check their unit.")
    elif not events / _FAR <= expected <= events * _FAR:
        warn(
            f"Over the observed follow-up the supplied hazard would give {expected:.3g} events, and there "
            f"were {events:,}. Unless dropouts are meant to differ so much, check its scale, and that `log_risk` "
            "is a log that matches the baseline's centring."
        )
    return f"Had it held before censoring, that hazard would give {expected:,.1f} events. There were {events:,}."
