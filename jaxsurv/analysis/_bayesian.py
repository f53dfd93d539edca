"""One interval that carries the doubt about γ."""

from collections.abc import Mapping
from typing import get_args

from jaxsurv.analysis._bayesian_result import BayesianSensitivity, Belief
from jaxsurv.analysis._reading import Given, read_study
from jaxsurv.analysis._two_arms import Incomplete
from jaxsurv.assumptions import Independent
from jaxsurv.core import Shift, read_imputations
from jaxsurv.data import Frame, PerSubject, parse_formula, parse_right_side, read_seed, real_number
from jaxsurv.engines.bayes import Baseline, GammaPrior, Inference, OwnModel, Prior, Priors, Sampler, Settings
from jaxsurv.errors import DataError, keeps_warnings, one_of
from jaxsurv.estimands import HazardRatio
from jaxsurv.estimators.standard import DataSets
from jaxsurv.numerics import Ties
from jaxsurv.results import Diagnostics


@keeps_warnings
def bayesian_sensitivity(
    formula: str,
    data: Frame,
    *,
    prior: Priors,
    applies_to: PerSubject,
    prior_by: str | None = None,
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    seed: int = 0,
    correlation: float = 0,
    spread: float = 0,
    analysis: str | None = None,
    baseline: Baseline = "piecewise",
    intervals: int | None = None,
    priors: Mapping[str, Prior] | None = None,
    inference: Inference = "nuts",
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    target_accept: float = 0.85,
    m: int = 400,
    progress: bool = True,
    model: OwnModel | None = None,
    ties: Ties = "efron",
    missing: Incomplete = "refuse",
    proportional: bool = False,
) -> BayesianSensitivity:
    """The posterior of the Cox model with no censoring before `end`, when γ has a prior.

    The hazard before censoring is sampled from the observed data, which say nothing about γ. For each of `m` draws a
    γ comes from the prior, the data are completed, and the Cox model is fitted; the posterior is the mixture of those
    fits' normal approximations. With `priors` or a `model`, it is the model's own coefficient under each draw, plus
    what γ changes in that fit. For another estimand or assumption, use `analyse` with engine="bayesian".

    Args:
        formula: The proportional-hazards model before censoring, with any `strata()`.
        data: A row for each subject.
        prior: On γ: a NumPyro distribution, as from `elicit`, or a number. With `prior_by`, also a dict of those by
            level, or one joint distribution with an element for each level.
        applies_to: Who takes the shift, as in `gamma_sensitivity`.
        prior_by: A column, such as the arm or the reason for dropout, each of whose levels has a γ of its own.
        correlation: Between those, by a Gaussian copula.
        spread: The standard deviation of each subject's own γᵢ about the shared γ.
        analysis: The right-hand side of the model fitted to the completed data; by default the formula's own.
        baseline: "piecewise" (constant, with a random-walk prior on its log) or "weibull".
        intervals: How many pieces; by default 10, fewer under 50 events, and 20 from 1,000.
        priors: Changes to the model's own: "coefficients" (in the columns' units), "log_rate", and "smoothing" or
            "log_shape".
        inference: "nuts", or "svi" for a fast normal approximation.
        chains, warmup, draws, target_accept: Of NUTS; `warmup` and `draws` are for each chain.
        m: How many completed data sets.
        model: A NumPyro model of your own that calls a `survival_model`, which then has the baseline and the priors.
        where, end, seed, progress, ties: As in `analyse`.
        missing: A row that lacks a value is refused, or left out with "drop".
        proportional: As in `assumptions.Independent`.

    Returns:
        The posterior of the log hazard ratios, which can be asked again under other priors.

    Example:
        >>> import jaxsurv as js
        >>> options = {"prior": js.elicit({0.05: 0.8, 0.95: 3.0}), "applies_to": "reason == 'lost'", "end": "end"}
        >>> fit = js.bayesian_sensitivity("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
        >>> round(float(fit.summary(exponentiate=True).loc["arm", "estimate"]), 1)
        0.8
    """
    one_of("missing", missing, get_args(Incomplete))
    sampler, settings = (
        Sampler.read(inference, chains, warmup, draws, target_accept),
        Settings(baseline, intervals, priors),
    )
    m, seed, spread = read_imputations(m, 2), read_seed(seed), real_number("spread", spread, 0, closed=True)
    if model is not None and settings != Settings():
        raise DataError("With `model`, give `baseline`, `intervals` and `priors` to its js.survival_model().")
    if parse_formula(formula)[0].competing:
        raise DataError(
            "With competing risks, choose an estimand and its cause: js.analyse(..., engine='bayesian').average(...)."
        )
    also = () if analysis is None else (parse_right_side(analysis, "`analysis`"),)
    given = Given(formula, data, where, end, None, None, missing, ties, (), {}, also)
    assumption = Independent(proportional=proportional)
    options = {"m": m, "seed": seed, "chunk_size": None, "progress": progress}
    study = read_study(given, assumption, "bayesian", (settings if model is None else model, sampler), **options)
    study, estimator = study.asked(HazardRatio(None, analysis))
    sample, shift = study.subjects.sample, Shift.read(study.subjects, [applies_to])
    gamma_prior = GammaPrior.read(prior, prior_by, correlation, sample.table, shift.takers[0, : len(sample)])
    fitted = study.bayesian.fitted
    fields = Belief(study, estimator, shift, gamma_prior, spread, gamma_prior.draw(m, seed)).analysed()
    entries, notes = fitted.report()
    whose = "Your own model, with a" if fitted.own else "A"
    baseline_note = f"{whose} {fitted.model.describe()} baseline; {m:,} completed data sets."
    approximate = " (SVI approximation)" * (inference == "svi")
    return BayesianSensitivity(
        title=f"Bayesian sensitivity analysis{approximate}: posterior log hazard ratios",
        notes=(
            f"{DataSets(sample).describe(sample.event.sum())} {baseline_note}",
            *study.bayesian.model_notes(),
            *notes,
            *study.shape_notes,
        ),
        terms=estimator.quantity.terms,
        _references=estimator.quantity.references,
        _ratio="Hazard ratio",
        _strata=estimator.strata.by if estimator.strata else (),
        shifted=shift.shifted,
        diagnostics=Diagnostics(entries),
        **fields,
    )
