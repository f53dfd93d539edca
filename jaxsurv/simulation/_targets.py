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


class TargetQuantity(NamedTuple):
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
        cause, term = f" of {self.cause}" if self.cause else "", f" for {self.term}" if self.term else ""
        return f"{self.kind}{cause}{time}{term}{beside}"


Targets = tuple[TargetQuantity | None, ...]
"""One for each of a design's estimands. It is empty if nothing is known."""


def from_words(words: str) -> TargetQuantity:
    """Read a target from words such as "log hazard ratio", or "difference in RMST to 2"."""
    parts = _WORDS.fullmatch(" ".join(words.split()))
    assert parts is not None
    kind, cause, time = parts.groups("")
    return TargetQuantity(_SYNONYMS.get(kind.lower(), kind), f"{float(time):g}" if time else "", cause=cause)


def from_name(name: str) -> TargetQuantity | None:
    """Guess a target from the name of a declared truth."""
    words = re.sub(r"[_-]", " ", name.lower())
    return next(
        (TargetQuantity(kind, guessed=True) for pattern, kind in _NAMES.items() if re.search(pattern, words)), None
    )


def _others(term: str, model: Sequence[str] | None) -> list[str] | None:
    return None if model is None else [name for name in model if name != term]


def from_quantity(quantity: Quantity) -> Targets:
    """Return a target for each of a quantity's terms."""
    common = from_words(quantity.scale)
    return tuple(
        common._replace(term="" if term == "the whole sample" else term, beside=_others(term, quantity.model))
        for term in quantity.terms
    )


def from_estimand(estimand: Estimand, quantity: Quantity) -> Targets:
    """Return an estimand's targets, marked as vague if it is the user's own and does not say what it is."""
    vague = isinstance(estimand, FromCurves) or (is_own(estimand) and not estimand.label)
    return tuple(target._replace(vague=vague) for target in from_quantity(quantity) if target)


def is_own(estimand: Estimand) -> bool:
    """Return whether a user wrote this estimand's `estimate`."""
    return type(estimand).estimate is not Estimand.estimate


def coefficient(kind: str, term: str, model: Sequence[str] | None = None) -> TargetQuantity:
    """Return the target of one coefficient, among those of a Cox model if that is given."""
    if term == "Intercept":
        return TargetQuantity("intercept")
    return TargetQuantity(kind, term=term, beside=_others(term, model))


def _columns(text: str) -> str | None:
    """Return the text, if it names only columns of "covariates". Another name may be any of those under an alias."""
    plain = re.sub(r"(?:C|factor)\((\w+)\)", r"\1", re.sub(r"\.0\b", "", text)).replace("[T.1]", "")
    return plain if re.fullmatch(r"(x|minus|over|against|and|T|[\W\d])+", plain) else None


def _clash(first: str, second: str) -> bool:
    return bool((ours := _columns(first)) and (theirs := _columns(second)) and ours != theirs)


def differ(known: TargetQuantity | None, other: TargetQuantity | None) -> bool:
    """Return whether two targets surely are different things. Only `other` may be a guess."""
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
    return _clash(known.term, other.term) or _clash(*(target.cause.removeprefix("cause ") for target in (known, other)))


def mismatches(
    names: Sequence[str], truths: Targets, values: Sequence[float], methods: Mapping[str, Targets]
) -> Iterator[tuple[str, str]]:
    """Yield each method that is not scored on its own target in one scenario, and the reason."""
    for place, (name, truth, value) in enumerate(zip(names, truths, values, strict=True)):
        known = {method: aim for method, targets in methods.items() if targets and (aim := targets[place]) is not None}
        agreed: dict[str, TargetQuantity] = {}
        for method, aim in known.items():
            start = f"{method!r} estimates the {aim}, but"
            if truth is not None and differ(aim, truth):
                said = "is, by its name, something else" if truth.guessed else f"is the {truth}"
                yield method, f"{start} the truth {name!r} {said}."
            elif aim.kind == SURVIVAL and not 0 <= value <= 1:
                yield method, f"{start} the truth {name!r} is {value:.4g}, which is no probability."
            elif rival := next((other for other, theirs in agreed.items() if differ(aim, theirs)), None):
                yield method, f"{start} {rival!r} estimates the {agreed[rival]}, and both are scored against {name!r}."
            else:
                agreed[method] = aim
