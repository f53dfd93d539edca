"""The Bayesian γ model, and priors on γ from what clinicians say. The only user of NumPyro and ArviZ."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
