"""The analytic engine: the estimand of the expected completed data, with its errors by differentiation."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
