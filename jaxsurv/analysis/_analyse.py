"""The one way in to the core."""

from collections.abc import Callable, Mapping
from typing import Literal

from jaxsurv.analysis._analysis import Analysis
from jaxsurv.analysis._reading import Given, read_references, read_study
from jaxsurv.assumptions import Assume, Independent, read_assumption
from jaxsurv.core import ENGINES, VARIANCES, EngineName, Variance, read_imputations
from jaxsurv.data import Columns, Frame, PerSubject, read_columns, read_seed
from jaxsurv.engines.imputation import MISSING, Missing
from jaxsurv.errors import DataError, keeps_warnings, one_of, spelt
from jaxsurv.numerics import Ties

_INDEPENDENT = Independent()


@keeps_warnings
def analyse(
    formula: str,
    data: Frame,
    *,
    assume: Assume = _INDEPENDENT,
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    weights: PerSubject | None = None,
    id: str | None = None,
    missing: Missing = "refuse",
    engine: EngineName = "imputation",
    variance: Variance = "rubin",
    m: int = 200,
    ties: Ties = "efron",
    seed: int = 0,
    reference: Mapping[str, object] | None = None,
    bootstrap_by: Columns | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
    model: Callable[[], object] | None = None,
    inference: Literal["nuts", "svi"] = "nuts",
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    target_accept: float = 0.85,
) -> Analysis:
    """Join data to an assumption about their dropouts, ready for any question about any estimand.

    The input is checked at once. The models are fitted when the first question needs them, and serve all the others.

    Args:
        formula: The outcome and the model before censoring, such as `"Surv(time, event) ~ arm + age"`. Late entry is
            `Surv(entry, time, event)`, and competing risks are `Competing(time, cause, censored=0)`.
        data: A row for each subject; or with `id`, for each interval.
        assume: One of `js.assumptions`, or a dict from conditions to those. Each dropout then takes the entry that
            selects them, and one whom none selects stays censored.
        where: Which censored subjects are dropouts, to be imputed; by default all.
        end: The end of each subject's planned follow-up, which tells dropouts from those who completed the study. Any
            γ needs it, as does an assumption that departs from independent censoring. If everyone who was censored
            dropped out, give `"max(time)"`. For a horizon, give `where="time < 60", end=60`.
        weights: Sampling or propensity weights, for the assumption's model and for the estimand. They are taken as
            known, and the errors are a sandwich. Subjects of weight 0 are left out.
        id: The column that names the subject of each (start, stop] row. The last row's values hold after censoring.
        missing: A row that lacks a value is refused, or left out with "drop". With "impute", each imputation first
            draws the formula's missing covariates, compatibly with its Cox model.
        engine: "imputation" completes the data m times, each from a fit to a bootstrap sample. "analytic" fits the
            estimand to the expected completed data, and takes its errors by differentiation. It has no use for `m`,
            `seed`, `bootstrap_by` and `chunk_size`. "bayesian" samples a proportional-hazards model with a smooth
            baseline by NUTS, and completes the data under m of its draws. It has no use for `bootstrap_by`.
        variance: "rubin", or "sampling" for the estimate's spread over repeated trials. For that, imputation
            completes each bootstrap sample twice, and analyses it in place of the data.
        m: The number of imputations; with the sampling variance, of bootstrap samples.
        ties: "efron" or "breslow", for every Cox model and its baseline hazard.
        seed: The same seed gives the same fits and uniforms, whatever γ, `m` and `chunk_size`.
        reference: The control level of each column, as in `{"arm": "Placebo"}`. By default it is the assumption's
            own `reference`, or else the first level.
        bootstrap_by: Columns within whose levels the bootstrap stays, as it does within `strata()`.
        chunk_size: How many imputations to compute at once. It changes the memory and the speed, not the result.
        progress: Whether long work shows a bar on a terminal or in a notebook.
        model: For the Bayesian engine, a `survival_model` with another baseline or other priors; or a NumPyro model of
            your own, of no arguments, that calls one.
        inference: "nuts", or "svi" for a fast normal approximation to the posterior.
        chains, warmup, draws, target_accept: Of its NUTS; `warmup` and `draws` are for each chain.

    Returns:
        An `Analysis`, whose methods are the questions.

    Example:
        >>> import jaxsurv as js
        >>> from jaxsurv import assumptions, estimands
        >>> assume = {
        ...     "reason == 'withdrew'": assumptions.JumpToReference("arm", reference=0),
        ...     "reason == 'lost'": assumptions.Independent(),
        ... }
        >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), assume=assume, end="end")
        >>> analysis.estimate(estimands.RMST(24, "arm")).terms
        ('arm = 1 minus arm = 0',)
    """
    one_of("engine", engine, ENGINES)
    one_of("variance", variance, VARIANCES)
    one_of("missing", missing, MISSING)
    assumption, named, seed = read_assumption(assume), read_references(reference), read_seed(seed)
    given = Given(
        formula, data, where, end, weights, id, missing, ties, read_columns("bootstrap_by", bootstrap_by), named
    )
    bayesian = None
    if engine == "bayesian":
        from jaxsurv.engines.bayes import Sampler

        if variance == "sampling":
            raise DataError(f"A posterior has no sampling variance. For that, use {spelt('engine', 'analytic')}.")
        bayesian = model, Sampler.read(inference, chains, warmup, draws, target_accept)
    elif model is not None:
        raise DataError("`model` is a NumPyro model, which needs engine='bayesian'.")
    study = read_study(
        given, assumption, engine, bayesian, m=read_imputations(m), seed=seed, variance=variance,
        chunk_size=chunk_size, progress=progress,
    )  # fmt: skip
    return Analysis(title=study.assumed, notes=(study.describe(), *study.shape_notes), _parts=study, _seed=seed)
