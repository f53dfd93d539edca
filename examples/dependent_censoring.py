"""Does allowing for who is censored change the survival curve of the Mayo Clinic PBC trial?"""

from pathlib import Path

import jaxsurv as js

OUTPUT = Path("jaxsurv-examples")
OUTPUT.mkdir(exist_ok=True)

pbc = js.datasets.pbc()
formula = "Surv(time, status == 2) ~ age + log(bili) + albumin"

comparison = js.compare_methods(formula, pbc, times=[2000, 3500], by="trt")
print(comparison, end="\n\n")
comparison.plot()[0].figure.savefig(OUTPUT / "methods.png")

# One method in depth: its working models, and the arms compared after imputation.
imputations = js.impute_risk_score(formula, pbc, by="trt")
print(imputations.diagnostics["working_models"].round(3).to_string(index=False), end="\n\n")
print(imputations.logrank("trt"), end="\n\n")
print(imputations.kaplan_meier(by="trt").rmst_difference(3500).round(1).to_string(index=False))
imputations.plot()[0].figure.savefig(OUTPUT / "risk_scores.png")
