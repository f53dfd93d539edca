"""Running the analyses that a plan asks for."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data._syntax import split_outside_brackets
from jaxsurv.errors import ConvergenceError, gathering_warnings
from jaxsurv.imputation._reference import impute_reference
from jaxsurv.imputation._risk_score import impute_risk_score
from jaxsurv.models._cox import cox
from jaxsurv.report._trial import Trial
from jaxsurv.runtime._chunks import progress_bar
from jaxsurv.sensitivity._gamma import gamma_sensitivity
from jaxsurv.sensitivity._tipping import tipping_point
from jaxsurv.sensitivity._tipping_map import tipping_map

_RISK_SCORES = {"kmi": "Kaplan-Meier", "rsi": "risk set", "corrected": "corrected"}
PRIMARY = "Primary analysis"


@dataclass
class Findings:
    """Each result, with every warning and the analyses that gave it."""

    results: dict[str, Any] = field(default_factory=dict)
    rows: list[dict[str, Any]] = field(default_factory=list)
    """The treatment's hazard ratio in each analysis."""
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: dict[str, list[str]] = field(default_factory=dict)

    @contextlib.contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Keep the warnings given within, under this name."""
        with gathering_warnings() as said:
            yield
        for message in dict.fromkeys(said):
            in_plan_terms = message.replace("`where`", "dropout.who").replace("`end`", "dropout.end")
            self.warnings.setdefault(in_plan_terms, []).append(name)

    def add(self, name: str, row: pd.Series) -> None:
        kept = ["estimate", "conf_low", "conf_high", "p_value", "std_error", "mc_error"]
        self.rows.append({"analysis": name} | row.reindex(kept).rename({"estimate": "hazard_ratio"}).to_dict())


def _steps(trial: Trial) -> Iterator[tuple[str, str, Any, dict[str, Any]]]:
    """The key and the name of each analysis, its function, and its own options."""
    plan, asked = trial.plan, trial.plan.analyses
    shifted, m = trial.dropouts_in(trial.treatment), {"m": trial.plan.imputations}
    test = asked.tipping_point.model_dump() if asked.tipping_point else {"test": "cox"}
    test |= m | {"term": trial.term if test["test"] == "cox" else plan.model.arm, "level": plan.model.level}
    if asked.gamma:
        yield "gamma", "γ imputation", gamma_sensitivity, m | {"applies_to": shifted, "gammas": asked.gamma.values}
    if asked.tipping_point:
        yield "tipping_point", "Tipping point", tipping_point, test | {"applies_to": shifted}
    if asked.tipping_map:
        grid = {"gammas": asked.tipping_map.values} if asked.tipping_map.values else {}
        yield (
            "tipping_map",
            "Tipping map",
            tipping_map,
            test | grid | {"applies_to": (trial.dropouts_in(trial.reference), shifted)},
        )
    for method in dict.fromkeys(asked.reference.methods) if asked.reference else ():
        stopped = asked.reference.stopped if asked.reference and method == "retrieved_dropout" else None
        own = {"arm": plan.model.arm, "reference": trial.reference, "method": method, "stopped": stopped}
        yield method, method.replace("_", " ").capitalize(), impute_reference, m | own
    for kind in dict.fromkeys(asked.risk_score.methods) if asked.risk_score else ():
        own = {"by": plan.model.arm, "method": kind, "administrative": ~trial.dropout}
        yield kind, f"Risk-score imputation ({_RISK_SCORES[kind]})", impute_risk_score, m | own
    if asked.bayesian:
        from jaxsurv.bayes._sensitivity import bayesian_sensitivity

        yield "bayesian", "Bayesian, elicited γ", bayesian_sensitivity, {"prior": trial.prior, "applies_to": shifted}


def analyse(trial: Trial, findings: Findings) -> None:
    """The primary analysis, and then each sensitivity analysis."""
    formula, level = trial.plan.model.formula, trial.plan.model.level
    with findings.step(PRIMARY):
        primary = findings.results["primary"] = cox(formula, trial.frame)
    if np.isinf(primary.estimates).any():
        raise ConvergenceError(str(primary.warnings[-1]))
    findings.add(PRIMARY, primary.summary(level, exponentiate=True).loc[trial.term])
    steps = list(_steps(trial))
    with progress_bar(len(steps), "Analyses") as advance:
        for key, name, function, options in steps:
            model = formula
            if function is impute_risk_score and trial.plan.analyses.risk_score:
                model = f"{split_outside_brackets(formula, '~')[0]} ~ {trial.plan.analyses.risk_score.auxiliary}"
            with findings.step(name):
                result = findings.results[key] = function(
                    model, trial.frame, progress=False, **trial.options, **options
                )
                findings.diagnostics[name] = result.diagnostics
                if key == "gamma":
                    for _, row in result.summary(level, exponentiate=True, term=trial.term).iterrows():
                        findings.add(f"γ = {row['gamma']:g} (hazard × {np.exp(row['gamma']):.3g})", row)
                elif not key.startswith("tipping"):
                    fit = result if key == "bayesian" else result.cox(trial.sample.right.text)
                    findings.add(name, fit.summary(level, exponentiate=True).loc[trial.term])
            advance(1)
