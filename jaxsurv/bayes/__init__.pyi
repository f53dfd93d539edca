from ._elicit import elicit_from_lists as elicit_from_lists
from ._prior import GammaPrior as GammaPrior
from ._result import BayesianSensitivity as BayesianSensitivity
from ._sensitivity import bayesian_sensitivity as bayesian_sensitivity
