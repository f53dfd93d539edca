"""Two readers' results for one endpoint, such as the investigators' and a central review's, and their discordance."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxsurv.data import is_later, plural, show
from jaxsurv.report._comparisons import Comparison
from jaxsurv.report._document import Section
from jaxsurv.report._keys import WHOLE
from jaxsurv.report._trial import Trial
from jaxsurv.report._verdicts import facing, standing_in_words
from jaxsurv.report._words import p_value, percent, share

_KINDS = {
    "neither": "No event by either",
    "same_time": "An event by both, at one time",
    "first_earlier": "An event by both, earlier by {0}",
    "second_earlier": "An event by both, earlier by {1}",
    "first_only": "An event only by {0}",
    "second_only": "An event only by {1}",
}
_NOTE = (
    "Readers often disagree. What suggests a biased reading is a difference between the arms in how they do. The early "
    "rate is the share of the events by {0} that {1} dated later or did not find. The late rate is the share of the "
    "disagreements in which {1} was the earlier, or alone (Amit and others, 2011)."
)
_UNMATCHED = (
    "No discordance is given, because the two readings cannot be matched subject by subject. Name the column that "
    "identifies the subjects as model.id, and check that each has the same arm in both."
)
_LOCAL = r"(?i)inv|local"


def _precedence(first: Comparison, second: Comparison) -> int:
    """Return how surely the second is another reading of the first, and in this order; or 0 if it is none.

    The plan's word comes first. Otherwise ADaM's qualifiers pair the two, and the investigators' reading leads.
    """
    one, other = first.whole.plan.data, second.whole.plan.data
    if not (first.treatment == second.treatment and first.subgroup == second.subgroup == WHOLE):
        return 0
    if second.whole.plan.model.second_reader_of == first.endpoint:
        return 3
    if (one.paramcd, one.file) != (other.paramcd, other.file) or len({one.parqual, other.parqual} - {None}) < 2:
        return 0
    return 2 if re.search(_LOCAL, str(one.parqual)) else 1


def _outcomes(trial: Trial) -> pd.DataFrame:
    """Return each subject's arm, time and event, under their id, or else under their row's number in the file."""
    frame, final = trial.frame, trial.rows.final
    name = trial.plan.model.id or (
        "USUBJID" if "USUBJID" in frame else next(iter(trial.sample.table.id_columns()), None)
    )
    columns = {"arm": frame[trial.plan.model.arm].to_numpy(object), "time": trial.sample.time, "event": trial.event}
    return pd.DataFrame(columns, index=frame.index.rename(None) if name is None else frame[name])[final]


def _matched(first: Trial, second: Trial) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """Return both readings of the subjects whom both have read, if it is sure who is who."""
    one, other = _outcomes(first), _outcomes(second)
    if None in (one.index.name, other.index.name) and first.plan.data.file != second.plan.data.file:
        return None
    one, other = one.align(other, join="inner")
    return (one, other) if len(one) and (one["arm"] == other["arm"]).all() else None


def _discordance(one: pd.DataFrame, other: pd.DataFrame, arms: list[object]) -> pd.DataFrame:
    """Count, for each arm, the subjects of each kind of agreement."""
    both, times = (one["event"] & other["event"]).to_numpy(), (one["time"].to_numpy(), other["time"].to_numpy())
    tests = [both & is_later(*times[::-1]), both & is_later(*times), both, one["event"], other["event"]]
    kinds = np.select(tests, ["first_earlier", "second_earlier", "same_time", "first_only", "second_only"], "neither")
    counts = pd.crosstab(one["arm"].to_numpy(), kinds).reindex(index=arms, columns=list(_KINDS), fill_value=0)
    early, late = (counts[f"{reader}_earlier"] + counts[f"{reader}_only"] for reader in ("first", "second"))
    found = counts["same_time"] + counts["second_earlier"] + early
    rates = {"early_discrepancy_rate": early / found, "late_discrepancy_rate": late / (early + late)}
    return counts.assign(subjects=counts.sum(axis=1), discordant=early + late, **rates).rename_axis(
        index="arm", columns=None
    )


def readers_sections(comparisons: list[Comparison]) -> Iterator[Section]:
    """Yield a section for each pair of readings of one endpoint."""
    done = set[frozenset[int]]()
    for first, second in sorted(itertools.permutations(comparisons, 2), key=lambda pair: -_precedence(*pair)):
        pair = frozenset(map(id, (first, second)))
        if pair in done or not _precedence(first, second):
            continue
        done.add(pair)
        if not (first.trial and second.trial and first.findings and second.findings):
            continue
        trial, names = first.trial, (first.endpoint, second.endpoint)
        contrast = f"{trial.name(trial.treatment)} against {trial.name(trial.reference)}"
        section = Section(f"Two readers: {names[0]} and {names[1]}, {contrast}")
        rows = []
        for name, reading, row in zip(
            names, (first.trial, second.trial), (first.findings.rows[0], second.findings.rows[0]), strict=True
        ):
            level = reading.plan.model.confidence
            verdict = standing_in_words(row, level, facing(reading.plan.margin, row))
            rows.append(
                [name, verdict, f"{reading.event.sum():,}", f"{row.shown} at {percent(level)}", p_value(row.p_value)]
            )
        section.grid(
            "Each reader's primary result.", ["Reader", "Verdict", "Events", "HR (CI)", "Two-sided p"], rows, 2
        )
        if (matched := _matched(first.trial, second.trial)) is None:
            section.say(_UNMATCHED)
            yield section
            continue
        table = _discordance(*matched, trial.arms)
        counted = {key: words.format(*names) for key, words in _KINDS.items()} | {"discordant": "Any disagreement"}
        rows = [[words, *map(share, table[key], table["subjects"])] for key, words in counted.items()]
        for when in ("early", "late"):
            rates = table[f"{when}_discrepancy_rate"]
            rows.append(
                [
                    f"{when.title()} discrepancy rate, %",
                    *("–" if np.isnan(rate) else f"{100 * rate:.1f}" for rate in rates),
                ]
            )
        heads = [f"{trial.name(arm)} (N = {size:,})" for arm, size in table["subjects"].items()]
        section.grid("The readers' discordance, by arm.", ["n (%)", *heads], rows, note=_NOTE.format(*names))
        if unread := first.trial.size + second.trial.size - 2 * int(table["subjects"].sum()):
            section.say(f"That leaves out {plural(unread, 'subject')} whom only one of them has read.")
        keys = {"first_reader": names[0], "second_reader": names[1], "treatment": show(trial.treatment)}
        section.tables["readers"] = table.reset_index().assign(**keys)[[*keys, "arm", *table.columns]]
        yield section
