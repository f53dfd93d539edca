"""What would be computed had nobody been censored before `end`. Pass one to any question of a `js.analyse`."""

from jaxsurv.estimands._adjustment import AdjustedEstimator as AdjustedEstimator
from jaxsurv.estimands._adjustment import Adjustment as Adjustment
from jaxsurv.estimands._adjustment import Method as Method
from jaxsurv.estimands._adjustment import lacking_terms as lacking_terms
from jaxsurv.estimands._base import Estimand as Estimand
from jaxsurv.estimands._base import chosen_cause as chosen_cause
from jaxsurv.estimands._base import read_estimand as read_estimand
from jaxsurv.estimands._base import terms_besides as terms_besides
from jaxsurv.estimands._base import unadjusted_note as unadjusted_note
from jaxsurv.estimands._clusters import few_clusters as few_clusters
from jaxsurv.estimands._cumulative_incidence import CumulativeIncidence as CumulativeIncidence
from jaxsurv.estimands._curves import Contrasted as Contrasted
from jaxsurv.estimands._curves import Curve as Curve
from jaxsurv.estimands._curves import CurveRule as CurveRule
from jaxsurv.estimands._curves import GroupSums as GroupSums
from jaxsurv.estimands._curves import Rule as Rule
from jaxsurv.estimands._curves import SumsEstimator as SumsEstimator
from jaxsurv.estimands._curves import common_start as common_start
from jaxsurv.estimands._curves import compared_groups as compared_groups
from jaxsurv.estimands._curves import group_curves as group_curves
from jaxsurv.estimands._curves import group_curves_of_cause as group_curves_of_cause
from jaxsurv.estimands._curves import warn_of_changing_groups as warn_of_changing_groups
from jaxsurv.estimands._from_curves import FromCurves as FromCurves
from jaxsurv.estimands._hazard_ratio import HazardRatio as HazardRatio
from jaxsurv.estimands._hazard_ratio import SubdistributionHazardRatio as SubdistributionHazardRatio
from jaxsurv.estimands._log_rank import LogRank as LogRank
from jaxsurv.estimands._log_rank import joint_log_rank as joint_log_rank
from jaxsurv.estimands._quantile import Quantile as Quantile
from jaxsurv.estimands._rmst import RMST as RMST
from jaxsurv.estimands._rmst import area as area
from jaxsurv.estimands._survival_at import SurvivalAt as SurvivalAt
from jaxsurv.estimands._survival_at import height as height
from jaxsurv.estimands._time_ratio import AftEstimator as AftEstimator
from jaxsurv.estimands._time_ratio import TimeRatio as TimeRatio

__all__ = sorted(
    name for name, value in globals().copy().items() if isinstance(value, type) and issubclass(value, Estimand)
)


def __dir__() -> list[str]:
    """List the estimands alone. The other names here are for the library's own packages."""
    return __all__
