"""What a method estimates, or a truth is, and whether two of those can be the same thing."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxsurv.core import Quantity
from jaxsurv.data import listing
from jaxsurv.estimands import Estimand, FromCurves

Declared = Estimand | str | Sequence[str]
"""What some numbers are: an estimand, words such as "log hazard ratio", or a list of words with one for each."""

SURVIVAL, LOG_HAZARD_RATIO, LOG_TIME_RATIO = "survival", "log hazard ratio", "log time ratio"
_SYNONYMS = {"survival probability": SURVIVAL, "log hr": LOG_HAZARD_RATIO, "restricted mean survival time": "rmst"}
_WORDS = re.compile(r"(?:the )?(.*?)(?:(?:(?<=hazard ratio)|(?<=incidence)) of (.+?))?(?: (?:at|to|by) (\d*\.?\d+))?")
_EFFECT = "effect"
_OURS = ("hazard ratio", "time ratio", "rmst", "incidence", SURVIVAL, "deviate", "tipping", "excess", "intercept")
"""A guess counts only against a kind with one of these words. A user's own words may mean the same."""
_NAMES = {
    r"hazard ratio|\b(log)?hr\b": "hazard ratio",
    r"time ratio": "time ratio",
    r"\brmst\b|restricted mean": "rmst",
    r"incidence|\bcif\b": "incidence",
    r"^s ?\(|^survival( probability)?( at)? ?[\d.()]*$": SURVIVAL,
    r"^(arm|treatment|trt|effect|beta|slope|coef|coefficient|x\d+)$": _EFFECT,
}
"""What the name of a declared truth gives away."""


class Target(NamedTuple):
    """One number. A detail that is empty is unknown, and agrees with any."""

    kind: str
    time: str = ""
    term: str = ""
    cause: str = ""
    beside: Sequence[str] | None = None
    """The other terms and strata of a Cox model. They change what a hazard ratio is."""
    guessed: bool = False
    """Whether `kind` is only a word from a name."""
    vague: bool = False
    """Whether it is the user's own and has no label, so that it may be any of the library's."""

    def __str__(self) -> str:
        time = f" {'to' if 'rmst' in self.kind.lower() else 'at'} {self.time}" if self.time else ""
        beside = "" if self.beside is None else f", adjusted for {listing(self.beside) or 'nothing'}"
        cause, term = f" of {self.cause}" * bool(self.cause), f" for {self.term}" * bool(self.term)
        return f"{self.kind}{cause}{time}{term}{beside}"


Targets = tuple[Target | None, ...]
"""One for each of a design's estimands. It is empty if nothing is known."""


def from_words(words: str) -> Target:
    """Such as "log hazard ratio", or "difference in RMST to 2"."""
    found = _WORDS.fullmatch(" ".join(words.split()))
    assert found is not None
    kind, cause, time = found.groups("")
    return Target(_SYNONYMS.get(kind.lower(), kind), f"{float(time):g}" if time else "", cause=cause)


def from_name(name: str) -> Target | None:
    """A guess, from the name of a declared truth."""
    words = re.sub(r"[_-]", " ", name.lower())
    return next((Target(kind, guessed=True) for pattern, kind in _NAMES.items() if re.search(pattern, words)), None)


def _others(term: str, model: Sequence[str] | None) -> list[str] | None:
    return None if model is None else [name for name in model if name != term]


def from_quantity(quantity: Quantity) -> Targets:
    """One for each of its terms."""
    common = from_words(quantity.scale)
    return tuple(
        common._replace(term=term * (term != "the whole sample"), beside=_others(term, quantity.model))
        for term in quantity.terms
    )


def from_estimand(estimand: Estimand, quantity: Quantity) -> Targets:
    """The same, and whether they are vague."""
    vague = isinstance(estimand, FromCurves) or (is_own(estimand) and not estimand.label)
    return tuple(each._replace(vague=vague) for each in from_quantity(quantity) if each)


def is_own(estimand: Estimand) -> bool:
    """Whether a user wrote its `estimate`."""
    return type(estimand).estimate is not Estimand.estimate


def coefficient(kind: str, term: str, model: Sequence[str] | None = None) -> Target:
    """One coefficient, among those of a Cox model if that is given."""
    if term == "Intercept":
        return Target("intercept")
    return Target(kind, term=term, beside=_others(term, model))


def _columns(text: str) -> str | None:
    """The text, if it names only columns of "covariates". Another name may be any of those under an alias."""
    plain = re.sub(r"(?:C|factor)\((\w+)\)", r"\1", re.sub(r"\.0\b", "", text)).replace("[T.1]", "")
    return plain if re.fullmatch(r"(x|minus|over|against|and|T|[\W\d])+", plain) else None


def _clash(first: str, second: str) -> bool:
    return bool((ours := _columns(first)) and (theirs := _columns(second)) and ours != theirs)


def differ(known: Target | None, other: Target | None) -> bool:
    """Whether they surely are different things. Only `other` may be a guess."""
    if known is None or other is None or known.vague != other.vague:
        return False
    kind = known.kind.lower()
    if other.guessed:
        if other.kind == _EFFECT:
            return kind in (SURVIVAL, "rmst")
        return other.kind not in kind and any(word in kind for word in _OURS)
    if kind != other.kind.lower() or (known.time and other.time and known.time != other.time):
        return True
    if known.beside is not None and other.beside is not None:
        ours, theirs = sorted(known.beside), sorted(other.beside)
        if len(ours) != len(theirs) or _clash(" ".join(ours), " ".join(theirs)):
            return True
    return _clash(known.term, other.term) or _clash(*(each.cause.removeprefix("cause ") for each in (known, other)))


def mismatches(
    names: Sequence[str], truths: Targets, values: Sequence[float], methods: Mapping[str, Targets]
) -> Iterator[tuple[str, str]]:
    """In one scenario, each method that is not scored on its own target, and the reason."""
    for place, (name, truth, value) in enumerate(zip(names, truths, values, strict=True)):
        known = {method: own for method, each in methods.items() if each and (own := each[place]) is not None}
        agreed: dict[str, Target] = {}
        for method, own in known.items():
            start = f"{method!r} estimates the {own}, but"
            if truth is not None and differ(own, truth):
                said = "is, by its name, something else" if truth.guessed else f"is the {truth}"
                yield method, f"{start} the truth {name!r} {said}."
            elif own.kind == SURVIVAL and not 0 <= value <= 1:
                yield method, f"{start} the truth {name!r} is {value:.4g}, which is no probability."
            elif rival := next((other for other, theirs in agreed.items() if differ(own, theirs)), None):
                yield method, f"{start} {rival!r} estimates the {agreed[rival]}, and both are scored against {name!r}."
            else:
                agreed[method] = own
