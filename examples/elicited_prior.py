"""From a statement about dropouts to a sentence for a paper. The trial is simulated, and the statement invented."""

from pathlib import Path

import jaxsurv as js

OUTPUT = Path("jaxsurv-examples")
OUTPUT.mkdir(exist_ok=True)

# "After withdrawing, the hazard is probably 1.5 times higher, and surely between 0.8 and 3 times."
prior = js.elicit(hazard_ratio={0.05: 0.8, 0.5: 1.5, 0.95: 3.0})
feedback = js.prior_feedback(prior)
print(feedback, end="\n\n")
feedback.plot()[0].figure.savefig(OUTPUT / "prior.png")

# The statement holds in both arms, whose values of γ are likely to be alike.
fit = js.bayesian_sensitivity(
    "Surv(time, event) ~ arm + severity",
    js.datasets.trial(),
    prior=prior,
    prior_by="arm",
    correlation=0.7,
    applies_to="reason == 'withdrew'",
    end="end",
)
print(fit, end="\n\n")
print(fit.conclusion("arm"))
fit.plot(term="arm")[0].figure.savefig(OUTPUT / "posterior.png")
priors = {"Independent censoring": 0, "Elicited": prior, "Elicited, treated only": {0: 0, 1: prior}}
fit.plot_priors(priors, "arm").figure.savefig(OUTPUT / "priors.png")
