"""Site effects in a NumPyro model of your own, to a posterior under an elicited prior. The trial is simulated."""

import arviz as az
import numpyro
import numpyro.distributions as dist

import jaxsurv as js

trial, formula = js.datasets.trial(), "Surv(time, event) ~ arm + severity"
site, names = trial["site"].factorize(use_na_sentinel=False)  # or a missing site would pass for the last
base = js.survival_model(formula, trial)


def model():
    spread = numpyro.sample("site_spread", dist.HalfNormal(0.5))
    standard = numpyro.sample("site_standard", dist.ZeroSumNormal(1.0, (len(names),)))
    effect = numpyro.deterministic("site_effect", spread * standard)
    base(offset=effect[site])


prior = js.elicit(hazard_ratio={0.05: 0.8, 0.5: 1.5, 0.95: 3.0})
analysis = js.analyse(formula, trial, end="end", engine="bayesian", model=model, target_accept=0.95)
months = analysis.average(js.estimands.RMST(24, "arm"), prior=prior, applies_to="reason == 'withdrew'")
print(months, f"\nThe chance that treatment adds time: {months.probability(above=0):.3f}\n")

# Do site effects predict a new patient's outcome better? The same model without them is the default one.
plain = js.analyse(formula, trial, end="end", engine="bayesian")
print(az.compare({"with sites": analysis.idata, "without": plain.idata}), end="\n\n")

# A predictive check: each site's events, against their range in replicated trials.
again = analysis.idata.posterior_predictive["event"].stack(sample=["chain", "draw"]).to_pandas()
ranges = again.groupby(trial["site"]).sum().quantile([0.025, 0.975], axis=1).T
print(ranges.assign(observed=trial.groupby("site")["event"].sum()))
