"""Survival analysis when censoring cannot be trusted. The public interface is what `__all__` lists.

Names are imported on first use (see `__init__.pyi`), so that the command line starts without loading JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.3.0"
