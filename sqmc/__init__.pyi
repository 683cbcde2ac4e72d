from . import distributions, maths, models
from .errors import ReliabilityWarning
from .statespace import Model, covariate, param

__version__: str
__all__ = ["Model", "ReliabilityWarning", "covariate", "distributions", "maths", "models", "param"]
