"""Drafting a plan from a file's columns."""

import json
import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data import Table, as_factor, find_level, is_later, listing, other_spellings, place_of, read_time, show
from jaxsurv.errors import DataError, warn
from jaxsurv.files import as_aval
from jaxsurv.report._dropouts import DISPOSITIONS, REASONS, Guess, guess_dropouts, quoted
from jaxsurv.report._keys import DataKeys

Given = Mapping[str, str | None]
_NAMES = {
    "time": (
        "time aval futime survival_time survtime os_time os_months days months years weeks duration followup follow_up"
    ),
    "event": "event status death died dead failed fustat os_event cnsr censored",
    "arm": "trtp trt01p arm treatment trt trta trt01a group rx",
    "reason": "reason",
    "end": "end planned_end planned_followup planned_follow_up planned_fu",
}
_WORDS = {
    "time": ("time",),
    "event": ("event", "status", "death"),
    "arm": ("arm", "treatment", "trt"),
    "reason": ("reason",),
}
_CONTROLS = ("placebo", "[ck]ontr[oô]l", r"standard|usual|\bsoc\b|sham|comparator|reference|observation")
"""The first that exactly one arm's name has marks the reference."""
_COMPOSITE = r"(?i)(?<![a-z])[ir]?[pder]fs|(?:progression|disease|event|relapse|recurrence).free.survival"
"""The names of endpoints of which death is one event. It is not one in a recurrence-free interval."""
_TEMPLATE = """\
# A plan for `jaxsurv run`. Check every line: its choices were guessed from the file's columns.
version = 3
title = {title}
seed = 0
imputations = 200
engine = {engine}  # "imputation"; "analytic", which draws nothing; or "bayesian"
{variance}  # "rubin" or "sampling"; not for the Bayesian engine
drafted = true  # the report says that the plan is a draft until you remove this line

[data]  # paths are from this file's folder
{data}
# rows = "age >= 18"  # keep only these
# unit = "months"  # of the times, for the report's titles
# For ADaM: adsl, paramcd, parqual, population = "ITTFL", record_flag = "ANL01FL", records (a condition),
# and cutoff = 2024-03-31 or a column, which makes the column `end`.

[model]
# The columns: {columns}.
formula = {formula}  # add the prespecified covariates, and any strata(site)
arm = {arm}  # its levels: {levels}
reference = {reference}
{treatment}
# previous_visit = "last_scan"  # if events are seen only at visits, the last one before each
{missing}  # "drop" or "impute"; without it, a subject who lacks a value is refused

[dropout]
who = {who}  # which of the censored dropped out; the others stay as they are
{reason}
end = {end}  # each subject's planned end of follow-up: a column, an expression or a number
{event_by}  # a later time by which the event is known to have happened, such as a death
{proportional}  # one baseline hazard for the arms, and not one each

"""
_LETTER = """\
{endpoints}# [[subgroups]]
# name = "Under 65"
# rows = "AGE < 65"

# Each table below asks for an analysis.
[analyses.extremes]

[analyses.tipping_point]
test = "cox"  # or "logrank", or "rmst" with tau; add margin for non-inferiority

"""
_ONE_COMPARISON = """\
# Each table below asks for an analysis.
[analyses.gamma]
values = [-1, 0, 0.5, 1, 2, 3]  # log hazard ratios after dropout

[analyses.tipping_point]
test = "cox"  # or "logrank", or "rmst" with tau; add margin for non-inferiority

[analyses.tipping_map]

"""
_OPTIONAL = """\
[analyses.reference]
methods = ["jump_to_reference"]  # also "copy_increments", and "retrieved_dropout" with stopped

# [[analyses.scenarios]]  # a censoring rule
# name = "Dropouts fail on leaving"
# assume = "event"  # or "event_at_next_visit", "event_when_known", "no_event" or "censored"

# [analyses.risk_score]
# auxiliary = "age + severity"  # what predicts the event and dropping out
# methods = ["kmi", "corrected"]

# [analyses.bayesian]  # a clinician's quantiles of the hazard ratio after dropout
# probabilities = [0.05, 0.5, 0.95]
# hazard_ratios = [0.8, 1.5, 3.0]

# [output]
# formats = ["html", "docx", "rtf"]
"""


class Endpoint(NamedTuple):
    """One of several in a file: its name, the keys of `[data]` that choose its records, and its rows."""

    name: str
    keys: Mapping[str, str]
    frame: pd.DataFrame


def _toml(value: Any) -> str:
    return json.dumps(value.item() if hasattr(value, "item") else value, ensure_ascii=False).replace("\x7f", "")


def _comment(items: Any, most: int) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", listing(items, most))


def _guess(role: str, table: Table) -> str | None:
    """Return the column with the most usual name for a role, or the only one that has the role as a word.

    A file with two endpoints gives no guess at the time or the event.
    """
    columns = {str(name).lower(): str(name) for name in table.frame.columns}
    exact = [columns[name] for name in _NAMES[role].split() if name in columns]
    loose = [name for lower, name in columns.items() if set(re.split(r"[^a-z]+", lower)) & set(_WORDS.get(role, ()))]
    if (exact and exact[0].lower() == role) or role not in ("time", "event"):
        return next(iter(exact or loose[:1] * (len(loose) == 1)), None)
    candidates = {*exact, *loose}
    return candidates.pop() if len(candidates) == 1 else None


def _flag(name: str, expression: str) -> str:
    """Return a flag and its value as they can be pasted into a shell, which would run backticks in double quotes."""
    return f"--{name} {shlex.quote(expression)}"


def _event(name: str, table: Table) -> str:
    """Return the expression for the event in this column, or ask which of its values is the event."""
    values = set(table.column(name).dropna().unique())
    if name.upper() == "CNSR":
        return f"{quoted(name)} == 0"
    if "cens" in name.lower():
        example = _flag("event", f"{quoted(name)} == 0")
        raise DataError(f"{name} may flag the event or censoring. Say which is the event, as in: {example}")
    if values <= {0, 1}:
        return quoted(name)
    code = _toml(max(map(str, values))) if any(isinstance(value, str) for value in values) else f"{max(values):g}"
    example = _flag("event", f"{quoted(name)} == {code}")
    raise DataError(f"{name} holds {listing(sorted(values, key=str))}. Say which is the event, as in: {example}")


def _arms(levels: list[Any], reference: Any, treatment: Any) -> tuple[Any, list[Any]]:
    """Return the reference, and the chosen treatment or else every one. A blind guess at the reference warns."""
    if treatment is not None:
        treatment = find_level("--treatment", treatment, levels)
    others = [level for level in levels if level != treatment]
    if reference is None:
        matches = ([level for level in others if re.search(word, str(level), re.IGNORECASE)] for word in _CONTROLS)
        reference = next((named[0] for named in matches if len(named) == 1), None)
        if reference is None and len(others) > 1 and place_of(0, others) != 0:
            warn(f"Cannot tell which arm is the control, so {show(others[0])} is taken. Name it with --reference.")
    reference = others[0] if reference is None else find_level("--reference", reference, others)
    active = [level for level in levels if level != reference]
    return reference, active if treatment is None else [treatment]


def _dropouts(frame: pd.DataFrame, outcome: tuple[str, str], data: DataKeys, given: Given) -> Guess:
    """Guess one endpoint's dropouts, from the user's choices and the columns that have the usual names."""
    table, columns = Table.of(frame), {str(name).lower(): str(name) for name in frame.columns}
    reasons = [columns[name] for name in REASONS if name in columns] or [*filter(None, [_guess("reason", table)])]
    reasons += [columns[name] for name in DISPOSITIONS if name in columns]
    if reason := given.get("reason"):
        reasons = [reason]
    end, from_cutoff = given.get("end") or _guess("end", table), bool(data.cutoff and not given.get("end"))
    return guess_dropouts(table, outcome, reasons, given.get("dropouts"), end, from_cutoff)


def _death_date(frame: pd.DataFrame, time: str) -> str | None:
    """Return ADSL's date of death, if death is one of this endpoint's several events, and a censored subject died."""
    table = Table.of(frame)
    titles = [title for name in ("PARAMCD", "PARAM") if name in table for title in table.column(name).dropna().unique()]
    if (
        time not in ("time", "AVAL")
        or "DTHDT" not in table
        or not any(re.search(_COMPOSITE, str(title)) for title in titles)
    ):
        return None
    try:
        death = as_aval(table, "DTHDT")
        table.refuse(is_later(read_time("AVAL", table), death), "It is before ADT", "Check those dates.")
    except DataError as error:
        warn(f"DTHDT is not taken as a time by which the event is known to have happened. {error}")
        return None
    return "DTHDT" if np.isfinite(death[(table.column("CNSR") != 0).to_numpy()]).any() else None


def _each_endpoint(
    endpoints: Sequence[Endpoint], outcome: tuple[str, str], data: DataKeys, given: Given
) -> tuple[Guess, str]:
    """Return the first one's dropouts, and a table for each, which has its own dropouts where they differ."""
    guesses, lines = [], []
    for name, keys, frame in endpoints:
        try:
            guesses.append(guess := _dropouts(frame, outcome, data, given))
        except DataError as error:
            raise DataError(f"In the endpoint {name}: {error}") from None
        differing = {
            key: value for key, value in guess._asdict().items() if value and value != getattr(guesses[0], key)
        }
        differing |= {"event_by": death} if (death := _death_date(frame, outcome[0])) else {}
        lines += [
            "[[endpoints]]",
            *(f"{key} = {_toml(value)}" for key, value in {"name": name, **keys, **differing}.items()),
            "",
        ]
    return guesses[0], "".join(f"{line}\n" for line in lines)


def draft_plan(frame: pd.DataFrame, data: DataKeys, given: Given, endpoints: Sequence[Endpoint] = ()) -> str:
    """Return the text of a plan. `given` holds the user's own choices, by the names of their flags.

    Several `endpoints`, of which `frame` is the first, or several treatments get a comparison each.
    """
    table = Table.of(frame)
    chosen = {role: given.get(role) or _guess(role, table) for role in ("time", "event", "arm")}
    for role in ("time", "event", "arm"):
        if not chosen[role]:
            raise DataError(
                f"Cannot tell which column is the {role}. Name it with --{role}: {listing(frame.columns, 40)}."
            )
    time, event, arm = (str(chosen[role]) for role in ("time", "event", "arm"))
    event, levels = _event(event, table) if event in table else event, list(as_factor(table.column(arm)).cat.categories)
    if not 2 <= len(levels) <= 12:
        raise DataError(f"{arm} has {len(levels):,} levels, which does not look like the arms. Name them with --arm.")
    for level in levels:
        if isinstance(level, str) and (strays := other_spellings(level, levels, slips=False)):
            raise DataError(f"{arm} has {listing(map(repr, strays))} beside {level!r}. Spell each arm in one way.")
    reference, treatments = _arms(levels, given.get("reference"), given.get("treatment"))
    letter, outcome = bool(endpoints) or len(treatments) > 1, (quoted(time), event)
    (who, reason, end), tables = (
        _each_endpoint(endpoints, outcome, data, given) if endpoints else (_dropouts(frame, outcome, data, given), "")
    )
    death = None if endpoints else _death_date(frame, outcome[0])
    missing, variance = given.get("missing"), given.get("variance")
    return (_TEMPLATE + (_LETTER if letter else _ONE_COMPARISON) + _OPTIONAL).format(
        title=_toml(f"Sensitivity to dropout: {data.file.replace(chr(92), '/').rpartition('/')[2]}"),
        engine=_toml(given.get("engine") or "imputation"),
        variance=f"variance = {_toml(variance)}" if variance else '# variance = "sampling"',
        data="\n".join(
            f"{key} = {_toml(value)}" for key, value in data.model_dump(mode="json", exclude_none=True).items()
        ),
        columns=_comment(frame.columns, 25),
        formula=_toml(f"Surv({quoted(time)}, {event}) ~ {quoted(arm)}"),
        arm=_toml(arm),
        levels=_comment(levels, 12),
        reference=_toml(reference),
        treatment=f"treatments = [{', '.join(map(_toml, treatments))}]  # each against the reference, on those two arms"
        if letter
        else f"treatment = {_toml(treatments[0])}  # the level whose effect is reported",
        who=_toml(who),
        reason=f"reason = {_toml(reason)}" if reason else '# reason = "reason"  # a column to tabulate the censored by',
        end=_toml(end),
        missing=f"missing = {_toml(missing)}" if missing else '# missing = "drop"',
        proportional="proportional = true" if given.get("proportional") else "# proportional = true",
        endpoints=tables,
        event_by=f"event_by = {_toml(death)}" if death else '# event_by = "death_time"',
    )
