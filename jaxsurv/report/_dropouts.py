"""Finding who dropped out, for a draft: by when they were censored, and then by the reason that the file gives.

The words of a reason also raise doubts about the dropouts that any plan chooses.
"""

import decimal
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.arrays import Flags, Floats
from jaxsurv.data import Table, is_later, listing, other_spellings, per_subject, plural, read_event, read_time, show
from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.report._keys import Plan, is_adam
from jaxsurv.report._words import ends_at_largest_time

Kind = Literal["left", "died", "completed", "ongoing", "alive", "unclear"]
"""Whoever drops out is `alive` and free of the event too, so those words settle less than `ongoing` does."""
DISPOSITIONS = ("dcreascd", "dcsreas", "dcdecod")
"""The columns that say why a subject left the study, which may have been long after their event or censoring."""
_NO_EVENT = r"\b(?:no|not|without|neither) (?:\w+ ){0,3}?(?:(?:event|progress\w*|relapse|death|dead|died)(?: n?or )?)+"
_KINDS: dict[Kind, str] = {
    "left": r"withdr|discontinu|\b(?:lost|ltfu|unable|early|premature|drop|left)"
    r"|(?:\bnon|\bnot|n't|never|fail\w*)\b.*complet|incomplet|\b(?:before|prior)\b(?!.*(?:cut.?off|\bend\b|analysis))"
    r"|\bmiss(?:ed|ing)|(?:new|subsequent|another|other)\b.*(?:therap|treatm)|anti.?cancer|switch|cross(?:ed)?.?over"
    r"|\bno (?!progress|event|death)(?:\w+[ -])*(?:assessment|contact)|(?<!no )(?<!without )adverse|toxic|efficacy"
    r"|decision|violation|deviation|complian|consent|moved|relocat|migrat|transfer|refus|declin|not met",
    "died": r"\b(?:death|died|dead|deceased)\b",
    "completed": r"\bcomplet",
    "ongoing": r"\b(?:admin\w*|end of (?:the )?(?:study|trial|follow)|(?:study|trial) (?:end|clos)|cut.?off|ongoing"
    r"|still (?:on|in)\b)",
    "alive": rf"\balive\b|(?:event|progression|relapse|disease).free|{_NO_EVENT}",
}
_INCLUDES_DEATH = r"(?<![a-z])(?:[ir]?[pder]fs|os)(?![a-z])|survival|mortality|death"


def kind_of(reason: object) -> Kind:
    """Return the first kind whose words it has, so that "Moved away, alive" has left. "No death" is not a death."""
    text = str(reason).replace("_", " ").casefold()
    affirmed = re.sub(_NO_EVENT, "", text)
    kinds = (kind for kind, words in _KINDS.items() if re.search(words, affirmed if kind == "died" else text))
    return next(kinds, "unclear")


def of_kind(reasons: Iterable[object], *kinds: Kind) -> list[str]:
    """Return the reasons that are text, and of these kinds."""
    return [str(reason) for reason in reasons if isinstance(reason, str) and kind_of(reason) in kinds]


def includes_death(names: Iterable[object]) -> bool:
    """Return whether any of these names of an endpoint, such as PFS, shows that death is one of its events."""
    return any(re.search(_INCLUDES_DEATH, str(name), re.IGNORECASE) for name in names)


def warn_of_doubts(plan: Plan, reasons: pd.Series | None, censored: Flags, chosen: Flags, dropout: Flags) -> None:
    """Warn of a draft that found no planned end, and of deaths that are censored where death is not the event."""
    if plan.drafted and ends_at_largest_time(plan):
        warn(
            f"The draft found no planned end of follow-up, so it follows its {plural(dropout.sum(), 'dropout')} to "
            "the largest time, and cannot see whether anyone else was censored early. Give the planned end with "
            f"{spelt('end')}."
        )
    if reasons is None:
        return
    dead, name = reasons.isin(of_kind(reasons.dropna().unique(), "died")).to_numpy(), plan.dropout.reason
    is_event = includes_death([plan.data.paramcd, plan.model.formula.partition("~")[0]])
    is_event |= str(name).lower() not in DISPOSITIONS and bool((dead & ~censored).any())
    if (dead & dropout).any() and not is_event:
        warn(
            f"The dropouts include {plural((dead & dropout).sum(), 'subject')} whose {name} is "
            f"{listing(reasons[dead & dropout].unique())}. If death is not the event, they are imputed as if they had "
            f"lived on: leave them out of {spelt('where')}, or count death as an event."
        )
    if plan.drafted and (passed_over := dead & censored & ~chosen).any():
        warn(
            f"The dropouts leave out {plural(passed_over.sum(), 'censored subject')} whose {name} is "
            f"{listing(reasons[passed_over].unique())}. To impute them too, add them to {spelt('where')}."
        )


REASONS = ("reason", "evntdesc", "cnsdtdsc", "dropout_reason")
"""The usual names of the columns that say why a subject was censored."""
_STAYED: tuple[Kind, ...] = ("completed", "ongoing", "alive")
_FEW = 5
_NEAR, _FAR = 0.1, 0.25
"""As shares of the usual planned follow-up: a last visit may be this near the end, and is never further than this."""


class Guess(NamedTuple):
    """A plan's `dropout.who`, `dropout.reason` and `dropout.end`."""

    who: str
    reason: str | None
    end: str


def quoted(name: str) -> str:
    """Return a column's name as an expression writes it."""
    return name if name.isidentifier() else f"`{name}`"


@dataclass(frozen=True)
class _Words:
    """The columns of reasons, with the one that tells most first."""

    table: Table
    censored: Flags
    names: Sequence[str]

    def labels(self, name: str, *kinds: Kind) -> list[str]:
        return of_kind(self.table.column(name)[self.censored].dropna().unique(), *kinds)

    def saying(self, *kinds: Kind) -> Flags:
        """Return the censored subjects who have a reason of these kinds in any column."""
        matching = np.zeros(len(self.table), bool)
        for name in self.names:
            matching |= self.table.column(name).isin(self.labels(name, *kinds)).to_numpy()
        return matching & self.censored

    def conditions(self, *kinds: Kind) -> list[str]:
        """Return the same as an expression for each column."""
        conditions = []
        for name in self.names:
            labels, held = self.labels(name, *kinds), self.table.column(name).dropna().unique()
            labels += [spelling for label in labels for spelling in other_spellings(label, held, slips=False)]
            if labels:
                conditions.append(f"{quoted(name)} in {list(dict.fromkeys(labels))}")
        return conditions


def _choose_words(table: Table, censored: Flags, names: Sequence[str]) -> _Words:
    """Choose the columns of reasons to read.

    The study's disposition is read only if the endpoint's own reasons name no way of leaving.
    """
    every = _Words(table, censored, names)
    of_endpoint = [name for name in names if name.lower() not in DISPOSITIONS]
    telling = [name for name in names if every.labels(name, "left", "died")]
    telling = [name for name in telling if name in of_endpoint] or telling[:1]
    if not telling:
        return every
    # A description that everyone has, such as "Study Completion Date", says nothing of who stayed.
    varied = [name for name in of_endpoint if table.column(name)[censored].nunique(dropna=False) > 1]
    return _Words(table, censored, list(dict.fromkeys([*telling, *varied])))


def _common_end(time: Floats, words: _Words, must_tell: bool) -> str | None:
    """Return the largest time, if those who stayed were censored together there, as when follow-up has one length."""
    longest, others = np.nanmax(time), words.censored & ~words.saying("left", "died")
    stayed, end = others & words.saying("completed", "ongoing"), repr(float(longest)).removesuffix(".0")
    reached = np.sum(others & ~is_later(np.full_like(time, longest), time))
    if stayed.sum() >= _FEW:
        if np.mean(time[stayed] >= (1 - _FAR) * longest) >= 0.95 and np.median(time[stayed]) >= (1 - _NEAR) * longest:
            return end
    elif reached >= max(_FEW, others.sum() / 2):
        return end
    if must_tell and reached >= max(_FEW, others.sum() / 5):
        raise DataError(
            f"Cannot tell whether {plural(others.sum() - reached, 'censored subject')} dropped out. Another "
            f"{reached:,} are censored at {show(longest)} exactly. If everyone was to be followed that long, give "
            f"--end {end}. Otherwise give each subject's own with --end, or say who dropped out with --dropouts."
        )
    return None


def _allowance(gap: Floats, usual: float, words: _Words) -> float:
    """Return how long before their end a subject who stayed may be censored, since the last visit comes before it.

    It is twice the upper quartile of that gap among those who seem to have stayed. It is 0 if most reach their end.
    """
    others = words.censored & ~words.saying("left", "died") & ~np.isnan(gap)
    stayed = others & words.saying(*_STAYED)
    pool, most = (stayed, _FAR * usual) if stayed.any() else (others, _NEAR * usual)
    near = gap[pool & (gap <= most)]
    allowance = min(2 * np.quantile(near, 0.75), most) if near.size else 0.0
    for name in words.names:
        for label in words.labels(name, *_STAYED):
            theirs = gap[stayed & words.table.column(name).isin([label]).to_numpy()]
            if theirs.size and theirs.max() <= _NEAR * usual:
                allowance = max(allowance, theirs.max())
    return float(decimal.Context(2, decimal.ROUND_UP).create_decimal(allowance * (1 + 1e-9)))


def _any_of(conditions: Sequence[str], may_be_missing: bool) -> str:
    either = conditions[0] if len(conditions) == 1 else " | ".join(f"({condition})" for condition in conditions)
    return f"({either}).fillna(False)" if may_be_missing else either


def _has_blanks(words: _Words) -> bool:
    return any(words.table.column(name)[words.censored].isna().any() for name in words.names)


def _by_facts(time: Floats, written: tuple[str, str], words: _Words, from_cutoff: bool) -> str:
    """Return the condition for a dropout when the planned end is known.

    Whoever is censored well before their end has left. Nearer to it, the words decide.
    """
    table, censored, left = words.table, words.censored, words.saying("left", "died")
    ends = per_subject("end", written[1], table, censored & ~words.saying(*_STAYED))
    known = per_subject("end", f"!is.na({written[1]})", table) == 1
    gap = np.where(known, np.where(is_later(ends, time), ends - time, 0.0), np.nan)
    usual = float(np.median(ends[known])) if known.any() else 0.0
    if (beyond := known & (time > ends + _FAR * usual)).mean() > _NEAR:
        raise DataError(
            f"The planned end ({written[1]}) is well before the observed time of {plural(beyond.sum(), 'subject')}. "
            f"Give --end in the unit of {written[0]}, and from the same origin. If it is a horizon that you chose, "
            "say who left with --dropouts."
        )
    if left.sum() > 1 and not (gap[censored] > 0).any():
        raise DataError(
            f"Nobody is censored before {written[1]}, not even those who left, so it is not the planned end of "
            "follow-up. Give that with --end."
        )
    completed = words.saying("completed") & ~left
    if from_cutoff and completed.any() and np.mean(gap[completed] > _FAR * usual) > 0.5:
        raise DataError(
            "Most who completed the study did so long before the cut-off, so follow-up was planned to end earlier. "
            "Give the planned end with --end, such as a number or pmin(end, NUMBER)."
        )
    time_text, end_text = (text if re.fullmatch(r"[\w.]+|`[^`]+`", text) else f"({text})" for text in written)
    if not (allowance := _allowance(gap, usual, words)):
        return _any_of([f"{time_text} < {end_text}"], not known[censored].all())
    early = f"{end_text} - {time_text} > {show(allowance)}"
    if re.fullmatch(r"\d+(?:\.\d*)?", end_text):
        early = f"{time_text} < {show(float(end_text) - allowance)}"
    return _any_of([early, *words.conditions("left", "died")], _has_blanks(words) or not known[censored].all())


def _by_words(time: str, words: _Words) -> str:
    """Return the condition for a dropout from the reasons alone, which must account for everyone who is censored."""
    table, censored = words.table, words.censored
    endpoint = [
        title for name in ("PARAMCD", "PARAM") if name in table for title in table.column(name).dropna().unique()
    ]
    of_endpoint = [name for name in words.names if name.lower() not in DISPOSITIONS]
    died_as_event = any(of_kind(table.column(name)[~censored].unique(), "died") for name in of_endpoint)
    leaving: tuple[Kind, ...] = ("left", "died") if died_as_event or includes_death([*endpoint, time]) else ("left",)
    left, died = words.saying(*leaving), words.saying("died")
    settled = left | words.saying("completed", "ongoing")
    if left.any():  # A file that names those who left means the others by "Alive", or else by giving no reason.
        blank = table.column(words.names[0]).isna().to_numpy()
        settled |= words.saying("alive") | (blank & (not words.labels(words.names[0], *_STAYED)))
    settled = np.where(died & ~left, bool(endpoint), settled)
    if (unsettled := censored & ~settled).any():
        raise DataError(_question(words, unsettled))
    return _any_of(words.conditions(*leaving) or ["False"], _has_blanks(words) and bool(left.any()))


def _question(words: _Words, unsettled: Flags) -> str:
    """Return the message that asks about the censored subjects whom the reasons leave unsettled."""
    table, said, example = words.table, "no column gives a reason", ""
    if words.names:
        held = table.column(words.names[0])[unsettled].unique()
        shown = ["blank" if pd.isna(reason) else repr(show(reason)) for reason in held]
        said = f"their {words.names[0]} is {listing(shown)}"
    if "CNSR" in table and table.column("CNSR")[words.censored].nunique() > 1:
        example = ", as in --dropouts 'CNSR > 1' if that is what its codes mean"
    cutoff = ", or the date of the data cut-off with --cutoff" if is_adam(table.frame) else ""
    return (
        f"Cannot tell whether {plural(unsettled.sum(), 'censored subject')} dropped out: {said}, and no planned end "
        f"of follow-up is found. Give the planned end with --end{cutoff}. Or say who dropped out with "
        f"--dropouts{example}."
    )


def guess_dropouts(
    table: Table, outcome: tuple[str, str], reasons: Sequence[str], who: str | None, end: str | None, from_cutoff: bool
) -> Guess:
    """Return the `[dropout]` of a draft, or raise an error that names the flags that would settle it.

    Args:
        table: One endpoint's rows.
        outcome: Its time and its event, as expressions.
        reasons: The columns that may say why a subject was censored.
        who: The user's own choice of dropouts, if any.
        end: The planned end of follow-up, if the user or the file gives it.
        from_cutoff: Whether that is only the time to the data cut-off, which may be after the planned end.
    """
    time, censored = read_time(outcome[0], table), read_event(outcome[1], table) == 0
    words = _choose_words(table, censored & ~np.isnan(time), reasons)
    end = end or _common_end(time, words, must_tell=who is None)
    if who is None and end is not None:
        who = _by_facts(time, (outcome[0], quoted(end) if end in table else end), words, from_cutoff)
    return Guess(who or _by_words(outcome[0], words), next(iter(words.names), None), end or f"max({outcome[0]})")
