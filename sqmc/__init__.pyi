from . import distributions, integration, maths, models, replication
from .errors import ReliabilityWarning
from .integration import integrate
from .points import Lattice, Sobol
from .reading import TimeSeries, read_series
from .replication import Estimate, confidence_interval, delta_method
from .statespace import Model, covariate, param

__version__: str
__all__ = [
    "Estimate",
    "Lattice",
    "Model",
    "ReliabilityWarning",
    "Sobol",
    "TimeSeries",
    "confidence_interval",
    "covariate",
    "delta_method",
    "distributions",
    "integrate",
    "integration",
    "maths",
    "models",
    "param",
    "read_series",
    "replication",
]
