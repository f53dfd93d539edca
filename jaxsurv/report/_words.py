"""The software's labels, as a reader of the report would say them."""

import re

from jaxsurv.data._wording import show
from jaxsurv.report._plan import Plan

COUNTS = {
    "redrawn_samples": "bootstrap samples drawn again",
    "failed_fits": "fits to those that failed",
    "subjects_followed_past_last_event": "dropouts whose planned end is after the last event, where the hazard stops",
    "subjects_censored_after_last_event": "dropouts who left after the last event",
    "draws_past_last_event": "imputed times after the last event, over all imputations",
    "bounded_fits": "working models cut short",
    "scores_without_variance": "risk scores that were constant",
    "draws_without_donors": "draws with nobody to draw from, over all imputations",
    "thin_donor_sets": "draws from fewer than 10 neighbours, over all imputations",
    "draws_left_censored": "imputed times still censored before the planned end, over all imputations",
    "divergences": "divergent transitions",
    "r_hat": "largest R-hat",
    "effective_draws": "fewest effective draws",
}
"""The diagnostics that the report lists."""


def term_in_words(term: str) -> str:
    """ "ECOG = 1" for "factor(`ECOG`)[T.1.0]"."""
    term = re.sub(r"\b(?:C|factor)\((`[^`]*`|[\w.]+)[^\[\]]*\)(?=\[T\.)", r"\1", term)
    return re.sub(r"\[T\.(.*?)(?:(?<=\d)\.0)?\](?=$|:)", r" = \1", term).replace("`", "")


def end_in_words(plan: Plan) -> str:
    """The planned end of follow-up."""
    return "the largest observed time" if plan.dropout.end is None else show(plan.dropout.end)


def choices_in_words(plan: Plan) -> list[str]:
    """The choices on which a plan's result turns."""
    treatment = "the other arm" if plan.model.treatment is None else show(plan.model.treatment)
    return [
        f"Model: {plan.model.formula}",
        f"Arms: {treatment}, against the control {show(plan.model.reference)}",
        f"Dropouts: {'all censored subjects' if plan.dropout.who == 'True' else plan.dropout.who}",
        f"End of follow-up: {end_in_words(plan)}",
    ]
