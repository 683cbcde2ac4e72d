"""The Model base class, its parameters and its compilation."""

from sqmc.statespace.model import Model
from sqmc.statespace.parameters import covariate, param

__all__ = ["Model", "covariate", "param"]
