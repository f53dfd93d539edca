"""A plan's expressions and dates, put into words for a reader who does not program."""

import contextlib
import datetime
import re

from jaxsurv.data import show

_QUOTED = re.compile(r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_HELD = re.compile("\0(\\d+)\0")
_NAME = r"([\w.\0]+)"
_LIST = r"(?:\[|c?\()([^][()]*)[])]"
_PHRASES = (
    (r"\.fillna\((?:False|FALSE)\)", ""),
    (r"\.fillna\((?:True|TRUE)\)", " (or that is unknown)"),
    (rf"(?:[!~]|\bnot )\s*is\.na\({_NAME}\)", r"\1 is recorded"),
    (rf"{_NAME}\.not(?:na|null)\(\)", r"\1 is recorded"),
    (rf"\bis\.na\({_NAME}\)", r"\1 is missing"),
    (rf"{_NAME}\.is(?:na|null)\(\)", r"\1 is missing"),
    (r"\b(?:pmin|minimum|fmin)\(([^(),]*),([^(),]*)\)", r"the lesser of \1 and \2"),
    (r"\b(?:pmax|maximum|fmax)\(([^(),]*),([^(),]*)\)", r"the greater of \1 and \2"),
    (rf"\bmax\({_NAME}\)", r"the largest \1"),
    (r"==", " is "),
    (r"!=", " is not "),
    (r"<=", " is at most "),
    (r">=", " is at least "),
    (r"<", " is below "),
    (r">", " is above "),
    (r"&+", " and "),
    (r"\|+", " or "),
    (r"[!~]", " not "),
    (r"(?<=[\w)\0])(?<!\de)-|(?<=\s)-(?=\s)", " minus "),
    (r"\+", " plus "),
    (r"\*\*|\^", " to the power "),
    (r"\*", " times "),
    (r"/", " divided by "),
)


def date_in_words(date: datetime.date | str) -> str:
    """Return a date as in "31 March 2024". Text that is no ISO date stays as it is."""
    with contextlib.suppress(ValueError):
        day = datetime.date.fromisoformat(date) if isinstance(date, str) and date[4:5] == "-" else date
        if isinstance(day, datetime.date):
            return f"{day.day} {day:%B %Y}"
    return str(date)


def _quotation(text: str) -> str:
    inner = text[1:-1]
    if text[0] == "`":
        return inner
    return date if (date := date_in_words(inner)) != inner else f"“{inner}”"


def _choices(match: re.Match[str]) -> str:
    *others, last = [item.strip() for item in match[2].split(",") if item.strip()] or ["nothing"]
    either = f"{', '.join(others)} or {last}" if others else last
    return f" is {'not ' if match[1] else ''}{either}"


def expression_in_words(expression: str | float) -> str:
    """Return an expression with words for its operators, as in "AGE is below 65 and SEX is “F”"."""
    quotations: list[str] = []

    def hold(match: re.Match[str]) -> str:
        quotations.append(_quotation(match[0]))
        return f"\0{len(quotations) - 1}\0"

    text = _QUOTED.sub(hold, show(expression).replace("\0", ""))
    text = re.sub(rf"\.isin\(\s*({_LIST})\s*\)", r" in \1", text)
    text = re.sub(rf"(\bnot\s+)?(?:%in%|\bin\b)\s*{_LIST}", _choices, text)
    for pattern, words in _PHRASES:
        text = re.sub(pattern, words, text)
    text = re.sub(r"^\(([^()]*)\)$", r"\1", " ".join(text.split()))
    return _HELD.sub(lambda match: quotations[int(match[1])], text)


def condition_in_words(condition: str) -> str:
    """Return a condition in words. One that is only a column's name reads "NAME is true"."""
    words = expression_in_words(condition)
    return words if " is " in words else f"{words} is true"
