"""The Bayesian γ model, and priors on γ from what clinicians say. The only user of NumPyro and ArviZ."""
