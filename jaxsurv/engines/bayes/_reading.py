"""From an assumption, and perhaps a model of the user's, to the Bayesian engine."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv.assumptions import Assumption, Proportional, lay_out
from jaxsurv.core import CLUSTERS, UNKNOWN, WEIGHTS, FrameSubjects, Modelled, refuse_shapes
from jaxsurv.data import listing
from jaxsurv.engines.bayes._engine import BayesianEngine
from jaxsurv.engines.bayes._model import (
    SITES,
    Call,
    Inputs,
    OwnModel,
    Settings,
    SurvivalModel,
    proportional_hazards,
    recording,
)
from jaxsurv.engines.bayes._sampling import Program, Sampled, Sampler, free_sites
from jaxsurv.errors import DataError, spelt, users_code
from jaxsurv.numerics import HazardParameters
from jaxsurv.runtime import float64

_RULES = (
    "It is called with no arguments, and traced by JAX, so use jax.numpy. Its sites need other names than "
    f"{listing([*SITES, 'beta', 'outcome'], 12)}."
)


class _Own:
    """A user's model as a `Program`. It may read anything, so no two of these share a compiled one."""

    def __init__(self, function: OwnModel) -> None:
        self._function = function
        self.model: SurvivalModel
        self.has_offset = False

    def __call__(self, inputs: Inputs | None) -> HazardParameters:
        with recording() as calls:
            self._function()
        self.model, hazard = _only(calls)
        self.has_offset = hazard.offset is not None
        return hazard


def _only(calls: Sequence[Call]) -> Call:
    if len(calls) != 1:
        raise DataError(
            f"`model` must call one js.survival_model(...) once, since that gives the hazard, and it made "
            f"{len(calls)} calls. Write base = js.survival_model(formula, data), and base(offset=...) inside your "
            "model. For a posterior from elsewhere, see assumptions.Supplied."
        )
    return calls[0]


def _require_same_rows(subjects: FrameSubjects, theirs: FrameSubjects) -> None:
    ours, other = subjects.cohort, theirs.cohort
    if not all(
        np.array_equal(getattr(ours, name), getattr(other, name)) for name in ("time", "status", "entry", "seen_free")
    ):
        problem = f"has other outcomes: {len(theirs):,} rows and {other.event.sum():,} events, "
        problem += f"against {len(subjects):,} and {ours.event.sum():,}"
        if np.array_equal(np.sort(ours.time), np.sort(other.time)) and ours.event.sum() == other.event.sum():
            problem = "has the rows in another order, or other causes or entries"
        raise DataError(
            f"Beside the analysis, `model` {problem}. Build it from the same left-hand side and the same rows in the "
            "same order, and first drop any row that lacks a value that either needs."
        )


def _refuse_shapes(subjects: FrameSubjects) -> None:
    remedy = f"Use {spelt('engine', 'imputation')}."
    reasons = {
        WEIGHTS: f"Weighted data have no likelihood. {remedy}",
        CLUSTERS: f"Its likelihood takes the subjects as independent. {remedy}",
        UNKNOWN: f"Each shift of their odds would need a posterior of its own. {remedy}",
    }
    refuse_shapes(subjects, reasons, "The Bayesian engine")


def _settings_for(assumed: Proportional, settings: Settings) -> Settings:
    named = {"weibull": ("weibull", None), "exponential": ("piecewise", 1), None: settings[:2]}[assumed.baseline]
    if settings[:2] not in (Settings()[:2], named):
        raise DataError(
            f"This assumption has a {assumed.baseline} baseline, and `model` has another. Give it that one."
        )
    return Settings(*named, settings.priors)  # type: ignore[arg-type]


def _with_baselines_of(model: SurvivalModel, assumed: Proportional) -> Proportional:
    """Give an assumption that has no groups of its own the baselines that the user's model has."""
    layout, theirs = assumed.layout, model.layout
    if layout.terms is not assumed.subjects.terms():
        return assumed
    apart = None if theirs.proportional else theirs.baselines.groups.by
    return assumed._replace(layout=lay_out(assumed.subjects, (), apart, layout.move))


def _alike(first: SurvivalModel, second: SurvivalModel) -> bool:
    ours, theirs = (jax.tree.leaves(model.inputs.data) for model in (first, second))
    same = first.settings.baseline == second.settings.baseline and len(ours) == len(theirs)
    return same and all(map(np.array_equal, ours, theirs))


class Bayesian(NamedTuple):
    """The engine, and the effects that its draws carry if the user's model has fixed those."""

    engine: BayesianEngine
    modelled: Modelled | None


def read_engine(
    subjects: FrameSubjects,
    assumption: Assumption,
    model: OwnModel | Settings | None,
    sampler: Sampler,
    *,
    m: int,
    seed: int,
    chunk_size: int | None,
    progress: bool,
) -> Bayesian:
    """A `survival_model` by itself lends its terms and its settings to any assumption."""
    _refuse_shapes(subjects)
    users, drawn = None, subjects
    if model is not None and not isinstance(model, Settings | SurvivalModel):
        if not callable(model):
            raise DataError(f"`model` must be a NumPyro model of no arguments, not {type(model).__name__}.")
        if sampler.inference == "svi":
            raise DataError("A `model` of your own is sampled by NUTS. Leave out inference='svi'.")
        users = _Own(model)
        with float64(), users_code("`model`", rules=_RULES):
            jax.eval_shape(lambda: free_sites(users, None))
    base = users.model if users else model
    if isinstance(base, SurvivalModel):
        _require_same_rows(subjects, base.subjects)
        drawn = subjects.with_terms_of(base.subjects)
        for arm in set(assumption._arms()) - set(drawn.sample.right.columns(drawn.sample.table)):
            raise DataError(f"The assumption changes {arm}, which must then be a term in the formula of `model`.")
    settings = base.settings if isinstance(base, SurvivalModel) else base or Settings()
    assert isinstance(settings, Settings)
    if users:  # its priors may come from its own sites, and are of no use outside it
        settings = settings._replace(priors=None)
    assumed = sorted(assumption._proportional(drawn), key=lambda entry: entry.rule is not None)
    if isinstance(base, SurvivalModel) and (users or base.layout.proportional):
        assumed = [_with_baselines_of(base, assumed_model) for assumed_model in assumed]
    sampled = [entry for entry in assumed if entry.rule is None] or assumed[:1]
    first, *others = (SurvivalModel.of(drawn, model.layout, _settings_for(model, settings)) for model in sampled)
    if not all(_alike(first, other) for other in others):
        raise DataError(
            "A posterior is of one model before censoring, and the entries of `assume` fit different ones. Independent "
            "and JumpToReference share one if they have the same `by`; CopyIncrements shares that of "
            f"Parametric('weibull', by=arm). Or use {spelt('engine', 'imputation')}."
        )
    if users and not _alike(first, users.model):
        raise DataError(
            f"This assumption fits a model that `model` is not: {assumption.describe()}. With a model of your own, "
            "use Independent or JumpToReference, with no `by`."
        )
    program: Program = users or proportional_hazards
    fitted = Sampled(first, model if users else None, program, sampler, seed, progress)  # type: ignore[arg-type]
    modelled = assumption._modelled(drawn.sample)
    if users and users.has_offset:  # which may carry the formula's other terms
        modelled += assumption._modelled(subjects.sample)
    return Bayesian(
        BayesianEngine(subjects, assumed, fitted, m, chunk_size), modelled if isinstance(base, SurvivalModel) else None
    )
