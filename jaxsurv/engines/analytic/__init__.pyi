from ._engine import AnalyticEngine as AnalyticEngine
from ._smooth import route as route
from ._traced import solve_traced as solve_traced
