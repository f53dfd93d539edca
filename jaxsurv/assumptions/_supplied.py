"""The hazard after censoring from a model of the user's own."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.assumptions._base import Assumption
from jaxsurv.assumptions._tail import Tail
from jaxsurv.core import ENTRY, WEIGHTS, Cohort, Drawn, Model, Prepared, Replicates, Report, Subjects, Tally, settle
from jaxsurv.data import in_days, is_later, plural, show
from jaxsurv.errors import DataError, one_of, warn
from jaxsurv.numerics import LATE_SHARE, TIE_TOLERANCE, first_slot, reserve_under
from jaxsurv.runtime import compiled, on_device, pad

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

    _takes = (ENTRY, WEIGHTS)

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

    def _prepare(self, subjects: Subjects) -> Prepared:
        model = _SuppliedModel(self, subjects)
        return Prepared([model], model.report)


class _Table(NamedTuple):
    times: AnyArray
    hazard: AnyArray
    """Shape (draws, 1 or rows, times)."""
    log_risk: AnyArray
    """Shape (draws, 1 or rows)."""


@compiled("linear")
def draw_batch(
    table: _Table,
    cohort: Cohort,
    reach: Array,
    members: Array,
    uniform: Array,
    gamma: Array,
    goes_on: Array,
    linear: bool,
) -> Drawn:
    """Complete each imputation of a batch."""
    times, last = table.times, jnp.full(cohort.time.size, table.times.size - 1, jnp.int32)
    rows = jnp.arange(cohort.time.size) % table.hazard.shape[1]

    def one(draw: Array, log_reserve: Array, gamma: Array) -> Array:
        def at_knot(knot: Array) -> Array:
            return table.hazard[draw, rows, knot]

        def at(time: Array) -> tuple[Array, Array]:
            knot = jnp.searchsorted(times, time * (1 + TIE_TOLERANCE), side="right").astype(jnp.int32) - 1
            later = jnp.minimum(knot + 1, last)
            share = jnp.where(linear & (later > knot), (time - times[knot]) / (times[later] - times[knot]), 0.0)
            return knot, at_knot(knot) + share * (at_knot(later) - at_knot(knot))

        (own, so_far), reserve = at(cohort.time), reserve_under(log_reserve - table.log_risk[draw], gamma)
        knot, failed = first_slot(lambda trial: at_knot(trial) - so_far, reserve, own, last)
        surplus = at_knot(knot) - so_far - reserve
        early = surplus / (at_knot(knot) - at_knot(knot - 1)) * (times[knot] - times[knot - 1]) if linear else 0.0
        rate = (at_knot(last) - at(times[last] * (1 - LATE_SHARE))[1]) / (times[last] * LATE_SHARE)
        wait = jnp.where(goes_on & (rate > 0), -surplus / rate, jnp.inf)
        return jnp.where(failed, times[knot] - early, jnp.maximum(times[last], cohort.time) + wait)

    log_reserve = jnp.log(-jnp.log(uniform[..., 0]))
    time = jax.vmap(one)(members % len(table.hazard), log_reserve, jnp.broadcast_to(gamma, log_reserve.shape))
    return Drawn(*settle(cohort, gamma, time, time < jnp.inf, reach))


def _expected_events(table: _Table, cohort: Cohort, linear: bool) -> float:
    """Had the hazard held while the subjects were observed."""
    times, hazard, rows = table.times, table.hazard[:_MOST_CHECKED], np.arange(cohort.time.size) % table.hazard.shape[1]

    def at(time: Floats) -> Floats:
        place = np.interp(time * (1 + TIE_TOLERANCE), times, np.arange(times.size))
        knot, later = np.floor(place).astype(int), np.ceil(place).astype(int)
        return hazard[:, rows, knot] + linear * (place - knot) * (hazard[:, rows, later] - hazard[:, rows, knot])

    accrued = at(cohort.time) - at(0 * cohort.time if cohort.entry is None else cohort.entry)
    return float(np.mean((accrued * np.exp(table.log_risk[:_MOST_CHECKED].clip(max=600))) @ cohort.weight))


class _SuppliedModel(Model):
    refits = False
    draws_only = "a supplied hazard, which it cannot refit"

    def __init__(self, supplied: Supplied, subjects: Subjects) -> None:
        self.subjects, self._tail, self._linear = subjects, supplied.tail, supplied.interpolation == "linear"
        times, hazard = np.asarray(supplied.times), np.maximum.accumulate(np.asarray(supplied.cumulative_hazard), -1)
        self._last_time, self._draws = times[-1], len(hazard)
        hazard = hazard[:, None] if hazard.ndim == 2 else self._of_subjects("cumulative_hazard", hazard)
        if times[0] > 0:
            times, hazard = np.append(0.0, times), np.pad(hazard, ((0, 0), (0, 0), (1, 0)))
        risk = np.zeros((len(hazard), 1))
        if supplied.log_risk is not None:
            risk = self._of_subjects("log_risk", np.asarray(supplied.log_risk))
        self._table = _Table(times, hazard, risk)
        cohort, last = subjects.cohort, self._last_time if supplied.tail == "followed" else np.inf
        self.reach = subjects.xp.clip(last, cohort.time, cohort.end)
        self._fixed = on_device((self._table, cohort, self.reach))

    def _against_the_data(self) -> str:
        """A note on how well the hazard predicts the observed events. It warns of a likely mistake."""
        cohort, sample, table = self.subjects.cohort, self.subjects.sample, self._table
        assert sample is not None
        rows, shared = len(sample.table.given_index), table.hazard.shape[1] == table.log_risk.shape[1] == 1
        events, expected = cohort.event.sum(), _expected_events(table, cohort, self._linear)
        if shared and self._draws == rows:
            warn(
                f"`cumulative_hazard` has {rows:,} rows, as the data do, and each is taken as a draw for everyone. If "
                "they are the subjects' own curves, pass cumulative_hazard[None], of shape (1, subjects, times)."
            )
        if _FAR * self._last_time < (usual := np.median(cohort.time[cohort.weight > 0])):
            warn(
                f"The supplied `times` end at {show(self._last_time)}, and the median time is {usual:.4g}. "
                "Check their unit."
            )
        elif not events / _FAR <= expected <= events * _FAR:
            warn(
                f"Over the observed follow-up the supplied hazard would give {expected:.3g} events, and there "
                f"were {events:,}. Unless dropouts are meant to differ so much, check its scale, and that `log_risk` "
                "is a log that matches the baseline's centring."
            )
        return f"Had it held before censoring, that hazard would give {expected:,.1f} events. There were {events:,}."

    def _of_subjects(self, name: str, values: Floats) -> Floats:
        """The second axis, for the rows in use and their padding."""
        sample, size = self.subjects.sample, self.subjects.cohort.time.size
        given = size if sample is None else len(sample.table.given_index)
        if values.shape[1] != given:
            raise DataError(f"`{name}` has {values.shape[1]:,} subjects, and the data have {given:,} rows.")
        return values if sample is None else pad(values[:, sample.table.positions], size, axis=1)

    def draw(self, lifetimes: Replicates, gamma: AnyArray) -> Drawn:
        goes_on = np.bool_(self._tail == "constant")
        return draw_batch(*self._fixed, lifetimes.members, lifetimes.uniform, gamma, goes_on, linear=self._linear)

    def _followed_later(self) -> int:
        cohort = self.subjects.cohort
        return int(np.sum(cohort.imputed & is_later(cohort.end, self._last_time)))

    def report(self, tallies: Sequence[Tally] | None, m: int) -> Report:
        notes, later = [self._against_the_data()], self._followed_later()
        if later:
            then = _AFTER_THE_LAST_TIME[self._tail]
            notes.append(
                f"The supplied hazard {then} after {show(self._last_time)}. That touches "
                f"{plural(later, 'imputed subject')} whose follow-up ends later."
            )
        if self._draws == 1:
            notes.append("With one draw the supplied hazard is taken as known: intervals leave out any doubt about it.")
        return Report({"subjects_followed_past_last_time": later}, tuple(notes))
