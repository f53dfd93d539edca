"""Finding the labels in a column that are only another spelling of a given one."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

_CENSORED = re.compile(r"(?<!not )(?<!non )(?<!non-)\bcens(?:\b|o|u)")


def _words(label: str) -> list[str]:
    """Case is kept in a short code, such as the genotype Aa, and so are signs, as in HER2+."""
    text = unicodedata.normalize("NFKC", label).strip().rstrip(".")
    if re.fullmatch(r"\d+(?:\.0*)?", text):
        return [str(int(text.partition(".")[0]))]
    return re.split(r"[\s_]+|(?<=[^\W\d])-(?=[^\W\d])", text.casefold() if len(text) > 3 else text)


def _is_slip(word: str, other: str) -> bool:
    """Return whether one is the other with a letter or so mistyped. A prefix, as in asymptomatic, is no slip."""
    short, long = sorted((word, other), key=len)
    if not (word + other).isalpha() or len(short) < 4 or len(long) > len(short) + 1 or long.endswith(short):
        return word == other
    return difflib.SequenceMatcher(None, word, other).ratio() >= 0.8


def reads_as_censored(label: object) -> bool:
    """Return whether a label says that the subject had no event."""
    return isinstance(label, str) and (bool(_CENSORED.search(" ".join(_words(label)))) or _words(label) == ["alive"])


def other_spellings(label: str, labels: Iterable[object], *, slips: bool) -> list[str]:
    """Return those that differ from `label` only in case and spacing or, with `slips`, by a typing error too."""
    words = _words(label)

    def is_alike(other: list[str]) -> bool:
        if "".join(other) == "".join(words) or not slips:
            return "".join(other) == "".join(words)
        if len(other) == len(words) == 1 and _CENSORED.match(other[0]) and _CENSORED.match(words[0]):
            return True
        return len(other) == len(words) and all(map(_is_slip, words, other))

    return [each for each in labels if isinstance(each, str) and each != label and is_alike(_words(each))]
