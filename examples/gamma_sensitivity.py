"""Would a treatment's benefit stand if those who withdrew from it did worse afterwards? The trial is simulated."""

from pathlib import Path

import jaxsurv as js
from jaxsurv.estimands import RMST, HazardRatio

OUTPUT = Path("jaxsurv-examples")
OUTPUT.mkdir(exist_ok=True)

analysis = js.analyse("Surv(time, event) ~ arm + age + severity", js.datasets.trial(), end="end")
withdrew_from_treatment = "(reason == 'withdrew') & (arm == 1)"

sweep = analysis.sweep(HazardRatio("arm"), applies_to=withdrew_from_treatment, gammas=range(-2, 6))
print(sweep.summary(exponentiate=True).round(3).to_string(index=False))
print(sweep.conclusion(), end="\n\n")
sweep.plot().figure.savefig(OUTPUT / "gamma_sweep.png")

# One value in depth, from the same fits: withdrawing from treatment doubles the hazard.
doubled = f"log(2) * ({withdrew_from_treatment})"
print(analysis.estimate(RMST(24, "arm"), gamma=doubled))
analysis.curves(by="arm", gamma=doubled).plot().figure.savefig(OUTPUT / "gamma_curves.png")
analysis.imputations(gamma=doubled).plot()[0, 0].figure.savefig(OUTPUT / "gamma_residuals.png")
