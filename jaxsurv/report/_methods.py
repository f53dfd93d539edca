"""The report's paragraph on methods, with its references."""

from collections.abc import Iterator

from jaxsurv import __version__
from jaxsurv.assumptions import RiskScore
from jaxsurv.data import listing, parse_formula, plural
from jaxsurv.report._comparisons import BAYESIAN_DATA_SETS
from jaxsurv.report._document import Section
from jaxsurv.report._keys import Plan, TippingPointKeys
from jaxsurv.report._summary import Fitted
from jaxsurv.report._words import adjustment, as_given, dropouts_in_words, end_in_words, outcome_in_words, percent

_JACKSON = "Jackson D, White IR, Seaman S, Evans H, Baisley K, Carpenter J (2014). Statistics in Medicine 33:4681–4694."
_ATKINSON = "Atkinson A, Kenward MG, Clayton T, Carpenter JR (2019). Pharmaceutical Statistics, doi:10.1002/pst.1954."
_HSU = "Hsu C-H, Taylor JMG, Hu C (2015). Statistics in Medicine 34:2768–2780."
_TAILS = {
    "followed": "After its last event, a small hazard went on for as long as anyone like the dropout was followed, so "
    "that γ could act there. A dropout who was still free of the event was censored then.",
    "zero": "After its last event the hazard was 0, so no finite γ made a dropout fail there.",
    "constant": "After its last event the hazard was kept at its late rate, until the end of follow-up.",
}
_POSTERIOR_TAILS = {
    "followed": "A baseline hazard was piecewise constant, and went on after the last event for as long as anyone like "
    "the dropout was followed. A dropout who was still free of the event was censored then.",
    "constant": "A baseline hazard was piecewise constant, and went on after the last event until the end of "
    "follow-up.",
}
_VARIANCES = {
    "rubin": "Intervals use Rubin's variance.",
    "sampling": "Intervals use the sampling variance, which is the estimate's spread over repeated trials.",
}
_METHODS = {
    ("gamma", "tipping_point", "tipping_map"): (
        "Under a shift γ (Jackson 2014), a dropout's hazard was that of like subjects who stayed, by the {model}, "
        "multiplied by exp γ.",
        _JACKSON,
    ),
    ("robustness", "bounds"): (
        "Under a limit, each dropout's hazard of each cause was multiplied by the limit or by its inverse, whichever "
        "moved the estimate further. The robustness value is the least limit that lost the conclusion.",
        "",
    ),
    ("jump_to_reference",): (
        "Under jump to reference (Atkinson 2019), dropouts took the hazard of like subjects in the reference arm.",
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
    ("tipping_unknown",): (
        "For the tipping point of the unknown causes, γ was added to the log odds that each of one arm's was of the "
        "cause compared.",
        "",
    ),
    ("extremes",): (
        "In the worst case the treated dropouts failed when they left, and the reference arm's were free of the event "
        "until the end of follow-up. In the best case the arms changed places.",
        "",
    ),
    ("next_visit",): (
        "With visits {visits}, dropouts failed at the first after they left, if there was one by the end of follow-up.",
        "",
    ),
    ("intervals",): (
        "With each event in the interval since the visit before, the Cox model was fitted by maximum likelihood with a "
        "free baseline hazard (Finkelstein 1986), and its errors are from the profile likelihood.",
        "Finkelstein DM (1986). Biometrics 42:845–854.",
    ),
    ("tipping_count",): (
        "For the tipping point by count, dropouts of one arm were chosen at random {m:,} times, and pooled by Rubin's "
        "rules; all others stayed censored.",
        "",
    ),
    ("tipping_percentile",): (
        "For the tipping point by percentile, the times of one arm's dropouts were drawn "
        "{m:,} times from that share of "
        "both arms' joint Kaplan-Meier curve after they left, and pooled by Rubin's rules; all others stayed censored.",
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
        "The Bayesian analysis sampled a model with {baselines} by NUTS, drew γ "
        "from its prior, and mixed the Cox fits, by {ties}'s rule, to {completed:,} completed data sets.",
        "",
    ),
}


def _opening(plan: Plan) -> str:
    """Describe the outcome, the primary analysis and the dropouts."""
    who, by_intervals = dropouts_in_words(plan), parse_formula(plan.model.formula)[0].interval
    fitted = "by the likelihood of the intervals" if by_intervals else f"with {plan.model.ties.title()}'s rule for ties"
    return (
        f"The outcome had {outcome_in_words(plan)}. The primary analysis was a Cox model of the arm, "
        f"{adjustment(plan)}, {fitted}. The dropouts were {who}, if they left "
        f"before the end of follow-up: {end_in_words(plan)}."
    )


def _criterion(point: TippingPointKeys, level: float) -> str:
    """Say what is reached at a tipping point."""
    if point.test == "logrank":
        return f"the log-rank test's p-value reaches {as_given(1 - level)}"
    quantity = (
        "hazard ratio"
        if point.test == "cox"
        else f"unadjusted difference in restricted mean to {as_given(point.tau or 0)}"
    )
    bound = "no difference" if point.margin is None else f"the margin, {as_given(point.margin)}"
    return f"the {percent(level)} interval of the {quantity} reaches {bound}"


def _model_name(plan: Plan) -> str:
    """Return what to call the model from which the dropouts' follow-up is completed."""
    return "Bayesian model" if plan.engine == "bayesian" else "Cox model"


def _imputed(plan: Plan) -> str:
    """Return how the imputation engine draws and pools, in words that follow "were"."""
    if plan.variance == "sampling":
        return (
            f"imputed twice in each of {plan.imputations:,} bootstrap samples, up to the end of follow-up, and the "
            "model was refitted to each."
        )
    return (
        f"imputed {plan.imputations:,} times, each from a fit to a bootstrap sample, up to the end of follow-up, and "
        "the model was refitted and pooled by Rubin's rules."
    )


def _posterior(plan: Plan) -> str:
    """Describe how the Bayesian engine samples, and what its estimates are."""
    sampler = plan.sampler
    return (
        "The Bayesian engine sampled each assumption's proportional-hazards model of the observed data by NUTS, under "
        f"its default priors, in {plural(sampler.chains, 'chain')} of {sampler.warmup:,} warm-up steps and "
        f"{sampler.draws:,} draws. The dropouts' times were drawn under {plan.imputations:,} of those draws, up to the "
        "end of follow-up, with the same random numbers for every γ. The posterior is the mixture of the fits to those "
        "completed data sets. An estimate is its mean, on the log scale for a ratio; an interval is its central "
        "credible interval; and a two-sided p-value is twice its smaller tail beyond no difference. The primary "
        "analysis is not Bayesian."
    )


def _engine(plan: Plan, ran: set[str]) -> Iterator[str]:
    """Say how the dropouts' follow-up was completed, and where the intervals come from."""
    instead = ["risk-score imputation"] if ran & {"kmi", "rsi", "corrected"} else []
    instead += [
        f"the scenario {asked.name}" for asked in plan.analyses.scenarios if plan.engine_for(asked) != plan.engine
    ]
    if plan.engine == "imputation":
        yield f"The dropouts' times were {_imputed(plan)} Every γ had the same random numbers."
    elif plan.engine == "bayesian":
        yield _posterior(plan)
    else:
        yield (
            "The analytic engine fitted each model to the expected completed data, up to the end of follow-up, and "
            "took its variance by differentiation. It draws nothing, and has no Monte Carlo error."
        )
    if instead and plan.engine != "imputation":
        yield f"The engine cannot take {listing(instead, 12)}, for which the dropouts' times were {_imputed(plan)}"
    if plan.engine == "analytic" and plan.output.completed:
        yield "The completed data sets were imputed, so they agree with its numbers only roughly."
    if plan.engine != "bayesian":
        yield _VARIANCES[plan.variance]
    if ran & {"jump_to_reference", "copy_increments"}:
        larger = "the posterior's variance" if plan.engine == "bayesian" else "Rubin's variance"
        yield f"Under a reference-based assumption, {larger} is larger than the sampling variance."
    if plan.resampled_within and (plan.engine == "imputation" or instead):
        yield f"Bootstrap samples were drawn within {listing(plan.resampled_within)}."


def _hazard_model(plan: Plan) -> Iterator[str]:
    """Describe the model from which the dropouts' follow-up was completed."""
    model = f"The {_model_name(plan)} for completing follow-up"
    if plan.dropout.proportional:
        yield f"{model} had the primary terms, and one baseline hazard for all arms."
    else:
        yield (
            f"{model} gave each arm its own baseline hazard, so it did not take the arms' hazards as proportional. The "
            "arms shared the effects of any covariates."
        )
        if parse_formula(plan.model.formula)[1].strata:
            yield "Strata with few events shared their arm's baseline, each with a shrunken effect of its own."
    piecewise = plan.engine == "bayesian" or parse_formula(plan.model.formula)[0].interval
    yield (_POSTERIOR_TAILS if piecewise else _TAILS).get(plan.dropout.tail, "")


def _shapes(done: list[Fitted]) -> Iterator[str]:
    """Describe the shape of an endpoint's data, with the counts of all its arms."""
    whole = done[0][0].whole
    yield from whole.shape_notes
    if whole.gaps or whole.unknown.any():
        yield "The primary analysis filled those in too, by the same engine, and left every dropout censored."
    if (whole.unknown.any() or whole.sample.outcome.interval) and done[0][2].ran & {"extremes", "next_visit"}:
        yield "Where a case fixed the dropouts' fates, unknown times and causes were imputed, with Rubin's variance."
    if whole.cause:
        model = _model_name(whole.plan)
        yield f"Each cause had its own {model} for completing the dropouts' follow-up, with the same terms."


def _of_endpoint(plan: Plan, done: list[Fitted]) -> tuple[str, set[str]]:
    """Return one endpoint's paragraph on methods, and the papers that it cites."""
    ran = {key for *_, findings in done for key in findings.ran}
    used, sentences = [entry for keys, entry in _METHODS.items() if ran & set(keys)], [_opening(plan)]
    if not plan.model.all_arms:
        sentences.append("Each comparison, in each subgroup, was fitted to the subjects of its two arms alone.")
    if left_out := (whole := done[0][0].whole).left_out:
        sentences.append(f"Every analysis left out {plural(left_out, 'subject')}, for {whole.why_left_out}.")
    sentences += _shapes(done)
    if plan.dropout.event_by is not None:
        sentences.append(
            f"A dropout whose event was known to have happened by {plan.dropout.event_by}, within their follow-up, "
            "failed by then whenever their follow-up was completed, even in a case or under a rule that otherwise "
            "allows no event. One who was left censored did not."
        )
    if (alpha := plan.model.one_sided_alpha) is not None:
        sentences.append(
            f"Tests of benefit are one-sided at {percent(alpha)}, to match two-sided "
            f"{percent(plan.model.confidence)} intervals."
        )
    if ran - {
        "bayesian",
        "rmst",
        "intervals",
        "midpoints",
        "scan_dates",
        "extremes",
        "next_visit",
        "tipping_count",
        "tipping_percentile",
    }:
        sentences += _engine(plan, ran)
    if ran & {"independent", "gamma", "tipping_point", "tipping_map"}:
        sentences += _hazard_model(plan)
    visits = plan.analyses.next_visit.visits if plan.analyses.next_visit else []
    facts = {
        "auxiliary": getattr(plan.analyses.risk_score, "auxiliary", None),
        "neighbors": RiskScore.neighbors,
        "completed": BAYESIAN_DATA_SETS,
        "visits": f"at {listing(visits, 50)}" if isinstance(visits, list) else f"every {visits:g}",
        "m": plan.imputations,
        "model": _model_name(plan),
        "baselines": "one piecewise-constant baseline hazard"
        if plan.dropout.proportional
        else "a piecewise-constant baseline hazard for each arm",
        "ties": plan.model.ties.title(),
    }
    sentences += [text.format(**facts) for text, _ in used]
    if point := plan.analyses.tipping_point:
        sentences.append(
            f"Each arm's tipping point is the γ nearest 0 at which {_criterion(point, plan.model.confidence)}."
        )
    if "scenario_tipping_point" in ran:
        sentences.append(
            "A scenario's tipping point is the γ nearest 0, on top of its own assumption, at which its estimand's "
            "interval reaches no difference, or its margin."
        )
    return " ".join(sentences), {reference for _, reference in used if reference}


def methods(plan: Plan, done: list[Fitted]) -> Section:
    """Return the section on methods, which describes only what ran.

    Endpoints with the same methods share a paragraph.
    """
    section, paragraphs, references = Section("Methods"), dict[str, list[str]](), set[str]()
    for name in dict.fromkeys(comparison.endpoint for comparison, *_ in done):
        of_endpoint = [entry for entry in done if entry[0].endpoint == name]
        text, cited = _of_endpoint(of_endpoint[0][1].plan, of_endpoint)
        paragraphs.setdefault(text, []).append(name)
        references |= cited
    for text, names in paragraphs.items():
        section.say(f"{listing(names, 20)}. {text}" if len(paragraphs) > 1 else text)
    section.say(f"The software was jaxsurv {__version__}, with seed {plan.seed} for any random numbers.")
    section.items(sorted(references))
    return section
