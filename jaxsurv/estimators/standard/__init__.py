"""Analyses of one data set, written so that a batch of completed data sets goes the same way."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
