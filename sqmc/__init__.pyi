from . import distributions, maths, models
from .errors import ReliabilityWarning
from .reading import TimeSeries, read_series
from .statespace import Model, covariate, param

__version__: str
__all__ = [
    "Model",
    "ReliabilityWarning",
    "TimeSeries",
    "covariate",
    "distributions",
    "maths",
    "models",
    "param",
    "read_series",
]
