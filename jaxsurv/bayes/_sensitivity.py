"""One interval that carries the doubt about γ."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxsurv.bayes._completion import Completer
from jaxsurv.bayes._model import Baseline, SurvivalModel
from jaxsurv.bayes._prior import GammaPrior, Prior, Priors
from jaxsurv.bayes._result import BayesianSensitivity, analysed
from jaxsurv.bayes._sampling import Inference, check_chains, sample_posterior
from jaxsurv.core import analysis_design, read_follow_up, read_imputations, read_loading
from jaxsurv.data import PerSubject, parse_right_side, read_sample, read_seed, real_number, whole_number
from jaxsurv.errors import keeps_warnings, one_of
from jaxsurv.models import DataSets, group_seed
from jaxsurv.results import Diagnostics


@keeps_warnings
def bayesian_sensitivity(
    formula: str,
    data: pd.DataFrame,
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
) -> BayesianSensitivity:
    """The posterior of the Cox model with no censoring before `end`, when γ has a prior.

    The hazard before censoring is sampled from the observed data, which say nothing about γ. For each of `m` draws a
    γ comes from the prior, the data are completed, and the Cox model is fitted; the posterior is the mixture of those
    fits' normal approximations.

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
        where, end, seed, progress: As in `analyse`.

    Returns:
        The posterior of the log hazard ratios, which can be asked again under other priors.

    Example:
        >>> import jaxsurv as js
        >>> options = {"prior": js.elicit({0.05: 0.8, 0.95: 3.0}), "applies_to": "reason == 'lost'", "end": "end"}
        >>> fit = js.bayesian_sensitivity("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
        >>> round(float(fit.summary(exponentiate=True).loc["arm", "estimate"]), 1)
        0.8
    """
    one_of("inference", inference, ("nuts", "svi"))
    m, seed, spread = read_imputations(m, 2), read_seed(seed), real_number("spread", spread, 0, closed=True)
    chains, accept = whole_number("chains", chains, 1, 64), real_number("target_accept", target_accept, 0, 1)
    size = chains, whole_number("warmup", warmup, 1, 100_000), whole_number("draws", draws, 4, 100_000)
    right = None if analysis is None else parse_right_side(analysis, "`analysis`")
    sample = read_sample(formula, data, also=[right] if right else [])
    follow_up = read_follow_up(sample, where, end)
    loading = read_loading(applies_to, sample, follow_up)
    gamma_prior = GammaPrior.read(prior, prior_by, correlation, sample.table, loading != 0)
    gammas = gamma_prior.draw(m, seed)
    model = SurvivalModel.of(sample, baseline, intervals, priors)
    design = analysis_design(right, model.design, sample.table)

    posterior = sample_posterior(model.inputs, inference, size, accept, group_seed(seed, 0), progress)
    checks = check_chains(posterior) if inference == "nuts" else {}
    completer = Completer(model, posterior, design, follow_up, loading, seed, progress)
    pieces = "Weibull" if baseline == "weibull" else f"piecewise-constant ({model.inputs.data.starts.size} intervals)"
    method = "The baseline and β are from SVI, a normal approximation: confirm with NUTS."
    if checks:
        method = (
            f"NUTS: R-hat at most {checks['r_hat']:.3f}, and at least {checks['effective_draws']:,.0f} effective draws."
        )
    return BayesianSensitivity(
        title=f"Bayesian sensitivity analysis{'' if checks else ' (SVI approximation)'}: posterior log hazard ratios",
        notes=(
            f"{DataSets(sample).describe(sample.event.sum())} A {pieces} baseline; {m:,} completed data sets.",
            method,
        ),
        terms=design.terms,
        _references=design.covariates.references,
        _ratio="Hazard ratio",
        shifted=int(np.count_nonzero(loading)),
        diagnostics=Diagnostics({"inference": inference} | checks),
        _completer=completer,
        **analysed(completer, gamma_prior, gammas, spread),
    )
