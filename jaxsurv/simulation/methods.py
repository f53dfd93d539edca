"""The library's estimators as methods for `run`, on the same kernels as the public functions.

They read these entries of a data set:

| Entry | Shape | Needed by |
|---|---|---|
| `time`, `event` | (n,) | All |
| `covariates` | (n, p); for visits, (n, visits, p) | All that have a model. `columns` chooses among them |
| `times` | (k,) | Curves, which report the survival at each, and stay level after the last follow-up |
| `end` | (n,) | Imputation; by default the largest time. Censoring at `end` is administrative |
| `gamma` | () or (n,) | `GammaImputation` |
| `full_time` | (n,) | `uncensored=True` |
| `visit_times` | (visits,), from 0 | Visits |
| `known` | (n,) | Presmoothing; by default every indicator is |

A regression reports the coefficients of its `columns`, or only those in the places `report`.
"""

from jaxsurv.simulation._analysis import Analysis
from jaxsurv.simulation._curve_methods import (
    Aipcw,
    Ipcw,
    KaplanMeier,
    Parametric,
    PresmoothedKaplanMeier,
    RiskScore,
    WeightedKaplanMeier,
)
from jaxsurv.simulation._frame_methods import bayesian, on_frame
from jaxsurv.simulation._regression_methods import Aft, BuckleyJames, Cox, GammaImputation, JumpToReference, Presmoothed

__all__ = [
    "Aft",
    "Aipcw",
    "Analysis",
    "BuckleyJames",
    "Cox",
    "GammaImputation",
    "Ipcw",
    "JumpToReference",
    "KaplanMeier",
    "Parametric",
    "Presmoothed",
    "PresmoothedKaplanMeier",
    "RiskScore",
    "WeightedKaplanMeier",
    "bayesian",
    "on_frame",
]
