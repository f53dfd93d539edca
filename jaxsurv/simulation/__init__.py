"""Simulation studies, batched with `vmap`: designs, ready methods, and performance measures with their errors."""

from jaxsurv.simulation import generators, methods
from jaxsurv.simulation._design import Design
from jaxsurv.simulation._method import estimating, plain
from jaxsurv.simulation._study import Study, run

__all__ = ["Design", "Study", "estimating", "generators", "methods", "plain", "run"]
