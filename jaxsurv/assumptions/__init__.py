"""What becomes of a dropout's hazard after censoring. Pass one to `js.analyse`, or a dict of them by subject."""

from jaxsurv.assumptions._base import Assumption
from jaxsurv.assumptions._baselines import Baselines as Baselines
from jaxsurv.assumptions._by_subject import Assume as Assume
from jaxsurv.assumptions._by_subject import BySubject as BySubject
from jaxsurv.assumptions._by_subject import read_assumption as read_assumption
from jaxsurv.assumptions._copula import Copula
from jaxsurv.assumptions._copy_increments import CopyIncrements
from jaxsurv.assumptions._cox_layout import CoxLayout as CoxLayout
from jaxsurv.assumptions._cox_layout import Proportional as Proportional
from jaxsurv.assumptions._cox_layout import lay_out as lay_out
from jaxsurv.assumptions._cox_model import Parameters as Parameters
from jaxsurv.assumptions._independent import Independent
from jaxsurv.assumptions._jump_to_reference import JumpToReference
from jaxsurv.assumptions._parametric import Parametric
from jaxsurv.assumptions._retrieved_dropout import RetrievedDropout
from jaxsurv.assumptions._risk_score import RiskScore
from jaxsurv.assumptions._supplied import Supplied
from jaxsurv.assumptions._tail import TAILS as TAILS
from jaxsurv.assumptions._tail import Reach as Reach
from jaxsurv.assumptions._tail import Tail as Tail

__all__ = [
    "Assumption",
    "Copula",
    "CopyIncrements",
    "Independent",
    "JumpToReference",
    "Parametric",
    "RetrievedDropout",
    "RiskScore",
    "Supplied",
]


def __dir__() -> list[str]:
    """The other names here are for the library's own packages."""
    return __all__
