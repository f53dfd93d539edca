"""One group's follow-up, laid out for the weighting kernels."""

import numpy as np

from jaxsurv.arrays import AnyArray, Flags, Rows
from jaxsurv.data import MODEL_NAMES, Auxiliaries, Predictors, assign_slots, distinct_times, row_counts
from jaxsurv.errors import ConvergenceError, warn
from jaxsurv.estimators.standard import explain_failure, fit_one
from jaxsurv.numerics import EXACT_TOLERANCE, NODES, Blocks, CensoringWeights, CoxCensoring, Distribution, Status
from jaxsurv.runtime import member, pad, to_host

_MOST_EXACT_PAIRS = 2**21
"""Rows × slots. Beyond it, sums of weights are interpolated, to about 1e-11."""


class FollowedGroup:
    """A row for each visit, or for each subject if there are none. At one time the order is event, visit, censoring."""

    def __init__(self, auxiliaries: Auxiliaries, group: int, subjects: Rows, dropout: Flags) -> None:
        sample, visits = auxiliaries.sample, auxiliaries.visits
        self._auxiliaries, self.name, self.subjects = auxiliaries, auxiliaries.groups.name(group), subjects
        self.time, failed = sample.time[subjects], sample.event[subjects]
        chosen = np.flatnonzero(auxiliaries.groups.codes[visits.subject] == group) if auxiliaries.varying else subjects
        owner = np.searchsorted(subjects, visits.subject[chosen])
        values, place = distinct_times(np.append(self.time, visits.time[chosen]))
        leaves = 3 * place[: subjects.size] + np.where(failed, 1, 3)
        start = np.where(visits.time[chosen] == 0, 0, 3 * place[subjects.size :] + 2)
        used = start < leaves[owner]
        self._visits, owner, start = chosen[used], owner[used], start[used]
        self.last = np.append(np.diff(owner) != 0, True)
        stop = np.where(self.last, leaves[owner], np.roll(start, -1))
        slots = member(assign_slots(stop * 1.0, self.last, np.zeros(owner.size, np.int32), start=start * 1.0), 0)
        self.counts = row_counts(owner.size)
        self.events = [pad(self.last & flags[owner], self.counts.size) for flags in (failed, dropout[subjects])]
        self.risk = slots.risk._replace(event=self.events[0], entry=slots.risk.entry if auxiliaries.varying else None)
        self.owner = pad(owner.astype(np.int32), self.counts.size, owner[-1]) if auxiliaries.varying else None
        clock = np.minimum(slots.time, leaves.max()).astype(int)
        self.slot_time = values[np.maximum(clock - 1, 0) // 3]
        self.steps = np.union1d([0], self.risk.exit[self.events[0]])
        """The slots at which the curve may step, after the empty one."""
        self.step_time = np.append(0.0, self.slot_time[self.steps[1:]])

    def predictors(self, model: int) -> Predictors:
        """The model's columns on these rows."""
        return self._auxiliaries.predictors(model, self._visits)

    def fit_cox(self, model: int) -> CoxCensoring:
        """A level with no events has a hazard of 0 in the limit, which serves; any other failure is refused."""
        risk, predictors = self.risk._replace(event=self.events[model]), self.predictors(model)
        matrix = pad(predictors.columns.matrix[:, : None if risk.event.any() else 0], self.counts.size, axis=0)
        beta: AnyArray = np.zeros(matrix.shape[1])
        covariance: AnyArray = np.zeros((0, 0))
        if beta.size:
            fit = to_host(fit_one(matrix, risk, self.counts, None, np.float64(EXACT_TOLERANCE), ties="efron"))
            beta, covariance = fit.estimate, fit.covariance
            if fit.status != Status.CONVERGED:
                noun = "censoring" if model else "event"
                cause = explain_failure(fit, predictors.levels, risk.event[: self.last.size], predictors.names, noun)
                where = f"In the {MODEL_NAMES[model]} model for {self.name}"
                if fit.status != Status.SINGULAR or np.abs(matrix @ beta).max() > 300:
                    raise ConvergenceError(f"{where} {cause}. Use fewer terms.")
                warn(f"{where} {cause}. The fit is taken at its limit.")
        return CoxCensoring(beta, covariance, matrix, risk, self.owner)  # type: ignore[arg-type]

    def blocks(self, model: CensoringWeights, dist: Distribution | None) -> Blocks | None:
        """For large data, runs of slots over which no log weight changes by more than about 2."""
        slots = model.position.size
        if self.counts.size * slots <= _MOST_EXACT_PAIRS:
            return None
        steepest = np.full(slots, -np.inf)
        np.maximum.at(steepest, self.risk.exit, model.rate if dist is None else model.offset)
        steepest = np.maximum.accumulate(steepest[::-1])[::-1]
        if dist is None:
            widths = 2 / np.maximum(steepest, 1e-100)
        else:
            error = np.clip(steepest + model.position + 1, 0, 100)
            widths = 1 / {"lognormal": 1 + error, "loglogistic": 1 + 0 * error}.get(dist, np.exp(error))
        firsts, reach = [0], model.position + widths
        while (first := np.searchsorted(model.position, reach[firsts[-1]], "right")) < slots:
            firsts.append(int(first))
            if len(firsts) * NODES > slots:
                return None
        size = -(-len(firsts) // 16) * 16
        edges = np.array([*firsts, slots], np.int32)
        of_slot = np.repeat(np.arange(len(firsts), dtype=np.int32), np.diff(edges))
        parts: tuple[AnyArray, AnyArray, AnyArray] = (
            pad(edges[:-1], size, slots - 1),
            pad(edges[1:] - 1, size, slots - 1),
            of_slot,
        )
        return Blocks(*parts)
