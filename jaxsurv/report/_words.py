"""The software's labels, as a reader of the report would say them."""

import itertools
from collections.abc import Mapping, Sequence

from jaxsurv.assumptions import RiskScore
from jaxsurv.data import Covariates, factor_source, listing, parse_formula, show
from jaxsurv.report._keys import RATIOS, Plan
from jaxsurv.report._numbers import as_given
from jaxsurv.report._rules import condition_in_words, date_in_words, expression_in_words
from jaxsurv.report._versions import largest_time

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
    """A column's name is a part for each factor of its term, joined by colons. Each part is looked up in turn."""
    parts, rest = [], name
    for factor, following in itertools.zip_longest(factors, factors[1:]):
        known = {
            f"{factor}[{coding}{level}]": f"{factor_source(factor)} = {show(level)}"
            for level in levels.get(factor, ())
            for coding in ("T.", "")
        }
        ending = f":{following}" if following else ""
        part = max((each for each in known if rest.startswith(each + ending)), key=len, default=None)
        if part is None:
            part = factor + rest[len(factor) :].partition(ending)[0] if following else rest
        parts.append(known.get(part, part))
        rest = rest[len(part) + 1 :]
    return ":".join(parts)


def terms_in_words(covariates: Covariates) -> dict[str, str]:
    """Each coefficient's label, from the model's factors and their levels: "ECOG = 1" for "factor(ECOG)[T.1.0]"."""
    factors = {
        ":".join(names): names for term in covariates._right.terms if (names := [each.expr for each in term.factors])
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
    if unended := [name for name, own in plan.endpoints.items() if ends_at_largest_time(own)]:
        where = f" in {listing(unended, 20)}" if any(unended) else ""
        kept.append(f"dropouts are followed to the largest observed time{where}")
    return (
        f"The plan is of version {plan.converted_from}, and was converted. As in that version, {', and '.join(kept)}. "
        "The model for dropouts has since been corrected, so results may differ from an earlier report's."
    )


def choices_in_words(plan: Plan) -> list[str]:
    """The choices on which a plan's result turns."""
    lines = []
    for name, each in plan.endpoints.items():
        model = each.model
        treatment = (
            listing(model.treatments or ["each other arm"], 12) if model.treatment is None else show(model.treatment)
        )
        lines += [
            f"Outcome: {outcome_in_words(each)}",
            f"Model: a Cox model of {model.arm}, {adjustment(each)}",
            f"Arms: {treatment}, against the control {show(model.reference)}",
            f"Dropouts{f' in {name}' if name else ''}: {dropouts_in_words(each)}",
            f"End of follow-up: {end_in_words(each)}",
        ]
    return list(dict.fromkeys(lines))


def outcome_in_words(plan: Plan) -> str:
    """Return where the outcome is, as in "times from AVAL, and events where CNSR is 0"."""
    outcome = parse_formula(plan.model.formula)[0]
    time, event = (
        f"the column {text}" if text.isidentifier() else expression_in_words(text)
        for text in (outcome.time, outcome.event)
    )
    source = "where" if " is " in event else "from"
    return f"times from {time}, and {'causes' if outcome.competing else 'events'} {source} {event}"
