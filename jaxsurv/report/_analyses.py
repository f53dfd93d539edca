"""Running the analyses that a plan asks for, on one comparison."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.analysis import Analysis, TippingPoint
from jaxsurv.arrays import Flags
from jaxsurv.assumptions import Assume, RiskScore
from jaxsurv.core import ByCause, EngineName
from jaxsurv.data import parse_right_side, show, split_outside_brackets
from jaxsurv.errors import ConvergenceError, DataError, options_spelt
from jaxsurv.estimands import Estimand
from jaxsurv.estimators.standard import DataSets, estimate_curves
from jaxsurv.report import _keys as keys
from jaxsurv.report._comparisons import BAYESIAN_DATA_SETS, NO_DROPOUT, PRIMARY, Findings, Number, StepWarnings, Tip
from jaxsurv.report._observed import as_observed, primary_fit, primary_test, rule_steps
from jaxsurv.report._trial import Trial
from jaxsurv.report._verdicts import facing, margin_for, standing
from jaxsurv.report._visits import dating_steps
from jaxsurv.report._words import as_given, scenario_in_words, three_digits
from jaxsurv.results import Curves

Step = tuple[str, str, Callable[[], None]]
"""A method's key, its name, and a way to run it."""
_RISK_SCORES = {"kmi": "Kaplan-Meier", "rsi": "risk set", "corrected": "corrected"}


def _with_arm_first(trial: Trial) -> str:
    """Return the plan's formula for an analysis that gives the baselines to its first factor."""
    outcome, right = split_outside_brackets(trial.plan.model.formula, "~")
    arm, table = trial.plan.model.arm, trial.sample.table
    terms = sorted(
        split_outside_brackets(right, "+"), key=lambda term: arm not in parse_right_side(term).columns(table)
    )
    return f"{outcome} ~ {' + '.join(terms)}"


def _assumption_names(trial: Trial, scenario: keys.Scenario) -> pd.Series:
    """Return the name of the assumption that a scenario makes for each row's reason."""
    return pd.Series(trial.reason_labels(), trial.frame.index).map(scenario.under)


def _assumed_in(trial: Trial, scenario: keys.Scenario) -> tuple[pd.DataFrame, Assume]:
    """Return the data and a scenario's assumption. If it has several, the data gain a column for the takers of each."""
    names = _assumption_names(trial, scenario)
    used = {name: trial.assumption(name, scenario.stopped, scenario) for name in names[trial.dropout].unique()}
    if len(used) == 1:
        return trial.frame, used.popitem()[1]
    frame = trial.frame.assign(**{f"under_{name}": names == name for name in used})
    return frame, {f"under_{name}": assumption for name, assumption in used.items()}


class _Analyst:
    """It asks `js.analyse` the plan's questions, and adds each answer to the findings."""

    def __init__(self, trial: Trial, findings: Findings) -> None:
        self.trial, self.findings, self.plan = trial, findings, trial.plan
        self.level, self.arm = trial.plan.model.confidence, trial.plan.model.arm
        self.point = trial.plan.analyses.tipping_point or keys.TippingPointKeys()
        self.ratio = trial.estimand("hazard_ratio")
        self.tested = trial.estimand(keys.TESTED[self.point.test], self.point.tau)
        self._scenarios: dict[str, tuple[Analysis, Estimand, Number]] = {}

    @cached_property
    def independent(self) -> Analysis:
        """The analysis under independent censoring, whose fits serve every γ."""
        return self.trial.analysis(self.trial.assumption("independent"))

    @cached_property
    def _completed(self) -> Analysis:
        """The same, by an engine that gives completed data sets."""
        if self.plan.engine != "analytic":
            return self.independent
        return self.trial.analysis(self.trial.assumption("independent"), engine="imputation")

    def _curves(self, analysis: Analysis, gamma: ByCause) -> Callable[[], Curves]:
        return partial(analysis.curves, self.arm, gamma, cause=self.plan.model.cause)

    def _offer(self, key: str, analysis: Callable[[], Analysis], gamma: ByCause = 0) -> None:
        """Note how to get an analysis's completed data sets, if the plan asks for those."""
        if self.plan.output.completed:
            self.findings.completed[key] = lambda: analysis().imputations(gamma)

    def _under(self, key: str, assume: Assume, engine: EngineName, **changes: Any) -> Analysis:
        """Return the analysis under an assumption, and offer its completed data sets."""
        analysis = self.trial.analysis(assume, engine=engine, **changes)
        imputing = partial(self.trial.analysis, assume, engine="imputation", **changes)
        self._offer(key, imputing if engine == "analytic" else lambda: analysis)
        return analysis

    def _tipping_point(
        self, name: str, analysis: Analysis, estimand: Estimand, whom: ByCause, margin: float | None
    ) -> TippingPoint:
        """Search for a tipping point, and keep its diagnostics under this name."""
        point = analysis.tipping_point(estimand, applies_to=whom, margin=margin, level=self.level)
        self.findings.diagnostics[name] = point.diagnostics
        return point

    def _estimate(self, number: Number, analysis: Analysis, estimand: Estimand, gamma: ByCause = 0) -> Number:
        estimate = analysis.estimate(estimand, gamma)
        self.findings.diagnostics.setdefault(number.description, estimate.diagnostics)
        table = estimate.summary(self.level, **({"exponentiate": True} if number.estimand in keys.RATIOS else {}))
        return number.filled(table.iloc[0])

    def _add_both(self, key: str, name: str, analysis: Analysis, tests_nothing: bool = False) -> None:
        """Add the hazard ratio under one assumption, and the tipping point's estimand if that is another."""
        self.findings.add(self._estimate(Number(key, "hazard_ratio", name), analysis, self.ratio), tests_nothing)
        if self.point.test != "cox":
            number = Number(key, keys.TESTED[self.point.test], name, at=self.point.tau or np.nan)
            self.findings.add(self._estimate(number, analysis, self.tested))

    def unshifted(self) -> None:
        """Add the result had nobody dropped out, from which every shift starts."""
        self._add_both("independent", NO_DROPOUT, self.independent)

    def sweep(self, arm: object, gammas: list[float]) -> None:
        """Add the hazard ratio at each γ for one arm's dropouts."""
        whom = self.trial.dropouts_in(arm)
        sweep = self.independent.sweep(self.ratio, applies_to=self.trial.shifting(whom), gammas=gammas)
        self.findings.diagnostics["γ imputation"] = sweep.diagnostics
        for _, row in sweep.summary(self.level, exponentiate=True).iterrows():
            multiple = float(np.exp(row["gamma"]))
            name = f"γ = {as_given(row['gamma'])} ({self.trial.shifted_hazard} × {three_digits(multiple)})"
            name += f" in {self.trial.name(arm)}"
            self.findings.add(Number("gamma", "hazard_ratio", name, show(arm), multiple).filled(row), not whom.any())

    def tip(self, arm: object) -> None:
        """Add the tipping point for one arm's dropouts, with the estimates there."""
        analysis, whom, name = self.independent, self.trial.dropouts_in(arm), f"Tipping point in {self.trial.name(arm)}"
        point = self._tipping_point(name, analysis, self.tested, self.trial.shifting(whom), self.point.margin)
        ratio = Number("tipping_point", "hazard_ratio", name, show(arm), point.hazard_ratio, outcome=point.outcome)
        ratio = ratio._replace(dropouts=point.shifted, extra_events=point.extra_events)
        tested = ratio._replace(estimand=keys.TESTED[self.point.test], at=self.point.tau or np.nan)
        gamma = self.trial.shifting(np.where(whom, point.gamma, 0.0))
        if not np.isnan(point.gamma):
            ratio = self._estimate(ratio, analysis, self.ratio, gamma)
            tested = ratio if self.point.test == "cox" else self._estimate(tested, analysis, self.tested, gamma)
            role = "treatment" if arm == self.trial.treatment else "reference"
            self._offer(f"tipping_point_{role}", lambda: self._completed, gamma)
        self.findings.numbers += [tested] if self.point.test == "cox" else [tested, ratio]
        self.findings.tips.append(Tip(arm, point, tested, ratio, self._curves(analysis, gamma)))

    def robustness(self, scenario: keys.Scenario | None) -> None:
        """Add the robustness value of a scenario, or of the tipping point's test, in which every dropout may differ."""
        if scenario is None:
            analysis, estimand, margin = self.independent, self.tested, self.point.margin
            number = Number("robustness", keys.TESTED[self.point.test], "Robustness value", at=self.point.tau or np.nan)
        elif scenario.name in self._scenarios:
            (analysis, estimand, number), margin = self._scenarios[scenario.name], self.plan.margin_of(scenario)
            number = number._replace(analysis="scenario_robustness")
        else:
            return
        whom = 1 if scenario is None else self._modelled(scenario)
        value = analysis.robustness(estimand, applies_to=whom, margin=margin, level=self.level)
        self.findings.robustness["" if scenario is None else scenario.name] = value
        self.findings.numbers.append(
            number._replace(hazard_multiple=value.limit, outcome=value.outcome, dropouts=value.shifted)
        )

    def bounds(self, limits: list[float]) -> None:
        """Add the bounds on the tipping point's estimand."""
        self.findings.bounds = self.independent.bounds(self.tested, limit=[1, *limits], level=self.level)

    def tip_unknown(self, arm: object, name: str) -> None:
        """Add the tipping point on the log odds that this arm's events of unknown cause were of the plan's cause."""
        analysis, whom = self.independent, self.trial.unknown & self.trial.in_arm(arm)
        if not whom.any():
            self.findings.sentences.append(f"No event with {self.trial.name(arm)} is of unknown cause.")
            return
        cause = self.plan.model.cause
        point = self._tipping_point(name, analysis, self.tested, {"unknown": {cause: whom}}, self.point.margin)
        number = Number("tipping_unknown", keys.TESTED[self.point.test], name, show(arm), outcome=point.outcome)
        number = number._replace(odds_multiple=point.hazard_ratio, count=point.shifted, extra_events=point.extra_events)
        gamma: ByCause = {"unknown": {cause: np.where(whom, point.gamma, 0.0)}}
        number = number if np.isnan(point.gamma) else self._estimate(number, analysis, self.tested, gamma)
        self.findings.numbers.append(number)
        self.findings.unknown_tips.append(Tip(arm, point, number, number, self._curves(analysis, gamma)))
        self.findings.unknown_tips.sort(key=lambda tip: tip.distance)

    def rmst(self, tau: float) -> None:
        """Add the observed restricted means and their difference, from which a tipping point on them starts."""
        curves = estimate_curves(
            DataSets(self.trial.among([self.trial.reference, self.trial.treatment])), [self.arm], "log-log"
        )
        means = curves.rmst(tau, self.level).set_axis([self.trial.reference, self.trial.treatment])
        difference = Number("primary", "rmst", "Difference in restricted mean", at=tau)
        self.findings.add(difference.filled(curves.rmst_difference(tau, self.level).iloc[0]))
        for arm, row in means.iterrows():
            self.findings.numbers.append(Number("observed", "arm_rmst", "RMST", at=tau, arm=show(arm)).filled(row))

    def map(self, gammas: list[float] | None) -> None:
        """Shift both arms at once, unless there is no conclusion to lose at γ = 0."""
        start = self.findings.find("independent", keys.TESTED[self.point.test])
        if (
            start
            and start.is_fitted
            and not standing(start, self.level, margin_for(self.findings, self.point.margin, start))
        ):
            return
        first, second = (
            self.trial.shifting(self.trial.dropouts_in(arm)) for arm in (self.trial.reference, self.trial.treatment)
        )
        grid = self.findings.tipping_map = self.independent.tipping_map(
            self.tested, applies_to=(first, second), gammas=gammas, margin=self.point.margin, level=self.level
        )
        self.findings.diagnostics["Tipping map"] = grid.diagnostics

    def ratio_under(self, key: str, name: str, assume: Assume, engine: EngineName, **changes: Any) -> None:
        """Add the results under an assumption other than independent censoring."""
        analysis = self._under(key, assume, engine, **changes)
        idle = (
            key in ("jump_to_reference", "copy_increments") and not self.trial.dropouts_in(self.trial.treatment).any()
        )
        self._add_both(key, name, analysis, idle)

    def _modelled(self, scenario: keys.Scenario) -> Flags:
        """Mark the dropouts who follow no rule in a scenario, and so have a hazard for γ to multiply."""
        return self.trial.dropout & ~_assumption_names(self.trial, scenario).isin(keys.RULES).to_numpy()

    def _add_scenario(self, number: Number, analysis: Analysis, estimand: Estimand) -> Number:
        """Add a scenario's estimate, and return it. An error names the scenario's own keys."""
        with options_spelt(self.plan.spellings() | {"tau": "analyses.scenarios.at"}):
            self.findings.add(result := self._estimate(number, analysis, estimand))
        return result

    def scenario(self, place: int, scenario: keys.Scenario) -> None:
        """Add a scenario's estimate, and keep its analysis for its tipping points."""
        frame, assume = _assumed_in(self.trial, scenario)
        estimand = self.trial.estimand(scenario.estimand, scenario.at, scenario)
        number = Number("scenario", scenario.estimand, scenario.name, at=scenario.at or np.nan)
        number = number._replace(note=scenario_in_words(scenario))
        analysis = self._under(f"scenario_{place}", assume, self.plan.engine_for(scenario), data=frame)
        result = self._add_scenario(number, analysis, estimand)
        # A search from an estimate on the far side of a margin of superiority would test the opposite claim.
        margin = self.plan.margin_of(scenario)
        is_claim = result.is_fitted and facing(margin, result) == margin_for(self.findings, margin, result)
        if is_claim and self._modelled(scenario).any():
            self._scenarios[scenario.name] = analysis, estimand, number

    def scenario_of_nobody(self, scenario: keys.Scenario) -> None:
        """Add a scenario's estimate where nobody dropped out, so that its assumption is about nobody."""
        number = Number("scenario", scenario.estimand, scenario.name, at=scenario.at or np.nan, note="No dropouts")
        estimand = self.trial.estimand(scenario.estimand, scenario.at, scenario)
        self._add_scenario(number, as_observed(self.trial), estimand)

    def scenario_tip(self, scenario: keys.Scenario, arm: object, name: str) -> None:
        """Add the tipping point of a γ that multiplies the hazard which a scenario gives one arm's dropouts."""
        if scenario.name not in self._scenarios:  # its own result is reported, and leaves nothing to tip
            return
        (analysis, estimand, first), whom = self._scenarios[scenario.name], self.trial.dropouts_in(arm)
        if whom.any() and not (whom := whom & self._modelled(scenario)).any():
            return
        point = self._tipping_point(name, analysis, estimand, self.trial.shifting(whom), self.plan.margin_of(scenario))
        number = first._replace(analysis="scenario_tipping_point", shifted_arm=show(arm), outcome=point.outcome)
        number = number._replace(
            hazard_multiple=point.hazard_ratio, dropouts=point.shifted, extra_events=point.extra_events
        )
        gamma = self.trial.shifting(np.where(whom, point.gamma, 0.0))
        number = number if np.isnan(point.gamma) else self._estimate(number, analysis, estimand, gamma)
        self.findings.numbers.append(number)
        tips = self.findings.scenario_tips.setdefault(scenario.name, [])
        tips.append(Tip(arm, point, number, number, self._curves(analysis, gamma)))
        tips.sort(key=lambda tip: tip.distance)

    def bayesian(self, name: str, asked: keys.BayesianKeys) -> None:
        """Add the posterior of the hazard ratio when γ for the treated dropouts has the elicited prior."""
        from jaxsurv.analysis import bayesian_sensitivity

        trial, whom = self.trial, self.trial.dropouts_in(self.trial.treatment)
        options = trial.options | asked.model_dump(exclude={"probabilities", "hazard_ratios"}, exclude_none=True)
        options |= {"ties": self.plan.model.ties, "proportional": self.plan.dropout.proportional}
        options |= {"prior": trial.prior, "applies_to": whom, "m": BAYESIAN_DATA_SETS, "progress": False}
        own_keys = {key: f"analyses.bayesian.{key}" for key in keys.BayesianKeys.model_fields}
        with options_spelt(self.plan.spellings() | own_keys):
            posterior = self.findings.bayesian = bayesian_sensitivity(_with_arm_first(trial), trial.frame, **options)
        self.findings.diagnostics[name] = posterior.diagnostics
        row = posterior.summary(self.level, exponentiate=True).loc[trial.term]
        self.findings.add(Number("bayesian", "hazard_ratio", name, show(trial.treatment)).filled(row), not whom.any())

    def steps(self) -> Iterator[Step]:
        """Yield each analysis that the plan asks for, in the order in which they run."""
        plan, trial, asked = self.plan, self.trial, self.plan.analyses
        arms = [trial.treatment, trial.reference]
        for arm in arms if asked.tipping_unknown else ():
            name = f"Tipping point for the unknown causes in {trial.name(arm)}"
            yield "tipping_unknown", name, partial(self.tip_unknown, arm, name)
        yield from dating_steps(trial, self.findings)
        if not trial.dropout.any():
            for scenario in asked.scenarios:
                if scenario.estimand != "hazard_ratio" or scenario.adjust:  # the others repeat the primary analysis
                    yield "scenario", scenario.name, partial(self.scenario_of_nobody, scenario)
            return
        self._offer("independent", lambda: self._completed)
        if any(
            (
                asked.gamma,
                asked.tipping_point,
                asked.tipping_map,
                asked.bounds,
                asked.reference,
                asked.bayesian,
                asked.scenarios,
            )
        ):
            yield "independent", NO_DROPOUT, self.unshifted
        if gamma := asked.gamma:
            yield "gamma", "γ imputation", partial(self.sweep, trial.treatment, gamma.values)
            mirrored = sorted({*gamma.values, *(0.0 - value for value in gamma.values)})
            yield "gamma", "γ imputation in the reference arm", partial(self.sweep, trial.reference, mirrored)
        if self.point.tau is not None:
            yield "rmst", "Restricted mean", partial(self.rmst, self.point.tau)
        if asked.tipping_point:
            yield "robustness", "Robustness value", partial(self.robustness, None)
        if asked.bounds:
            yield "bounds", "Bounds", partial(self.bounds, asked.bounds.limits)
        for arm in arms if asked.tipping_point else ():
            yield "tipping_point", f"Tipping point in {trial.name(arm)}", partial(self.tip, arm)
        if asked.tipping_map:
            yield "tipping_map", "Tipping map", partial(self.map, asked.tipping_map.values)
        if reference := asked.reference:
            for method in dict.fromkeys(reference.methods):
                assume = trial.assumption(method, reference.stopped)
                name = method.replace("_", " ").capitalize()
                yield method, name, partial(self.ratio_under, method, name, assume, plan.engine)
        if scores := asked.risk_score:
            working = f"{split_outside_brackets(plan.model.formula, '~')[0]} ~ {scores.auxiliary}"
            for kind in dict.fromkeys(scores.methods):
                assume = RiskScore(self.arm, method=kind, administrative=~trial.dropout)
                name = f"Risk-score imputation ({_RISK_SCORES[kind]})"
                yield kind, name, partial(self.ratio_under, kind, name, assume, "imputation", formula=working)
        if asked.bayesian:
            yield "bayesian", "Bayesian, elicited γ", partial(self.bayesian, "Bayesian, elicited γ", asked.bayesian)
        for place, scenario in enumerate(asked.scenarios, start=1):
            yield "scenario", scenario.name, partial(self.scenario, place, scenario)
            if plan.tips(scenario):
                name = f"Robustness value for the scenario {scenario.name}"
                yield "robustness", name, partial(self.robustness, scenario)
            for arm in arms if plan.tips(scenario) else ():
                name = f"Tipping point in {trial.name(arm)} for the scenario {scenario.name}"
                yield "scenario_tipping_point", name, partial(self.scenario_tip, scenario, arm, name)
        yield from rule_steps(trial, self.findings)


def _primary(trial: Trial, warnings: StepWarnings) -> Findings:
    """Return findings that hold the primary analysis. If that cannot be fitted, the whole comparison fails."""
    model = trial.plan.model
    with warnings.step(PRIMARY):
        findings = Findings(primary_fit(trial), warnings)
        if np.isinf(findings.primary.estimates).any():
            raise ConvergenceError(str(findings.primary.warnings[-1]))
        row = findings.primary.summary(model.confidence, exponentiate=True).loc[trial.term]
        findings.add(Number("primary", "hazard_ratio", PRIMARY, dropouts=trial.dropout.sum()).filled(row))
        if not findings.rows:
            raise ConvergenceError(findings.failures[PRIMARY])
        findings.add(primary_test(trial))
    return findings


def find(trial: Trial, warnings: StepWarnings, advance: Callable[[float], object]) -> Findings:
    """Run the primary analysis, and then each other. One that fails is noted, and the rest go on."""
    findings = _primary(trial, warnings)
    steps = list(_Analyst(trial, findings).steps())
    for key, name, run in steps:
        try:
            with warnings.step(name):
                run()
            findings.ran.add(key)
        except DataError as error:
            findings.failures[name] = str(error)
            findings.numbers.append(Number(key, "", name, outcome="not_fitted", note=str(error)))
        advance(1 / len(steps))
    return findings
