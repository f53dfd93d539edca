"""Telling dropouts from the other censored subjects by the reason that the data give."""

import re
from collections.abc import Iterable
from typing import Literal

import pandas as pd

from jaxsurv.arrays import Flags
from jaxsurv.data import listing, plural
from jaxsurv.errors import spelt, warn
from jaxsurv.report._keys import Plan
from jaxsurv.report._words import ends_at_largest_time

Kind = Literal["left", "died", "stayed", "unclear"]
BY_CODE = "CNSR > 1"
_KINDS: dict[Kind, str] = {
    "left": r"withdr|discontinu|\b(?:lost|ltfu|unable|early|premature|drop)|(?:\bno[nt]?|n't|never|fail\w*)\b.*complet"
    r"|incomplet|\b(?:before|prior)\b(?!.*cut.?off)|\bmiss(?:ed|ing)|(?:new|subsequent|another)\b.*(?:therap|treatm)"
    r"|anti.?cancer|no (?:\w+[ -])*assessment",
    "stayed": r"\b(?:complet|administrat|end of (?:study|trial|follow)|study end|cut.?off|ongoing|alive\b|still\b"
    r"|(?:event|progression).free|(?:no|without) (?:documented )?(?:event|progression|death))",
    "died": r"\b(?:death|died|dead|deceased)\b",
}
_ALSO_LEFT = r"adverse|toxic|efficacy|decision|violation|deviation|complian|consent|moved|relocat|refus|not met"


def kind_of(reason: object) -> Kind:
    """The first kind whose words it has."""
    text = str(reason).replace("_", " ")
    found = next((kind for kind, words in _KINDS.items() if re.search(words, text, re.IGNORECASE)), None)
    return found or ("left" if re.search(_ALSO_LEFT, text, re.IGNORECASE) else "unclear")


def of_kind(reasons: Iterable[object], *kinds: Kind) -> list[str]:
    """Those that are text, and of these kinds."""
    return [str(each) for each in reasons if isinstance(each, str) and kind_of(each) in kinds]


def warn_of_doubts(plan: Plan, reasons: pd.Series | None, censored: Flags, chosen: Flags, dropout: Flags) -> None:
    """Of deaths among the dropouts, and of whatever a draft had to guess about them."""
    who, name, remedy = plan.dropout.who, plan.dropout.reason, f"Say who dropped out with {spelt('where')}."
    if plan.drafted and who == "True" and ends_at_largest_time(plan):
        count = f"All {dropout.sum():,}" if dropout[censored].all() else f"{dropout.sum():,} of the {censored.sum():,}"
        warn(
            f"{count} censored subjects count as dropouts, even any who stayed to the study's end. Say "
            f"who dropped out with {spelt('where')}, or give the planned end with {spelt('end')}."
        )
    elif plan.drafted and who == "True" and plan.data.cutoff:
        warn(
            f"All {dropout.sum():,} subjects who were censored before the cut-off count as dropouts, even any who were "
            f"only waiting for their next visit. {remedy}"
        )
    if plan.drafted and who == BY_CODE:
        warn(
            f"The {dropout.sum():,} dropouts are a guess: that CNSR is 1 for those who stayed, "
            f"and more for the rest. {remedy}"
        )
    if reasons is None:
        return
    blank, theirs = reasons.isna().to_numpy()[censored & ~chosen], reasons[dropout]
    if plan.drafted and 0 < blank.sum() < blank.size:
        warn(
            f"{name} is blank for {blank.sum():,} of the censored, who are not counted as dropouts. "
            f"If they may be, say so with {spelt('where')}."
        )
    if dead := of_kind(theirs.dropna().unique(), "died"):
        warn(
            f"The dropouts include {plural(theirs.isin(dead).sum(), 'subject')} whose {name} "
            f"is {listing(dead)}, and who "
            f"are imputed as if they had lived on. Leave them out of {spelt('where')}, or count death as an event."
        )
    guessed = plan.drafted and who.endswith(("True", ".notna()", ".fillna(False)"))
    if guessed and (unclear := [each for each in theirs.dropna().unique() if kind_of(each) == "unclear"]):
        warn(
            f"It is unclear whether {name} {listing(map(repr, map(str, unclear)))} means leaving early. Those "
            f"{theirs.isin(unclear).sum():,} subjects are among the {dropout.sum():,} counted as dropouts. {remedy}"
        )
