"""The Model base class, its parameters and its compilation."""

from sqmc.statespace.compilation.interpolation import interpolate
from sqmc.statespace.euler import EulerModel
from sqmc.statespace.model import Model
from sqmc.statespace.parameters import covariate, param, past, time_table

__all__ = ["EulerModel", "Model", "covariate", "interpolate", "param", "past", "time_table"]
