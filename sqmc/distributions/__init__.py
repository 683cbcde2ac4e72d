"""Distributions for models: each has ``ppf`` and ``logpdf``, compiled and on arrays."""

from sqmc.distributions.base import Distribution
from sqmc.distributions.binomial import Binomial
from sqmc.distributions.independent import Independent
from sqmc.distributions.multivariate_normal import MvNormal
from sqmc.distributions.negative_binomial import NegativeBinomial
from sqmc.distributions.normal import Normal
from sqmc.distributions.point_mass import PointMass
from sqmc.distributions.poisson import Poisson

__all__ = [
    "Binomial",
    "Distribution",
    "Independent",
    "MvNormal",
    "NegativeBinomial",
    "Normal",
    "PointMass",
    "Poisson",
]
