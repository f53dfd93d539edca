"""What the words of a reason for censoring say, and the doubts that they raise about a plan's dropouts."""

import re
from collections.abc import Iterable
from typing import Literal

import pandas as pd

from jaxsurv.arrays import Flags
from jaxsurv.data import listing, plural
from jaxsurv.errors import spelt, warn
from jaxsurv.report._keys import Plan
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
    found = (kind for kind, words in _KINDS.items() if re.search(words, affirmed if kind == "died" else text))
    return next(found, "unclear")


def of_kind(reasons: Iterable[object], *kinds: Kind) -> list[str]:
    """Return the reasons that are text, and of these kinds."""
    return [str(each) for each in reasons if isinstance(each, str) and kind_of(each) in kinds]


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
