"""A report's section on the robustness values and the bounds, in which every dropout may differ in their own way."""

import numpy as np
import pandas as pd

from jaxsurv.analysis import Robustness
from jaxsurv.data import three_digits
from jaxsurv.report._comparisons import Findings
from jaxsurv.report._conclusion import contrast
from jaxsurv.report._document import Section
from jaxsurv.report._keys import RULES, TippingPointKeys
from jaxsurv.report._trial import Trial
from jaxsurv.report._words import as_given, percent

_MEANING = (
    "Under a limit of 2, each dropout's hazard may be anything from half to twice that of like subjects who stayed, in "
    "either arm, and differently for each. The robustness value is the least limit at which the conclusion can be lost."
)
_WITHOUT_A_VALUE = {
    "tips_at_infinity": "Lost only at the extremes",
    "never_tips": "Never lost",
    "never_significant": "No conclusion to lose",
    "nobody_shifted": "Not tested",
}


def _shown(value: Robustness, ruled: bool) -> str:
    shown = _WITHOUT_A_VALUE.get(value.outcome) or three_digits(value.limit)
    return f"{shown}, with those who follow a rule not varied" if ruled else shown


def robustness_section(section: Section, trial: Trial, findings: Findings, alone: bool) -> None:
    """Add each robustness value, and the bounds with their picture."""
    if values := findings.robustness:
        ruled = {asked.name for asked in trial.plan.analyses.scenarios if asked.assumed & RULES.keys()}
        rows = [[name or "The tipping point's test", _shown(one, name in ruled)] for name, one in values.items()]
        section.grid("The robustness values.", ["Conclusion of", "Robustness value"], rows, note=_MEANING)
        section.tables["robustness"] = pd.concat([one.summary().assign(scenario=name) for name, one in values.items()])
    if (bounds := findings.bounds) is not None:
        ratio = (trial.plan.analyses.tipping_point or TippingPointKeys()).test == "cox"
        table = section.tables["bounds"] = bounds.summary(exponentiate=ratio)
        rows = [
            ["None" if np.isinf(limit) else as_given(limit), *(" to ".join(map(three_digits, pair)) for pair in pairs)]
            for limit, *pairs in zip(table["limit"], table.iloc[:, 1:3].values, table.iloc[:, 3:].values, strict=True)
        ]
        heads = ["Limit", "Estimates", f"Their {percent(trial.plan.model.confidence)} intervals"]
        section.grid(
            f"{bounds.title.replace('log ', '').partition(' for ')[0]}.", heads, rows, note="" if values else _MEANING
        )
        section.figure("bounds", "The bounds against the limit.", bounds.plot(contrast=contrast(trial)))
    elif alone and (value := values.get("")) and value.outcome == "tips":
        caption = "The estimate under the worst pattern among the dropouts, and under its reverse."
        section.figure("robustness", caption, value.plot(contrast=contrast(trial)))
