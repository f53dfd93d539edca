from ._engine import AnalyticEngine as AnalyticEngine
from ._engine import route as route
from ._problem import solve_traced as solve_traced
