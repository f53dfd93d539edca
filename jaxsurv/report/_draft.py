"""Drafting a plan from a file's columns."""

import json
import re
import shlex
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxsurv.data import Table, as_factor, find_level, listing, read_event, show
from jaxsurv.errors import DataError, warn
from jaxsurv.report._draft_dropouts import REASONS, Guess, guess_dropouts, quoted
from jaxsurv.report._keys import Data, is_adam

_NAMES = {
    "time": (
        "time aval futime survival_time survtime os_time os_months days months years weeks duration followup follow_up"
    ),
    "event": "event status death died dead failed fustat os_event cnsr censored",
    "arm": "trtp trt01p arm treatment trt trta trt01a group rx",
    "reason": REASONS,
    "end": "end planned_end",
}
_WORDS = {
    "time": ("time",),
    "event": ("event", "status", "death"),
    "arm": ("arm", "treatment", "trt"),
    "reason": ("reason",),
}
_CONTROLS = ("placebo", "[ck]ontr[oô]l", r"standard|usual|\bsoc\b|sham|comparator|reference|observation")
"""The first that exactly one arm's name has marks the reference."""
_TEMPLATE = """\
# A plan for `jaxsurv run`. Check every line: its choices were guessed from the file's columns.
version = 3
title = {title}
seed = 0
imputations = 200
engine = {engine}  # "imputation", or "analytic", which draws nothing
variance = {variance}  # "rubin" or "sampling"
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
# missing = "drop"  # or "impute"; without it, a subject who lacks a value is refused

[dropout]
who = {who}  # which of the censored dropped out; the others stay as they are
{reason}
{end}  # each subject's planned end of follow-up: a column, an expression or a number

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

# [analyses.risk_score]
# auxiliary = "age + severity"  # what predicts the event and dropping out
# methods = ["kmi", "corrected"]

# [analyses.bayesian]  # a clinician's quantiles of the hazard ratio after dropout
# probabilities = [0.05, 0.5, 0.95]
# hazard_ratios = [0.8, 1.5, 3.0]

# [output]
# formats = ["html", "docx", "rtf"]
"""


def _toml(value: Any) -> str:
    return json.dumps(value.item() if hasattr(value, "item") else value, ensure_ascii=False).replace("\x7f", "")


def _comment(items: Any, most: int) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", listing(items, most))


def _guess(role: str, table: Table) -> str | None:
    """The column with the most usual name, or the only one that has the role as a word. Two endpoints give none."""
    columns = {str(name).lower(): str(name) for name in table.frame.columns}
    exact = [columns[name] for name in _NAMES[role].split() if name in columns]
    loose = [name for lower, name in columns.items() if set(re.split(r"[^a-z]+", lower)) & set(_WORDS.get(role, ()))]
    if (exact and exact[0].lower() == role) or role not in ("time", "event"):
        return next(iter(exact or loose[:1] * (len(loose) == 1)), None)
    found = {*exact, *loose}
    return found.pop() if len(found) == 1 else None


def _flag(name: str, expression: str) -> str:
    """As it can be pasted into a shell, which would run backticks between double quotes."""
    return f"--{name} {shlex.quote(expression)}"


def _event(name: str, table: Table) -> str:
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


def _arms(levels: list[Any], reference: Any, treatment: Any, every: bool) -> tuple[Any, list[Any]]:
    """The reference, and one treatment or `every` one. The whole analysis turns on them, so a blind guess warns."""
    if treatment is not None:
        treatment = find_level("--treatment", treatment, levels)
    others = [level for level in levels if level != treatment]
    if reference is None:
        matches = ([level for level in others if re.search(word, str(level), re.IGNORECASE)] for word in _CONTROLS)
        reference = next((found[0] for found in matches if len(found) == 1), None)
        if reference is None and len(others) > 1 and others[0] != 0:
            warn(f"Cannot tell which arm is the control, so {show(others[0])} is taken. Name it with --reference.")
    reference = others[0] if reference is None else find_level("--reference", reference, others)
    active = [level for level in levels if level != reference]
    if treatment is None and len(active) > 1 and not every:
        warn(f"Of the arms {listing(active, 12)}, the first is taken as the treatment. Name it with --treatment.")
    return reference, active if treatment is None else [treatment]


def _dropouts(table: Table, event: str, given: Mapping[str, str | None]) -> Guess:
    columns = {str(name).lower(): str(name) for name in table.frame.columns}
    named = [columns[name] for name in REASONS.split() if name in columns] or filter(None, [_guess("reason", table)])
    guess = guess_dropouts(table, read_event(event, table) == 0, given.get("reason"), named)
    return guess._replace(who=given.get("dropouts") or guess.who)


def _endpoints(frames: Mapping[str, pd.DataFrame], event: str, given: Mapping[str, str | None], common: Guess) -> str:
    """Each with its own dropouts, where they differ from the first's."""
    lines = []
    for code, frame in frames.items():
        own = _dropouts(Table.of(frame), event, given)._asdict()
        lines += ["[[endpoints]]", f"name = {_toml(code)}", f"paramcd = {_toml(code)}"]
        lines += [
            *(f"{key} = {_toml(value)}" for key, value in own.items() if value and value != getattr(common, key)),
            "",
        ]
    return "".join(f"{line}\n" for line in lines)


def draft_plan(
    frame: pd.DataFrame,
    data: Data,
    given: Mapping[str, str | None],
    endpoints: Mapping[str, pd.DataFrame] | None = None,
) -> str:
    """The text of a plan. `given` holds the user's own choices, by the names of their flags.

    ADaM with several `endpoints`, of which `frame` is the first, or with several treatments gets a comparison for each.
    """
    table = Table.of(frame)
    chosen = {role: given.get(role) or _guess(role, table) for role in _NAMES}
    for role in ("time", "event", "arm"):
        if not chosen[role]:
            raise DataError(
                f"Cannot tell which column is the {role}. Name it with --{role}: {listing(frame.columns, 40)}."
            )
    time, event, arm = (str(chosen[role]) for role in ("time", "event", "arm"))
    event, levels = _event(event, table) if event in table else event, list(as_factor(table.column(arm)).cat.categories)
    if not 2 <= len(levels) <= 12:
        raise DataError(f"{arm} has {len(levels):,} levels, which does not look like the arms. Name them with --arm.")
    letter = bool(endpoints) or (is_adam(frame) and len(levels) > 2 and given.get("treatment") is None)
    reference, treatments = _arms(levels, given.get("reference"), given.get("treatment"), letter)
    (who, reason), end = (guess := _dropouts(table, event, given)), chosen["end"]
    return (_TEMPLATE + (_LETTER if letter else _ONE_COMPARISON) + _OPTIONAL).format(
        title=_toml(f"Sensitivity to dropout: {data.file.replace(chr(92), '/').rpartition('/')[2]}"),
        engine=_toml(given.get("engine") or "imputation"),
        variance=_toml(given.get("variance") or "rubin"),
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
        end=f"end = {_toml(end or f'max({quoted(time)})')}",
        endpoints=_endpoints(endpoints or {}, event, given, guess),
    )
