"""What would be computed had nobody been censored before `end`. Pass one to any question of a `js.analyse`."""

from jaxsurv.estimands._base import Estimand
from jaxsurv.estimands._from_curves import FromCurves
from jaxsurv.estimands._hazard_ratio import HazardRatio
from jaxsurv.estimands._log_rank import LogRank
from jaxsurv.estimands._quantile import Quantile
from jaxsurv.estimands._rmst import RMST
from jaxsurv.estimands._survival_at import SurvivalAt
from jaxsurv.estimands._time_ratio import TimeRatio

__all__ = ["RMST", "Estimand", "FromCurves", "HazardRatio", "LogRank", "Quantile", "SurvivalAt", "TimeRatio"]
