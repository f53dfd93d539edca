"""The software's labels, as a reader of the report would say them."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxsurv.assumptions import RiskScore
from jaxsurv.data import Covariates, factor_source, listing, show
from jaxsurv.report._document import p_value
from jaxsurv.report._keys import Plan
from jaxsurv.report._versions import largest_time

COUNTS = {
    "redrawn_samples": "bootstrap samples drawn again",
    "failed_fits": "fits to those that failed",
    "subjects_followed_past_last_event": "dropouts whose planned end is after the last event, where the hazard stops",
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
    """The planned end of follow-up."""
    return "the largest observed time" if ends_at_largest_time(plan) else show(plan.dropout.end)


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
            f"Model: {model.formula}",
            f"Arms: {treatment}, against the control {show(model.reference)}",
            f"Dropouts{f' in {name}' if name else ''}: {_who(each)}",
            f"End of follow-up: {end_in_words(each)}",
        ]
    return list(dict.fromkeys(lines))


def _who(plan: Plan) -> str:
    return "all censored subjects" if plan.dropout.who == "True" else plan.dropout.who


def number(value: float, ratio: bool = True) -> str:
    """A ratio with two decimals, and anything else with three digits."""
    if np.isnan(value):
        return "–"
    if np.isinf(value):
        return "∞" if value > 0 else "−∞"
    return f"{value:,.2f}" if ratio else f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def with_interval(estimate: float, low: float, high: float, ratio: bool = True) -> str:
    """As in "0.75 (0.61, 0.92)"."""
    return f"{number(estimate, ratio)} ({number(low, ratio)}, {number(high, ratio)})"


def p_is(value: float) -> str:
    """As in "p = 0.012" and "p < 0.001"."""
    return f"p {'= ' * bool(value >= 0.001)}{p_value(value)}"


def share(count: int, total: int) -> str:
    """As in "12 (4.0)"."""
    return f"{count:,} ({100 * count / total:.1f})" if count else "0"
