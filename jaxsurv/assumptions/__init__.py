"""What becomes of a dropout's hazard after censoring. Pass one to `js.analyse`, or a dict of them by subject."""

from jaxsurv.assumptions._base import Assumption as Assumption
from jaxsurv.assumptions._by_subject import Assume as Assume
from jaxsurv.assumptions._by_subject import BySubject as BySubject
from jaxsurv.assumptions._by_subject import read_assumption as read_assumption
from jaxsurv.assumptions._copula import Copula as Copula
from jaxsurv.assumptions._copy_increments import CopyIncrements as CopyIncrements
from jaxsurv.assumptions._cox import Parameters as Parameters
from jaxsurv.assumptions._cox_layout import CoxLayout as CoxLayout
from jaxsurv.assumptions._cox_layout import Proportional as Proportional
from jaxsurv.assumptions._cox_layout import groups_apart as groups_apart
from jaxsurv.assumptions._cox_layout import lay_out as lay_out
from jaxsurv.assumptions._independent import Independent as Independent
from jaxsurv.assumptions._jump_to_reference import JumpToReference as JumpToReference
from jaxsurv.assumptions._parametric import Parametric as Parametric
from jaxsurv.assumptions._retrieved_dropout import RetrievedDropout as RetrievedDropout
from jaxsurv.assumptions._risk_score import RiskScore as RiskScore
from jaxsurv.assumptions._rules import Event as Event
from jaxsurv.assumptions._rules import NoEvent as NoEvent
from jaxsurv.assumptions._supplied import Supplied as Supplied
from jaxsurv.assumptions._tail import TAILS as TAILS
from jaxsurv.assumptions._tail import Reach as Reach
from jaxsurv.assumptions._tail import Tail as Tail
from jaxsurv.core import Continuous as Continuous

__all__ = sorted(
    name
    for name, value in globals().copy().items()
    if isinstance(value, type) and issubclass(value, Assumption | Continuous) and value is not BySubject
)


def __dir__() -> list[str]:
    """List the assumptions alone. The other names here are for the library's own packages."""
    return __all__
