"""Survival curves that correct for dependent censoring by weighting those who remain."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
