"""How far a hazard of steps reaches, and where it has steps after its last event."""

from typing import Literal, NamedTuple, get_args

import numpy as np

from jaxsurv.arrays import AnyArray, Codes, Flags
from jaxsurv.core import Cohort, Grid, Grouping, Report, Subjects
from jaxsurv.data import is_later, plural, show
from jaxsurv.numerics import group_maxima

Tail = Literal["followed", "zero", "constant"]
TAILS: tuple[Tail, ...] = get_args(Tail)
_MOST_STEPS, _STEPS_IN_ALL = 16, 512
"""For one stratum's tail, and for all the strata's together."""
_EVENTS = 0.5
"""The hazard after the last event is worth so many events. It is the mean under Jeffreys's prior, when none is seen."""
_THIN = 10
"""Follow-up is thin once each subject who is still observed stands for more than so many dropouts."""


class Stretch(NamedTuple):
    """How each slot's jump is made, once events or subjects have run short."""

    kept: AnyArray
    """Whether the slot keeps the jump of its own events."""
    events: AnyArray
    """For each cause, the multiple of one event's jump."""
    time: AnyArray
    """How long the late rate applies: in thin follow-up, and after a last event that left nobody at risk."""


class Reach(NamedTuple):
    """How long each stratum of a model was observed."""

    last_event: AnyArray
    """Of each cause, on the first axis. It is 0 where there is none."""
    last_seen: AnyArray
    horizon: AnyArray
    """The same, unless the stratum's curve has fallen to 0. Nothing is then unknown, and it is the dropouts' `end`."""
    thin: AnyArray
    """When the late rate takes over from the observed events. It is `last_seen` unless the model is `smoothed`."""

    @classmethod
    def of(cls, subjects: Subjects, rows: Cohort, strata: Grouping, after: AnyArray) -> "Reach":
        """`rows` are those of the fit, and `after` is each subject's stratum after censoring."""
        xp, cohort = subjects.xp, subjects.cohort

        def latest(chosen: AnyArray) -> AnyArray:
            return group_maxima(rows.time * (chosen & (rows.weight > 0)), strata.codes, strata.count)

        events = xp.stack([latest((rows.status == 1 + cause) | (rows.status < 0)) for cause in range(rows.causes)])
        last, censored = events.max(axis=0), latest(~rows.event)
        ends = group_maxima(cohort.end * cohort.imputed, after, strata.count)
        seen = xp.maximum(last, censored)
        return cls(events, seen, xp.where(is_later(last, censored), xp.maximum(ends, last), seen), seen)

    def smoothed(self, cohort: Cohort, rows: Cohort, strata: Grouping, after: AnyArray) -> "Reach":
        """Let the late rate take over where follow-up is thin.

        One event there would be copied to a great many dropouts, and could decide an estimand that weighs all times.
        """
        xp, watched, waiting = after.__array_namespace__(), _THIN * rows.weight, 1.0 * cohort.imputed
        entry = 0 * rows.time if rows.entry is None else rows.entry
        codes = xp.concatenate([strata.codes, after, strata.codes, after])
        times = xp.concatenate([entry, cohort.end, rows.time, cohort.time])
        changes = xp.concatenate([watched, waiting, -watched, -waiting])
        order = xp.lexsort((times, codes))  # it is stable, so at a tie the rises come first
        balance = xp.cumsum(changes[order])  # it is back at 0 at the end of each stratum
        thins = (balance < 0) & (balance >= changes[order])
        begins = group_maxima(xp.where(thins, times[order], 0.0), codes[order], strata.count)
        return self._replace(thin=xp.where(begins > 0, xp.minimum(begins, self.last_seen), self.last_seen))

    def of_subjects(self, cohort: Cohort, after: AnyArray) -> AnyArray:
        """Return how long each subject is followed in completed data: to `end`, or until nobody like them was."""
        xp, horizon = after.__array_namespace__(), self.horizon[after]
        return xp.where(is_later(cohort.end, horizon), xp.maximum(horizon, cohort.time), cohort.end)

    def first_tail(self, subjects: Subjects, after: AnyArray) -> AnyArray:
        """Return a time before which no dropout's constant tail begins."""
        if subjects.sample is None:
            return 0.0
        cohort, last = subjects.cohort, self.last_event.max(axis=0)[after]
        return np.min(np.maximum(last, cohort.time), where=cohort.imputed, initial=cohort.end.max())

    def points(self) -> tuple[AnyArray, AnyArray]:
        """Return evenly spaced times from each cause's last event to the horizon, and the stratum of each."""
        xp, (causes, count) = self.horizon.__array_namespace__(), self.last_event.shape
        steps, horizon = int(np.clip(_STEPS_IN_ALL // (causes * count), 2, _MOST_STEPS)), self.horizon[:, None, None]
        times = horizon - (horizon - xp.minimum(self.last_event, self.thin).T[..., None]) * (np.arange(steps) / steps)
        return times.ravel(), xp.repeat(xp.arange(count, dtype=np.int32), causes * steps)

    def stretch(self, grid: Grid, parts: AnyArray | int) -> Stretch:
        """Spread half an event evenly over the time in which a cause was not seen. `parts` strata share that half."""
        xp, stratum = self.horizon.__array_namespace__(), grid.strata(self.horizon.size)
        used = (grid.time < np.inf) & ~grid.risk.opens

        def widths(begin: AnyArray, finish: AnyArray) -> AnyArray:
            clipped = [xp.clip(time, begin, finish) for time in (grid.time, xp.roll(grid.time, 1))]
            return xp.where(used, clipped[0] - clipped[1], 0.0)

        begin, seen, thin = self.last_event[:, stratum], self.last_seen[stratum], self.thin[stratum]
        unseen = widths(begin, xp.maximum(begin, thin)) / xp.where(is_later(seen, begin), seen - begin, np.inf)
        return Stretch(~is_later(grid.time, thin), _EVENTS / parts * unseen, widths(thin, self.horizon[stratum]))

    def past_last_event(self, cohort: Cohort, after: Codes) -> tuple[Flags, Flags]:
        """Mark the dropouts who left after the last event of some cause, and those who are followed past it."""
        limit = self.last_event.min(axis=0)[after]
        return cohort.imputed & ~is_later(limit, cohort.time), cohort.imputed & is_later(cohort.end, limit)

    def report(self, cohort: Cohort, after: Codes, tail: Tail) -> Report:
        """Count the dropouts whom the tail touches, and say what becomes of them."""
        censored, followed = (int(mask.sum()) for mask in self.past_last_event(cohort, after))
        entries = {"subjects_followed_past_last_event": followed, "subjects_censored_after_last_event": censored}
        last = "the last event" if cohort.causes == 1 else "a cause's last event"
        touches, note = f"That touches {plural(followed, 'imputed subject')} whose follow-up ends later", None
        if tail == "followed" and (short := np.sum(self.of_subjects(cohort, after) < cohort.end)):
            note = (
                f"For {plural(short, 'dropout')}, nobody like them was followed as long as their planned end. They are "
                "censored when the last such subject was."
            )
        elif tail == "constant" and followed:
            note = f"After {last} the hazard goes on at its late rate, which no data test. {touches}."
        elif tail == "zero" and followed:
            note = (
                f"There is no hazard after {last}. {touches}, of whom {censored:,} were censored too late to fail at "
                "any finite γ."
            )
        notes = [] if note is None else [note]
        if (thin := is_later(self.last_seen, self.thin)).any():
            notes.append(
                f"After {show(self.thin[thin].min())}, a group has over {_THIN} dropouts for each subject who is still "
                "observed. From then on its hazard is its late rate, so that no single event decides the result."
            )
        return Report(entries, tuple(notes))
