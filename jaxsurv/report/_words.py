"""Numbers, expressions and a plan's choices, as a reader of the report would say them.

Numbers have even decimals, and never an exponent.
"""

import contextlib
import datetime
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxsurv.assumptions import RiskScore
from jaxsurv.data import Covariates, factor_source, listing, parse_formula, show
from jaxsurv.report._keys import RATIOS, RULES, Plan, Scenario
from jaxsurv.report._plan import largest_time

_MOST_DECIMALS = 6
_LARGEST_RATIO = 1e6


def decimals_for(values: Iterable[float]) -> int:
    """Return the number of decimals that gives the largest of these values three digits."""
    largest = max((float(f"{abs(value):.3g}") for value in values if np.isfinite(value)), default=0.0)
    return int(np.clip(2 - np.floor(np.log10(largest)), 0, _MOST_DECIMALS)) if largest else 0


def fixed(value: float, decimals: int) -> str:
    """Return a number with these decimals, or a dash if there is none."""
    if np.isnan(value):
        return "–"
    if np.isinf(value):
        return "∞" if value > 0 else "−∞"
    return f"{value:z,.{decimals}f}"


def three_digits(value: float) -> str:
    """Return a number rounded to three digits, for a sentence."""
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def as_given(value: float) -> str:
    """Return one of the plan's own numbers, or one that follows from it, with no trailing zeros."""
    return np.format_float_positional(value, 10, fractional=False, trim="-")


def percent(share: float) -> str:
    """Return a level, as in "99.14%"."""
    return f"{as_given(100 * share)}%"


def as_ratio(value: float) -> str:
    """Return a ratio with two decimals."""
    return f"> {_LARGEST_RATIO:,.0f}" if _LARGEST_RATIO < value < np.inf else fixed(value, 2)


def as_multiple(value: float) -> str:
    """Return a multiple of a hazard, as in "× 1.29"."""
    return "× less than 0.01" if value < 0.005 else f"× {as_ratio(value)}"


def ratio_interval(estimate: float, low: float, high: float) -> str:
    """Return a ratio and its limits, as in "0.75 (0.61, 0.92)"."""
    return "{} ({}, {})".format(*map(as_ratio, (estimate, low, high)))


def intervals(rows: Iterable[Iterable[float]]) -> list[str]:
    """Return some estimates of one kind with their limits, all to the same decimals."""
    triples = [tuple(row) for row in rows]
    decimals = decimals_for(value for row in triples for value in row)
    return ["{} ({}, {})".format(*(fixed(value, decimals) for value in row)) for row in triples]


def p_value(value: float) -> str:
    """Return a p-value as a journal prints it."""
    return "–" if np.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"


def p_is(value: float) -> str:
    """Return a p-value for a sentence, as in "p = 0.012" and "p < 0.001"."""
    return f"p {p_value(value)}" if value < 0.001 else f"p = {p_value(value)}"


def share(count: int, total: int) -> str:
    """Return a count and its percentage, as in "12 (4.0)"."""
    return f"{count:,} ({100 * count / total:.1f})" if count else "0"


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


COUNTS = {
    "redrawn_samples": "bootstrap samples drawn again",
    "failed_fits": "fits to those that failed",
    "subjects_followed_past_last_event": "dropouts whose planned end is after the last event",
    "subjects_censored_after_last_event": "dropouts who left after the last event",
    "draws_past_last_event": "imputed times after the last event, over all imputations",
    "bounded_fits": "working models cut short",
    "scores_without_variance": "risk scores that were constant",
    "draws_without_donors": "draws with nobody to draw from, over all imputations",
    "thin_donor_sets": f"draws from fewer than {RiskScore.neighbors} neighbours, over all imputations",
    "draws_left_censored": "imputed times still censored before the planned end, over all imputations",
    "divergences": "divergent transitions",
    "r_hat": "largest R-hat",
    "effective_draws": "fewest effective draws",
}
"""The diagnostics that the report lists."""


def _column_in_words(name: str, factors: Sequence[str], levels: Mapping[str, Sequence[object]]) -> str:
    """Return a coefficient's name in words. It has a part for each factor of its term, joined by colons."""
    parts, rest = [], name
    for factor, following in itertools.zip_longest(factors, factors[1:]):
        known = {
            f"{factor}[{coding}{level}]": f"{factor_source(factor)} = {show(level)}"
            for level in levels.get(factor, ())
            for coding in ("T.", "")
        }
        ending = f":{following}" if following else ""
        part = max((label for label in known if rest.startswith(label + ending)), key=len, default=None)
        if part is None:
            part = factor + rest[len(factor) :].partition(ending)[0] if following else rest
        parts.append(known.get(part, part))
        rest = rest[len(part) + 1 :]
    return ":".join(parts)


def terms_in_words(covariates: Covariates) -> dict[str, str]:
    """Return each coefficient's label, such as "ECOG = 1" for "factor(ECOG)[T.1.0]"."""
    factors = {
        ":".join(names): names
        for term in covariates._right.terms
        if (names := [factor.expr for factor in term.factors])
    }
    return {
        covariates.names[place]: _column_in_words(covariates.names[place], factors[term], covariates._factor_levels)
        for term, places in covariates.terms.items()
        for place in places
    }


def end_in_words(plan: Plan) -> str:
    """Return the planned end of follow-up, in words."""
    end, cutoff = plan.dropout.end, plan.data.cutoff
    if ends_at_largest_time(plan):
        return "the largest observed time"
    if end == "end" and cutoff:
        by_column = isinstance(cutoff, str) and cutoff.isidentifier()
        return f"each subject's cut-off date in {cutoff}" if by_column else f"the cut-off of {date_in_words(cutoff)}"
    if isinstance(end, str) and end.isidentifier():
        return f"each subject's time in the column {end}"
    return (
        f"{as_given(end)} {plan.data.unit or 'units of time'}" if isinstance(end, float) else expression_in_words(end)
    )


def dropouts_in_words(plan: Plan) -> str:
    """Return the censored subjects whom the plan chooses, in words."""
    who = plan.dropout.who
    return "all censored subjects" if who == "True" else f"censored subjects for whom {condition_in_words(who)}"


def adjustment(plan: Plan, estimand: str = "hazard_ratio") -> str:
    """Return what a contrast allows for, as in "adjusted for age and stratified by site", or "unadjusted"."""
    right = parse_formula(plan.model.formula)[1]
    sources = dict.fromkeys(factor_source(factor.expr) for factor in right.factors)
    terms = [name for name in sources if name != plan.model.arm] if estimand in RATIOS else []
    strata = [name.strip("`") for name in right.strata] if estimand in (*RATIOS, "logrank") else []
    said = [f"adjusted for {listing(terms, 50)}"] if terms else []
    if strata:
        said.append(f"stratified by {listing(strata, 50)}")
    return " and ".join(said) or "unadjusted"


def ends_at_largest_time(plan: Plan) -> bool:
    """Return whether every dropout is followed to the largest observed time."""
    return plan.dropout.end == largest_time(plan.model.formula)


def conversion_in_words(plan: Plan) -> str:
    """Say what a plan of an earlier version keeps, and what has changed for it."""
    kept = ["any subject who lacks a value that the model needs is left out"]
    if unended := [name for name, endpoint in plan.endpoints.items() if ends_at_largest_time(endpoint)]:
        where = f" in {listing(unended, 20)}" if any(unended) else ""
        kept.append(f"dropouts are followed to the largest observed time{where}")
    return (
        f"The plan is of version {plan.converted_from}, and was converted. As in that version, {', and '.join(kept)}. "
        "The model for dropouts has since been corrected, so results may differ from an earlier report's."
    )


def choices_in_words(plan: Plan) -> list[str]:
    """Return the choices on which a plan's result turns."""
    lines = []
    for name, endpoint in plan.endpoints.items():
        model = endpoint.model
        treatment = (
            listing(model.treatments or ["each other arm"], 12) if model.treatment is None else show(model.treatment)
        )
        lines += [
            f"Outcome: {outcome_in_words(endpoint)}",
            f"Model: a Cox model of {model.arm}, {adjustment(endpoint)}",
            f"Arms: {treatment}, against the control {show(model.reference)}",
            f"Dropouts{f' in {name}' if name else ''}: {dropouts_in_words(endpoint)}",
            f"End of follow-up: {end_in_words(endpoint)}",
            *(
                [f"Known to have had the event{f' in {name}' if name else ''}: by {known}"]
                if (known := endpoint.dropout.event_by)
                else []
            ),
        ]
    return list(dict.fromkeys(lines))


def outcome_in_words(plan: Plan) -> str:
    """Return where the outcome is, as in "times from AVAL, and events where CNSR is 0"."""
    outcome = parse_formula(plan.model.formula)[0]
    time, event = (
        f"the column {text}" if text.isidentifier() else expression_in_words(text)
        for text in (outcome.time, outcome.event)
    )
    if outcome.interval:
        return f"events between {time} and {event}"
    source = "where" if " is " in event else "from"
    return f"times from {time}, and {'causes' if outcome.competing else 'events'} {source} {event}"


def scenario_in_words(scenario: Scenario) -> str:
    """Return what a scenario assumes, for each reason if that differs."""
    words = RULES | {
        "independent": "independent censoring",
        "parametric": f"independent censoring by a {scenario.dist} model",
        "risk_score": "risk-score imputation on the model's terms",
        "copula": f"a {scenario.family} copula with Kendall's τ = {scenario.kendall_tau}",
    }
    said = {name: words.get(name, name.replace("_", " ")) for name in scenario.assumed}
    parts = [f"{said[name]} for {reason}" for reason, name in scenario.by_reason.items()]
    return "; ".join([*parts, f"{said[scenario.assume]} for other reasons"]) if parts else said[scenario.assume]
