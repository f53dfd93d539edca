"""PBC with a third of its death indicators removed at random: presmoothing beside the two naive analyses."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js

OUTPUT = Path("jaxsurv-examples")
OUTPUT.mkdir(exist_ok=True)

pbc = js.datasets.pbc().assign(years=lambda data: data["time"] / 365, died=lambda data: 1.0 * (data["status"] == 2))
lost = pbc.assign(died=pbc["died"].mask(np.random.default_rng(0).random(len(pbc)) < 1 / 3))
formula = "Surv(years, died) ~ log(bili)"

analyses = {
    "nothing removed": pbc,
    "presmoothed": lost,
    "unknown rows dropped": lost.dropna(subset="died"),
    "unknown called censored": lost.fillna({"died": 0}),
}
# Each regression warns that PBC's follow-up is short for this estimator. The curves have no such limit.
fits = {name: js.presmoothed_regression(formula, data) for name, data in analyses.items()}
curves = {
    name: js.presmoothed_kaplan_meier(formula, data).summary(times=[8]).iloc[0] for name, data in analyses.items()
}
print(
    "Slope on log bilirubin", pd.DataFrame({name: fit.summary().iloc[1, :4] for name, fit in fits.items()}).T, sep="\n"
)
print("\nSurvival at 8 years", pd.DataFrame(curves).T.iloc[:, 1:], sep="\n")

fit = fits["presmoothed"]
fit.calibration().plot().figure.savefig(OUTPUT / "calibration.png")
fit.sensitivity().plot()[0].figure.savefig(OUTPUT / "indicator_sensitivity.png")
