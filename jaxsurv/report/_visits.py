"""Events that are seen only at visits: whether the arms were assessed alike, and how much their dating matters."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.arrays import Flags, Floats
from jaxsurv.data import Sample, is_later, refuse_another_unit, show
from jaxsurv.estimators.standard import CoxDesign, fit_sample, weighted_rows
from jaxsurv.report._censoring import arm_heads
from jaxsurv.report._comparisons import PRIMARY, Findings, Number
from jaxsurv.report._document import Section
from jaxsurv.report._trial import Trial
from jaxsurv.report._verdicts import facing, standing_in_words
from jaxsurv.report._words import adjustment, intervals, p_value, percent, three_digits

DATINGS = {
    "scan_dates": "Events at the visit that showed them",
    "midpoints": "Events at the midpoint between visits",
    "intervals": "Events anywhere between visits",
}
_FEWEST_EVENTS = 20
_STRONG_RHYTHM = 16.0
"""Where the arms are assessed alike, the periodogram passes this in fewer than one trial in a thousand."""
_LONGER = 1.2
"""One arm's visits count as further apart if their median gap is so many times the other's, and that is no chance."""


def seen_free(trial: Trial) -> Floats | None:
    """Return the last time at which each subject was seen free of the event, if the plan gives that."""
    sample, text = trial.sample, trial.plan.model.previous_visit
    if text is None:
        return sample.seen_free
    earlier, name = trial.times_in("model.previous_visit", text), f"model.previous_visit ({text})"
    earlier = np.where(sample.event, earlier, np.nan)
    sample.table.refuse(is_later(earlier, sample.time), f"{name} is after the event", "Check its unit and origin.")
    longest = np.max(np.where(sample.event, np.nan_to_num(earlier), 0.0))
    refuse_another_unit(earlier, sample.time, 2 * longest, f"{name} and the event's time", sample.table)
    sample.table.refuse(
        sample.event & np.isnan(earlier),
        f"{name} is missing for an event",
        "Give the event's own time if that is exact, as for a death, and 0 if no visit came before.",
    )
    return np.where(sample.event & is_later(sample.time, earlier), np.maximum(earlier, 0.0), sample.time)


def rhythm(time: Floats, event: Flags, treated: Flags) -> tuple[float, float]:
    """Return the period at which the arms' shares of the events rise and fall most, and how strongly.

    If the arms are assessed alike, the chance that an event is the treated arm's follows their share of those at risk,
    with a smooth trend. The strength is the periodogram of what is left, which is then about a standard exponential.
    """
    times, theirs = time[event], 1.0 * treated[event]
    at_risk = [side.sum() - np.searchsorted(np.sort(time[side]), times) for side in (treated, ~treated)]
    both = np.minimum(*at_risk) > 0
    times, theirs, offset = times[both], theirs[both], np.log(at_risk[0][both] / at_risk[1][both])
    if times.size < _FEWEST_EVENTS or not 0 < theirs.mean() < 1 or not (span := np.quantile(times, 0.95)):
        return np.nan, 0.0
    columns = np.polynomial.legendre.legvander(2 * np.searchsorted(np.sort(times), times) / times.size - 1, 2)
    trend = np.zeros(columns.shape[1])
    for _ in range(20):
        share = special.expit(offset + columns @ trend)
        information = (columns.T * share * (1 - share)) @ columns + 0.1 * np.eye(trend.size)
        trend += np.linalg.solve(information, columns.T @ (theirs - share) - 0.1 * trend)
    periods = span / np.arange(2.5, 40, 0.1)
    powers = [abs((theirs - share) @ np.exp(2j * np.pi * times / period)) ** 2 for period in periods]
    return float(periods[np.argmax(powers)]), float(max(powers) / (share @ (1 - share)))


def _gaps(trial: Trial, earlier: Floats) -> list[Floats]:
    """Return each arm's times between the visit that showed an event and the one before."""
    gaps = trial.sample.time - earlier
    return [gaps[trial.in_arm(arm) & (gaps > 0)] for arm in trial.arms]


def _signs(trial: Trial, earlier: Floats | None) -> Iterator[str]:
    """Yield a sentence for each sign that the two arms were not assessed alike."""
    arms = trial.treatment, trial.reference
    names, unit = [trial.name(arm) for arm in arms], f" {trial.unit}" if trial.unit else ""
    gaps = _gaps(trial, trial.sample.time if earlier is None else earlier)
    first, second = (gaps[trial.arms.index(arm)] for arm in arms)
    if min(len(first), len(second)) >= _FEWEST_EVENTS / 2:
        medians, ordered = [np.median(first), np.median(second)], np.sort(second)
        longer = (np.searchsorted(ordered, first) + np.searchsorted(ordered, first, "right")).mean() / (2 * len(second))
        deviate = (longer - 0.5) * np.sqrt(12 * len(first) * len(second) / (len(first) + len(second) + 1))
        if max(medians) > _LONGER * min(medians) and abs(deviate) > special.ndtri(0.9995):
            yield (
                f"The arms were not assessed alike: the median time between visits is {three_digits(medians[0])}{unit} "
                f"with {names[0]}, and {three_digits(medians[1])} with {names[1]}."
            )
            return
    among = trial.in_arm(arms[0]) | trial.in_arm(arms[1])
    if trial.sample.start is None:
        period, strength = rhythm(trial.sample.time[among], trial.event[among], trial.in_arm(arms[0])[among])
        if strength > _STRONG_RHYTHM:
            yield (
                f"Events bunch at different times in the two arms, in a cycle of about {period:.2g}{unit}. That is "
                "what unequal schedules of visits look like."
            )


def _dated(trial: Trial, findings: Findings, key: str, earlier: Floats) -> None:
    """Add the primary model with the events dated in one way."""
    model, sample = trial.plan.model, trial.sample
    dated: dict[str, Sample] = {
        "scan_dates": sample.with_outcome(sample.time, sample.event),
        "midpoints": sample.with_outcome((earlier + sample.time) / 2, sample.event),
        "intervals": replace(sample, seen_free=earlier),
    }
    sample, weights = weighted_rows(dated[key], model.weights, "sampling")
    design = CoxDesign.of(sample.right, sample.table, model.ties, ["offset"])
    fit = fit_sample(sample, design, None, weights, weights is not None)
    row = fit.summary(model.confidence, exponentiate=True).loc[trial.term]
    findings.add(Number(key, "hazard_ratio", DATINGS[key]).filled(row))


def dating_steps(trial: Trial, findings: Findings) -> Iterator[tuple[str, str, Callable[[], None]]]:
    """Look for unequal schedules, and yield the analyses that date the events in the ways that the primary does not."""
    earlier = seen_free(trial)
    findings.schedules += _signs(trial, earlier)
    if earlier is not None and (earlier < trial.sample.time).any():
        for key in ("midpoints", "scan_dates" if trial.sample.outcome.interval else "intervals"):
            yield key, DATINGS[key], partial(_dated, trial, findings, key, earlier)


def visits_section(section: Section, trial: Trial, findings: Findings) -> None:
    """Add the time between assessments, and the primary analysis beside other datings and censoring rules."""
    level, earlier = trial.plan.model.confidence, seen_free(trial)
    if earlier is not None:
        gaps = _gaps(trial, earlier)
        quartiles = [np.quantile(part, [0.5, 0.25, 0.75]) if part.size else np.full(3, np.nan) for part in gaps]
        table = pd.DataFrame(quartiles, columns=["median", "lower_quartile", "upper_quartile"])
        table.insert(0, "events", [part.size for part in gaps])
        section.tables["assessments"] = table.set_axis(list(map(show, trial.arms))).reset_index(names="arm")
        rows = [["Events seen at a visit, n", *(f"{part.size:,}" for part in gaps)]]
        rows += [["Time since the visit before, median (quartiles)", *intervals(quartiles)]]
        section.grid("The time between assessments.", ["", *arm_heads(trial)], rows)
    rules = {asked.name: trial.plan.margin_of(asked) for asked in trial.plan.analyses.scenarios if asked.is_a_rule}
    others = [row for row in findings.rows if row.analysis in DATINGS or row.description in rules]
    if others:
        own = DATINGS["intervals" if trial.sample.outcome.interval else "scan_dates"] if earlier is not None else ""
        rows = [
            [
                row.description,
                row.note or (own if row.description == PRIMARY else ""),
                standing_in_words(row, level, facing(rules.get(row.description, trial.plan.margin), findings.rows[0])),
                row.shown,
                p_value(row.p_value),
            ]
            for row in (findings.rows[0], *others)
        ]
        heads = ["Analysis", "Rule", "Verdict", f"HR ({percent(level)} CI)", "Two-sided p"]
        note = f"The hazard ratio is {adjustment(trial.plan)}. Dropouts stay censored unless a rule says otherwise."
        section.grid("The primary analysis beside its alternatives.", heads, rows, 3, note)
