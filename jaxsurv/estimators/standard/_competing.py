"""What the analyses of competing risks share: the cause under study, and subjects whose rows follow each other."""

from dataclasses import dataclass

import numpy as np

from jaxsurv.arrays import Flags, Floats
from jaxsurv.data import Groups, Sample, is_later, listing, plural, read_groups, refuse_overlaps, show
from jaxsurv.errors import warn
from jaxsurv.estimators.standard._weights import WeightType


def describe_cause(sample: Sample, number: int, others: str) -> tuple[str, ...]:
    """The note that names the cause under study, and says what becomes of any others. `Surv()` has none."""
    if not sample.causes:
        return ()
    note = f"The event is {sample.outcome.event} = {sample.causes[number - 1]!r}."
    return (f"{note} {others}" if len(sample.causes) > 1 else note,)


@dataclass(frozen=True)
class Histories:
    """Rows in order of subject and then of time, or as given if each is a subject."""

    sample: Sample
    weights: Floats
    """Sampling weights are scaled to a mean of 1."""
    counted: bool
    """Whether a weight is a number of copies."""
    begins: Flags
    """Each subject's first row."""

    @classmethod
    def of(
        cls, sample: Sample, subject: tuple[str, ...], weights: Floats | None, weight_type: WeightType
    ) -> "Histories":
        """`subject` is the column that names the subject of each row, if any."""
        counted = weights is None or weight_type == "frequency"
        weights = np.ones(len(sample)) if weights is None else weights if counted else weights / weights.mean()
        if not subject:
            return cls(sample, weights, counted, np.ones(len(sample), bool))
        subjects = read_groups(subject, sample.table)
        refuse_overlaps(subjects, sample.start, sample.time, "Give each row its own (entry, exit].")
        order = np.lexsort((sample.time, subjects.codes))
        found = cls(sample.keep(order), weights[order], counted, np.diff(subjects.codes[order], prepend=-1) != 0)
        refuse = found.sample.table.refuse
        refuse(
            ~found.begins & np.roll(found.sample.event, 1),
            "Follow-up goes on after the subject's event",
            "With competing risks the first event ends it. Drop the later rows.",
        )
        if counted:
            refuse(found.changes(found.weights), "A frequency weight changes", "Give a subject's rows one count.")
        return found

    def changes(self, values: np.ndarray) -> Flags:
        """The rows whose value differs from that in the subject's row before."""
        return ~self.begins & (values != np.roll(values, 1))

    @property
    def scale(self) -> Floats:
        """What multiplies a row's influence before it is squared. Copies are independent of each other."""
        return np.sqrt(self.weights) if self.counted else self.weights

    def count(self, rows: Flags) -> int:
        """How many these rows stand for."""
        return int(self.weights @ rows if self.counted else rows.sum())

    def describe(self, events: Flags) -> str:
        """The size of the data, for a result's notes."""
        weighted = "" if self.counted else " With sampling weights."
        return f"{plural(self.count(self.begins), 'subject')}, {plural(self.count(events), 'event')}.{weighted}"


def warn_of_empty_risk_sets(sample: Sample, groups: Groups) -> None:
    """With late entry there may be a stretch in which nobody is at risk, and so no event can be seen."""
    if sample.start is None:
        return
    for group, rows in enumerate(groups.members()):
        entries, exits = np.sort(sample.start[rows])[1:], np.sort(sample.time[rows])[:-1]
        if (gaps := np.flatnonzero(is_later(entries, exits))).size:
            spans = listing([f"from {show(exits[gap])} to {show(entries[gap])}" for gap in gaps], 3)
            warn(
                f"Nobody in {groups.name(group)} is at risk {spans}, so the hazards there are taken as 0. Start the "
                "analysis later, when more are at risk."
            )
