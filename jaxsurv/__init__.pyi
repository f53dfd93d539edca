from . import datasets as datasets
from . import kernels as kernels
from .errors import ConvergenceError as ConvergenceError
from .errors import DataError as DataError
from .errors import JaxsurvError as JaxsurvError
from .errors import JaxsurvWarning as JaxsurvWarning
from .imputation._gamma import impute_gamma as impute_gamma
from .imputation._imputations import Imputations as Imputations
from .imputation._pool import pool as pool
from .models._cox import cox as cox
from .models._cox_fit import CoxFit as CoxFit
from .models._kaplan_meier import kaplan_meier as kaplan_meier
from .models._logrank import logrank as logrank
from .results._coefficients import Coefficients as Coefficients
from .results._curves import Curves as Curves
from .results._hypothesis import HypothesisTest as HypothesisTest
from .results._schoenfeld import ProportionalHazardsCheck as ProportionalHazardsCheck
from .sensitivity._gamma import gamma_sensitivity as gamma_sensitivity
from .sensitivity._gamma_result import GammaSensitivity as GammaSensitivity

__version__: str
