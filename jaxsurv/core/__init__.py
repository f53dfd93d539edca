"""What every analysis shares: the cohort, and the protocols of assumptions, estimands and engines."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
