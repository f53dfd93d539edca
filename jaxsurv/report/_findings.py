"""Running the analyses that a plan asks for."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.assumptions import Assumption, Independent, RiskScore
from jaxsurv.data._syntax import split_outside_brackets
from jaxsurv.errors import ConvergenceError, gathering_warnings
from jaxsurv.estimands import Estimand, HazardRatio
from jaxsurv.models._cox import cox
from jaxsurv.report._plan import TippingPoint
from jaxsurv.report._trial import Trial
from jaxsurv.results._coefficients import Coefficients
from jaxsurv.runtime._progress import progress_bar
from jaxsurv.sensitivity._analysis import Analysis, analyse
from jaxsurv.sensitivity._imputers import reference_based
from jaxsurv.sensitivity._named_tests import named_estimand
from jaxsurv.sensitivity._sweep import Sweep

_RISK_SCORES = {"kmi": "Kaplan-Meier", "rsi": "risk set", "corrected": "corrected"}
_OF_THE_TREATED = ("gamma", "jump_to_reference", "copy_increments", "bayesian")
PRIMARY = "Primary analysis"


@dataclass
class Findings:
    """Each result, with every warning and the analyses that gave it."""

    results: dict[str, Any] = field(default_factory=dict)
    rows: list[dict[str, Any]] = field(default_factory=list)
    """The treatment's hazard ratio in each analysis."""
    about_nobody: list[str] = field(default_factory=list)
    """The rows whose assumption concerns the treatment arm's dropouts alone, where it has none."""
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: dict[str, list[str]] = field(default_factory=dict)

    @contextlib.contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Keep the warnings given within, under this name."""
        with gathering_warnings() as said:
            yield
        for message in dict.fromkeys(said):
            self.warnings.setdefault(message, []).append(name)

    def add(self, name: str, row: pd.Series, tests_nothing: bool = False) -> None:
        if tests_nothing:
            self.about_nobody.append(name)
        kept = ["estimate", "conf_low", "conf_high", "p_value", "std_error", "mc_error"]
        self.rows.append({"analysis": name} | row.reindex(kept).rename({"estimate": "hazard_ratio"}).to_dict())


def _steps(trial: Trial) -> Iterator[tuple[str, str, Callable[[], Any]]]:
    """The key and the name of each analysis, and a way to run it. Those that vary γ share their fits."""
    plan, asked, shifted = trial.plan, trial.plan.analyses, trial.dropouts_in(trial.treatment)
    formula, arm, ratio = plan.model.formula, plan.model.arm, HazardRatio(trial.term, trial.sample.right.text)

    def under(assumption: Assumption, formula: str = formula) -> Analysis:
        options: dict[str, Any] = {"ties": plan.model.ties, "bootstrap_by": plan.resampled_within or None}
        options |= trial.options
        return analyse(formula, trial.frame, assume=assumption, m=plan.imputations, progress=False, **options)

    independent = functools.cache(lambda: under(Independent(tail=plan.dropout.tail)))
    point = asked.tipping_point or TippingPoint()
    criterion: dict[str, Any] = {"margin": point.margin, "level": plan.model.level}

    def tested() -> Estimand:
        return ratio if point.test == "cox" else named_estimand(independent(), arm, point.test, point.tau)

    if gamma := asked.gamma:
        yield "gamma", "γ imputation", lambda: independent().sweep(ratio, applies_to=shifted, gammas=gamma.values)
    if asked.tipping_point:
        yield (
            "tipping_point",
            "Tipping point",
            lambda: independent().tipping_point(tested(), applies_to=shifted, **criterion),
        )
    if grid := asked.tipping_map:
        both: dict[str, Any] = criterion | {
            "applies_to": (trial.dropouts_in(trial.reference), shifted),
            "gammas": grid.values,
        }
        yield "tipping_map", "Tipping map", lambda: independent().tipping_map(tested(), **both)
    if reference := asked.reference:
        for method in dict.fromkeys(reference.methods):
            assume = reference_based(method, arm, trial.reference, reference.stopped, plan.dropout.tail)
            yield method, method.replace("_", " ").capitalize(), lambda assume=assume: under(assume).estimate(ratio)  # type: ignore[misc]
    if scores := asked.risk_score:
        working = f"{split_outside_brackets(formula, '~')[0]} ~ {scores.auxiliary}"
        for kind in dict.fromkeys(scores.methods):
            assume = RiskScore(arm, method=kind, administrative=~trial.dropout)
            name = f"Risk-score imputation ({_RISK_SCORES[kind]})"
            yield kind, name, lambda assume=assume: under(assume, working).estimate(ratio)  # type: ignore[misc]
    if asked.bayesian:
        from jaxsurv.bayes._sensitivity import bayesian_sensitivity

        options = {"prior": trial.prior, "applies_to": shifted, "progress": False} | trial.options
        options |= asked.bayesian.model_dump(exclude={"probabilities", "hazard_ratios"}, exclude_none=True)
        yield "bayesian", "Bayesian, elicited γ", lambda: bayesian_sensitivity(formula, trial.frame, **options)


def find(trial: Trial, findings: Findings) -> None:
    """The primary analysis, and then each sensitivity analysis."""
    level = trial.plan.model.level
    with findings.step(PRIMARY):
        primary = findings.results["primary"] = cox(trial.plan.model.formula, trial.frame, ties=trial.plan.model.ties)
    if np.isinf(primary.estimates).any():
        raise ConvergenceError(str(primary.warnings[-1]))
    findings.add(PRIMARY, primary.summary(level, exponentiate=True).loc[trial.term])
    steps = list(_steps(trial))
    with progress_bar(len(steps), "Analyses") as advance:
        for key, name, run in steps:
            with findings.step(name):
                result = findings.results[key] = run()
            findings.diagnostics[name] = result.diagnostics
            idle = key in _OF_THE_TREATED and not trial.dropouts_in(trial.treatment).any()
            if isinstance(result, Sweep):
                for _, row in result.summary(level, exponentiate=True).iterrows():
                    findings.add(f"γ = {row['gamma']:g} (hazard × {np.exp(row['gamma']):.3g})", row, idle)
            elif isinstance(result, Coefficients):
                findings.add(name, result.summary(level, exponentiate=True).loc[trial.term], idle)
            advance(1)
