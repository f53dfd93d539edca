"""Would a treatment's benefit stand if those who withdrew from it did worse afterwards? The trial is simulated."""

from pathlib import Path

import jaxsurv as js

OUTPUT = Path("jaxsurv-examples")
OUTPUT.mkdir(exist_ok=True)

trial = js.datasets.trial()
formula = "Surv(time, event) ~ arm + age + severity"
withdrew_from_treatment = "(reason == 'withdrew') & (arm == 1)"

sweep = js.gamma_sensitivity(formula, trial, applies_to=withdrew_from_treatment, gammas=range(-2, 6), end="end")
print(sweep.summary(term="arm", exponentiate=True).round(3).to_string(index=False))
print(sweep.conclusion("arm"), end="\n\n")
sweep.plot(term="arm", exponentiate=True).figure.savefig(OUTPUT / "gamma_sweep.png")

# One assumption in depth: withdrawing from treatment doubles the hazard.
imputations = js.impute_gamma(formula, trial, gamma=f"log(2) * ({withdrew_from_treatment})", end="end")
curves = imputations.kaplan_meier(by="arm")
print(imputations.cox(), end="\n\n")
print(curves.rmst_difference(24).round(3).to_string(index=False))
curves.plot().figure.savefig(OUTPUT / "gamma_curves.png")
imputations.plot()[0, 0].figure.savefig(OUTPUT / "gamma_residuals.png")
