"""The report's paragraph on methods, with its references."""

from jaxsurv import __version__
from jaxsurv.assumptions import RiskScore
from jaxsurv.data._wording import listing, plural
from jaxsurv.report._document import Section
from jaxsurv.report._findings import Findings
from jaxsurv.report._plan import Plan, TippingPoint
from jaxsurv.report._trial import Trial
from jaxsurv.report._words import end_in_words

_JACKSON = "Jackson D, White IR, Seaman S, Evans H, Baisley K, Carpenter J (2014). Statistics in Medicine 33:4681–4694."
_ATKINSON = "Atkinson A, Kenward MG, Clayton T, Carpenter JR (2019). Pharmaceutical Statistics, doi:10.1002/pst.1954."
_HSU = "Hsu C-H, Taylor JMG, Hu C (2015). Statistics in Medicine 34:2768–2780."
_METHODS = {
    ("gamma", "tipping_point", "tipping_map"): (
        "In γ imputation (Jackson 2014) each imputation refitted the Cox model to a bootstrap sample and drew each "
        "dropout's time with the hazard multiplied by exp γ, using the same random numbers for every γ.",
        _JACKSON,
    ),
    ("jump_to_reference",): (
        "Under jump to reference (Atkinson 2019), dropouts took the reference arm's hazard.",
        _ATKINSON,
    ),
    ("copy_increments",): (
        "Under copy increments (Atkinson 2019), dropouts kept the hazard that they had reached and followed the "
        "reference arm's changes, from a Weibull model in each arm.",
        _ATKINSON,
    ),
    ("retrieved_dropout",): (
        "Under retrieved dropout, they took the hazard of those followed after stopping treatment.",
        "",
    ),
    ("jump_to_reference", "copy_increments"): (
        "Reference-based intervals use Rubin's variance, which is larger than the repeated-sampling variance.",
        "",
    ),
    ("kmi", "rsi", "corrected"): (
        (
            "Risk-score imputation (Hsu 2015) drew each dropout's time from their {neighbors} nearest neighbours in "
            "the same arm, on scores from Cox models for the event and for dropout, with the terms {auxiliary}."
        ),
        _HSU,
    ),
    ("corrected",): ("Its corrected form shifts each donor's time, and rests on simulation and not on a proof.", ""),
    ("bayesian",): (
        "The Bayesian analysis sampled a proportional-hazards model with a piecewise-constant baseline by NUTS, drew γ "
        "from its prior, and mixed the Cox fits, by Efron's rule, to {completed:,} completed data sets.",
        "",
    ),
}


def _opening(plan: Plan) -> str:
    who = "All censored subjects" if plan.dropout.who == "True" else f"Censored subjects for whom {plan.dropout.who}"
    return (
        f"The primary analysis was the Cox model {plan.model.formula}, with {plan.model.ties.title()}'s rule for "
        f"ties. {who} were counted as dropouts if they left before the end of follow-up ({end_in_words(plan)})."
    )


def _criterion(point: TippingPoint, level: float) -> str:
    if point.test == "logrank":
        return f"the pooled log-rank test's p-value reaches {1 - level:.3g}"
    quantity = "hazard ratio" if point.test == "cox" else f"difference in restricted mean survival to {point.tau:g}"
    bound = "no difference" if point.margin is None else f"the margin, {point.margin:g}"
    return f"the pooled {100 * level:g}% interval of the {quantity} reaches {bound}"


def methods(trial: Trial, findings: Findings) -> Section:
    """Only what was run."""
    plan, section = trial.plan, Section("Methods")
    used = [entry for keys, entry in _METHODS.items() if findings.results.keys() & set(keys)]
    sentences = [_opening(plan)]
    if left_out := trial.left_out:
        sentences.append(
            f"Every analysis left out the {plural(left_out, 'subject')} with a missing value in the model."
        )
    if findings.results.keys() - {"primary", "bayesian"}:
        sentences.append(
            f"The dropouts' times were imputed {plan.imputations:,} times, up to the end of follow-up, and the model "
            "was refitted and pooled by Rubin's rules."
        )
        if plan.resampled_within:
            sentences.append(f"Bootstrap samples were drawn within {listing(plan.resampled_within)}.")
        if plan.dropout.tail == "constant":
            sentences.append("After the last event, the hazard of a Cox imputation model was kept at its late rate.")
    facts = {
        "auxiliary": getattr(plan.analyses.risk_score, "auxiliary", None),
        "neighbors": RiskScore.neighbors,
        "completed": len(findings.results["bayesian"]._gammas) if "bayesian" in findings.results else 0,
    }
    sentences += [text.format(**facts) for text, _ in used]
    if point := plan.analyses.tipping_point:
        sentences.append(f"The tipping point is the γ nearest 0 at which {_criterion(point, plan.model.level)}.")
    section.say(" ".join([*sentences, f"The software was jaxsurv {__version__}, with seed {plan.seed}."]))
    section.items(sorted({reference for _, reference in used if reference}))
    return section
