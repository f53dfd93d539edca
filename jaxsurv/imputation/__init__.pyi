from ._engine import ImputationEngine as ImputationEngine
from ._imputations import Imputations as Imputations
from ._scored import RiskScoreImputations as RiskScoreImputations
from ._traced import TracedImputer as TracedImputer
